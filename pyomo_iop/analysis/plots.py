def plot_fit(*a):
    pass
