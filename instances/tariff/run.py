"""From simulated meter readings to a tariff, its expected gain and a picture."""

import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from model import BAND, FLAT, gain, m, problem

import pyomo_iop as iop

LIMITS = 5, 60  # cents per kWh


def draw(fit, days, best, peaks, path):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    (prices, load, gains), hours = figure.subplots(1, 3), np.arange(0, 25, 2)
    flat, chosen = ([[*three, days[:, -1].mean()]] for three in ([FLAT] * 3, best.inputs))
    by_block = [best.inputs[f"price[{band}]"] for band in BAND]
    for label, color, steps, u in (
        ("Flat price", "0.4", [FLAT] * len(BAND), flat),
        ("Best tariff", "C0", by_block, chosen),
    ):
        style = {"baseline": None, "color": color, "linewidth": 2, "label": label}
        prices.stairs(steps, hours, **style)
        load.stairs(fit.predict(u)[0], hours, **style)
    (lower,), (upper,) = fit.prediction_intervals(chosen, level=0.9)
    load.stairs(upper, hours, baseline=lower, fill=True, alpha=0.2, label="90% of readings")
    for axes, title, unit in ((prices, "Prices", "Cents per kWh"), (load, "An average day", "kWh")):
        axes.set(title=title, xlabel="Hour", ylabel=unit, xticks=hours[::3], ylim=0)
        axes.set_ylim(top=1.1 * axes.get_ylim()[1])
        axes.legend(loc="lower right" if axes is prices else "upper left")

    held = {name: (price, price) for name, price in best.inputs.items()}
    ranges = ({**held, "price[peak]": (peak, peak)} for peak in peaks)
    others = [iop.design(m, fit, gain, choose, days) for choose in ranges]
    value, lower, upper = np.transpose([(one.value, one.lower, one.upper) for one in others])
    gains.plot(peaks, value, label="With the other prices held")
    gains.fill_between(peaks, lower, upper, alpha=0.2, label="95% interval")
    gains.plot(best.inputs["price[peak]"], best.value, "ko", label="Best tariff")
    gains.set(title="Expected gain", xlabel="Peak price, cents per kWh", ylabel="Cents a day")
    gains.set_ylim(0)
    gains.legend(loc="lower center")
    figure.savefig(path, dpi=100)


def run(count, path, peaks):
    """Fit that many days, and find their best tariff. Draw the gain at those peak prices."""
    table = Path(__file__).with_name("simulated.csv")
    data = iop.read_observations(table, problem.input_names, problem.observed_names)
    data = data.take(np.arange(count))
    fit = iop.estimate(problem, data)
    best = iop.design(m, fit, gain, {"price": LIMITS}, data.u, pyo.maximize)
    draw(fit, data.u, best, peaks, path)
    return fit, best


if __name__ == "__main__":
    fit, best = run(90, sys.argv[1] if sys.argv[1:] else "tariff.png", np.arange(20, 45, 3))
    print(fit.summary(), best.inputs.round(1).to_string(), sep="\n\n")
    print(f"\nGain: {best.value:.1f} cents a day ({best.lower:.1f} to {best.upper:.1f})")
    print(f"Status: {best.status}")
