"""Recover plants' costs from 200 simulated hours, without and with prices, and draw them."""

import argparse
import warnings

import numpy as np
from dispatch import dispatch_problem
from market import metered, simulate
from matplotlib.figure import Figure
from network import Network, read_matpower, simulated_network

import pyomo_iop as iop


def draw_merit_order(network: Network, fits: dict[str, iop.Fit], path: str) -> None:
    """A step is a plant, as wide as its capacity. Its box holds what the data allows."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, len(fits), sharey=True)
    for axes, (title, fit) in zip(panels, fits.items(), strict=True):
        extent = fit.ranges()
        if title == "outputs and prices":
            with warnings.catch_warnings():  # of costs that have a range and no interval
                warnings.simplefilter("ignore", iop.IOPWarning)
                extent.update(fit.confidence_intervals())
        table = np.column_stack([fit.theta, extent])
        table = np.insert(table, network.reference, network.cost[network.reference], axis=0)
        order = np.argsort(table[:, 0], kind="stable")
        (cost, low, high), width = table[order].T, network.capacity[order]
        edges = np.append(0, width.cumsum())
        axes.bar(edges[:-1], high - low, width, low, align="edge", alpha=0.25, label="range")
        axes.stairs(cost, edges, baseline=None, label="recovered")
        axes.plot(edges[:-1] + width / 2, network.cost[order], "k.", label="true")
        axes.set(title=f"From {title}", xlabel="Capacity in merit order (MW)")
    panels[0].set(ylabel="Cost per MWh", ylim=(0, 1.25 * network.cost.max()))
    panels[0].legend()
    figure.savefig(path, dpi=130)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("case", nargs="?", help="a MATPOWER file; by default, a simulated network")
parser.add_argument("--picture", default="merit_order.png")
arguments = parser.parse_args()

network = read_matpower(arguments.case) if arguments.case else simulated_network()
seen, new = metered(network, simulate(network, 200, seed=0), seed=0), simulate(network, 200, seed=1)
with_prices = iop.Observations(seen.demand, np.hstack([seen.output, seen.price]))
fits = {
    "outputs": iop.estimate(dispatch_problem(network), iop.Observations(seen.demand, seen.output)),
    "outputs and prices": iop.estimate(dispatch_problem(network, True), with_prices, scale="auto"),
}

errors = {"a constant": seen.output.mean(axis=0) - new.output}
for title, fit in fits.items():
    print(f"From {title}\n\n{fit.summary()}\n")
    errors[title] = np.asarray(fit.predict(new.demand))[:, : len(network.cost)] - new.output
for title, error in errors.items():
    print(f"RMSE on new hours, from {title}: {np.sqrt(np.mean(error**2)):.2f} MW")
draw_merit_order(network, fits, arguments.picture)
