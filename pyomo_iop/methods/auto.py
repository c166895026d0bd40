from pyomo_iop.methods import least_squares


def run(job, *, starts=None, start=None):
    o = least_squares.run(job, starts=starts, start=start)
    o.details["picked"] = "least_squares"
    return o
