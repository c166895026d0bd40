"""Simulate 600 trips, fit them, and draw the routes that new trips take and are predicted to."""

import sys

import numpy as np
from model import ENDS, JUNCTIONS, KINDS, LINKS, ROADS, STARTS, length, problem
from scipy.sparse.csgraph import dijkstra

import pyomo_iop as iop

PACE, DELAY, MINUTES_PER_TOLL = [0.7, 1.2, 1.6], [0.6, 1.8, 0.3], 0.8


def trips(count, seed, noise):
    """Each driver misjudges each link's time by about that share, and takes the quickest route."""
    rng, names = np.random.default_rng(seed), list(JUNCTIONS)
    kinds = [KINDS.index(kind) for kind in LINKS.values()]
    tails, heads = ([names.index(link[end]) for link in LINKS] for end in (0, 1))
    u, y = [], np.zeros((count, len(LINKS)))
    for route in y:
        start, end, (traffic, toll) = *rng.integers(3, size=2), rng.uniform(0, [1, 3])
        times = (np.add(PACE, traffic * np.array(DELAY)))[kinds] * [length(k) for k in LINKS]
        times += MINUTES_PER_TOLL * toll * (np.array(kinds) == 0)
        graph = np.zeros((len(names), len(names)))
        graph[tails, heads] = times * rng.lognormal(0, noise, len(LINKS))
        before = dijkstra(graph, indices=names.index(STARTS[start]), return_predecessors=True)[1]
        at = names.index(ENDS[end])
        while before[at] >= 0:
            route[list(LINKS).index(names[before[at]] + names[at])] = 1
            at = before[at]
        u.append([*np.eye(3)[start], *np.eye(3)[end], traffic, toll])
    return np.array(u), y


def draw(panels, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(panels), figsize=(10, 3.9), layout="constrained")
    colours = dict(zip(KINDS, ["#0072b2", "#d55e00", "#009e73"], strict=True))
    for ax, (title, routes) in zip(axes, panels.items(), strict=True):
        shares = dict(zip(LINKS, routes.mean(axis=0), strict=True))
        for road, kind in ROADS.items():
            width = 0.4 + 20 * (shares.get(road, 0) + shares.get(road[::-1], 0))
            ends = np.transpose([JUNCTIONS[name] for name in road])
            ax.plot(*ends, color=colours[kind], linewidth=width, solid_capstyle="butt")
        for name, place in JUNCTIONS.items():
            ax.text(*place, name, ha="center", va="center", bbox={"boxstyle": "circle", "fc": "w"})
        ax.set(title=title, aspect="equal")
        ax.axis("off")
    keys = [plt.Line2D([], [], color=colours[kind], linewidth=4, label=kind) for kind in KINDS]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=80)


fit = iop.estimate(problem, iop.Observations(*trips(600, seed=0, noise=0.2)))
u, quickest = trips(1000, seed=1, noise=0)
predicted = fit.predict(u)
agreement = (predicted == quickest).all(axis=1).mean()

if __name__ == "__main__":
    print(fit.summary())
    print(f"\nThe quickest route is predicted for {agreement:.1%} of 1,000 new trips.")
    if len(sys.argv) > 1:
        draw({"Quickest routes": quickest, "Predicted routes": predicted}, sys.argv[1])
