"""Recover fuel and start-up costs from 40 simulated days, and predict the schedules of new ones."""

import sys

import numpy as np
from matplotlib.figure import Figure
from model import BLOCKS, HOURS, MOST, problem

import pyomo_iop as iop

TRUTH = [27, 38, 52, 2600, 900, 150]
METER = 3  # MW


def days(count, rng):
    """Return each day's demand, which has a morning and an evening peak, and its metered output."""
    shape = np.array([0, 0.1, 0.7, 0.6, 0.45, 0.75, 1, 0.35])
    demand = rng.uniform(110, 220, (count, 1)) + rng.uniform(90, 230, (count, 1)) * shape
    demand = np.clip(demand + rng.normal(0, 25, demand.shape), 90, 480)
    output = problem.solve(demand, TRUTH).x[:, -len(problem.observed_names) :]
    return demand, output + rng.normal(0, METER, output.shape)


def draw(observed, predicted, path):
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    panels = figure.subplots(2, len(observed), sharex=True, sharey=True)
    for row, title, schedules in zip(
        panels, ("Observed", "Predicted"), (observed, predicted), strict=True
    ):
        for day, (axes, schedule) in enumerate(zip(row, schedules, strict=True), 1):
            outputs = schedule.reshape(len(MOST), -1).clip(0)
            for plant, output, top in zip(MOST, outputs, outputs.cumsum(axis=0), strict=True):
                hours = HOURS * np.array(BLOCKS)
                axes.bar(hours, output, HOURS, top - output, align="edge", label=plant)
            axes.set(title=f"{title}, new day {day}", xticks=range(0, 25, 6))
        row[0].set_ylabel("MW")
    figure.supxlabel("Hour", fontsize="medium")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=110)


def run(count, path):
    """Fit that many days and predict as many; return the fit, its RMSE and a constant's."""
    rng = np.random.default_rng(0)
    (demand, output), (new_demand, new_output) = days(count, rng), days(count, rng)
    fit = iop.estimate(problem, iop.Observations(demand, output))
    predicted = fit.predict(new_demand)
    draw(new_output[:4], predicted[:4], path)
    return fit, *(np.sqrt(np.mean((x - new_output) ** 2)) for x in (predicted, output.mean(0)))


if __name__ == "__main__":
    fit, error, constant = run(40, sys.argv[1] if sys.argv[1:] else "schedules.png")
    print(fit.summary(), fit.ranges(), sep="\n\n")
    print(f"\nRMSE on new days: {error:.1f} MW, against {constant:.1f} for a constant")
