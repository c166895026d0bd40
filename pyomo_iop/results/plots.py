"""Pictures of a fit and of a comparison, with matplotlib."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_iop import _checks
from pyomo_iop._files import atomic_path
from pyomo_iop.algebra import Array
from pyomo_iop.data import Observations
from pyomo_iop.errors import IOPWarning, NotApplicableError, NotInstalledError, OptionError
from pyomo_iop.objectives.risk import Risk
from pyomo_iop.problem.model import Model
from pyomo_iop.results.landscape import Landscape

_MOST_POINTS, _MOST_NAMED = 4000, 8
_MOST_AGENTS, _MOST_LABELLED, _NORMAL_95 = 150, 25, 1.96
_MARK = "crimson"


class Subject(NamedTuple):
    """What is drawn of a fit."""

    minimised: Risk
    theta: Array
    residuals: Callable[[], pd.DataFrame]
    intervals: Callable[[], pd.DataFrame]

    @property
    def model(self) -> Model:
        return self.minimised.model

    @property
    def data(self) -> Observations:
        return self.minimised.data


def _library(name: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{name}")
    except ImportError as error:
        raise NotInstalledError(
            "plots need matplotlib: pip install matplotlib, or install pyomo_iop[plot]"
        ) from error


def check_picture(path: str | os.PathLike[str]) -> None:
    """Raise unless a picture can be saved under that name."""
    known = _library("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if Path(path).suffix.lower()[1:] not in known:
        raise OptionError(f"a picture's name must end in .png, .svg or .pdf, got {str(path)!r}")


def _canvas(path: Any, ax: Any, shape: tuple[int, int], height: float = 3.8) -> tuple[Any, list]:
    """Only a figure that is not saved is registered with pyplot, to be shown."""
    if path is not None:
        check_picture(path)
    if ax is not None:
        return ax.figure, [ax]
    make = _library("pyplot").figure if path is None else _library("figure").Figure
    figure = make(figsize=(5.2 * shape[1], height * shape[0]), layout="constrained")
    return figure, list(figure.subplots(*shape, squeeze=False).ravel())


def _finish(figure: Any, path: Any) -> Any:
    if path is not None:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=100)
    return figure


def _text(name: object) -> str:
    """Keep a user's name from being read as mathematics."""
    return str(name).replace("$", r"\$")


def _risk(fit: Subject, ax: Any) -> None:
    view, theta = Landscape(fit.minimised, fit.theta), fit.theta
    reached, label = fit.minimised(theta[None]).value[0], fit.minimised.objective.column
    title = label.capitalize()
    names = [_text(fit.model.unknowns[k]) for k in view.free]
    if len(names) == 2:
        first, second, values = view.surface()
        levels = np.unique(np.nanquantile(np.append(values, reached), np.linspace(0, 1, 12) ** 2))
        if len(levels) > 1:
            norm = _library("colors").BoundaryNorm(levels, 256)
            filled = ax.contourf(first, second, values, levels, cmap="Blues", norm=norm)
            ax.figure.colorbar(filled, ax=ax, label=label, format="%.4g")
        ax.plot(*theta[view.free], "o", color=_MARK, clip_on=False, label="estimate")
        ax.set(xlabel=names[0], ylabel=names[1], title=title)
    elif len(names) == 1:
        ax.plot(*view.line(0))
        ax.plot(theta[view.free], [reached], "o", color=_MARK, label="estimate")
        ax.set(xlabel=names[0], ylabel=label, title=title)
    else:
        lines = [view.line(k) for k in range(min(len(names), _MOST_NAMED))]
        for k, (values, risks) in enumerate(lines):
            ax.plot((values - theta[view.free[k]]) / view.widths[k], risks, label=names[k])
        ax.plot(0, reached, "o", color=_MARK, label="estimate")
        # One steep unknown must not flatten the others.
        rise = np.median([np.nanmax(risks, initial=reached) for _, risks in lines] or [0]) - reached
        if 0 < 2 * rise < ax.get_ylim()[1] - reached:
            least = min(np.nanmin(risks, initial=reached) for _, risks in lines)
            ax.set_ylim(least - 0.1 * rise, reached + 2 * rise)
        some = f"the first {len(lines)} unknowns" if len(lines) < len(names) else "each unknown"
        ax.set(
            xlabel="change, as a share of the range", ylabel=label, title=f"{title} along {some}"
        )
    ax.legend(fontsize=8, ncols=1 + (len(names) > 3))


def _scatter(fit: Subject, ax: Any, residuals: bool) -> None:
    errors, names = fit.residuals().to_numpy(), fit.model.observed_names
    rows = np.random.default_rng(0).permutation(fit.data.n)[: max(_MOST_POINTS // len(names), 1)]
    fitted, values = (fit.data.y - errors)[rows], (errors if residuals else fit.data.y)[rows]
    style = {"s": 10, "alpha": 0.8 if fitted.size < 300 else 0.35, "linewidths": 0}
    if 1 < len(names) <= _MOST_NAMED:
        for k, name in enumerate(names):
            ax.scatter(fitted[:, k], values[:, k], label=_text(name), **style)
        ax.legend(fontsize=8, markerscale=2)
    else:
        ax.scatter(fitted, values, **style)
    ends = np.array(ax.get_xlim())
    ax.plot(ends, ends * (not residuals), color=_MARK, linewidth=1, scalex=False)
    what = _text(names[0]) if len(names) == 1 else "decision"
    title = "Residuals" if residuals else "Observed against fitted"
    ax.set(xlabel=f"fitted {what}", ylabel="observed − fitted" if residuals else f"observed {what}")
    ax.set_title(
        title + (f" ({len(rows):,} of {fit.data.n:,} rows)" if len(rows) < fit.data.n else "")
    )


def _intervals(fit: Subject, ax: Any) -> None:
    draw_intervals(pd.Series(fit.theta, fit.model.unknowns), fit.intervals, ax)


def draw_intervals(estimates: pd.Series, intervals: Callable[[], pd.DataFrame], ax: Any) -> None:
    theta, places = estimates.to_numpy(), np.arange(len(estimates))
    with warnings.catch_warnings():  # the picture says what they would
        warnings.simplefilter("ignore", IOPWarning)
        try:
            ends, title = intervals().to_numpy().T, "Estimates and 95% intervals"
        except NotApplicableError:
            ends, title = np.full((2, len(theta)), np.nan), "Estimates (no standard errors apply)"
    ax.hlines(places, *ends, linewidth=2)
    ax.plot(theta, places, "o", color=_MARK, markersize=5)
    if np.isfinite(ends).any():
        for k in np.flatnonzero(np.isnan(ends[0])):
            ax.annotate("no interval", (theta[k], k), (0, 6), "data", "offset points", ha="center")
    sizes = np.abs(theta[theta != 0])
    if len(sizes) > 1 and sizes.max() > 100 * sizes.min() > 1e-4 * sizes.max():
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())))
        ax.xaxis.get_major_locator().set_params(numticks=8)
    step = 1 + len(theta) // 25
    ax.set_yticks(places[::step], [_text(name) for name in estimates.index[::step]])
    ax.margins(x=0.12)
    ax.set(ylim=(len(theta) - 0.5, -0.5), title=title)


_KINDS = {
    "risk": _risk,
    "fitted": lambda fit, ax: _scatter(fit, ax, False),
    "intervals": _intervals,
    "residuals": lambda fit, ax: _scatter(fit, ax, True),
}


def plot_fit(fit: Subject, kind: str, path: str | os.PathLike[str] | None, ax: Any) -> Any:
    everything = _checks.choice("kind", kind, ["all", *_KINDS]) == "all"
    if everything and ax is not None:
        raise OptionError(f"ax takes a single kind of plot: one of {', '.join(_KINDS)}")
    figure, axes = _canvas(path, ax, (2, 2) if everything else (1, 1))
    for name, target in zip(_KINDS if everything else [kind], axes, strict=True):
        _KINDS[name](fit, target)
    return _finish(figure, path)


def _agents(means: pd.Series, deviations: pd.Series, centre: float, logged: bool, ax: Any) -> None:
    """Draw the agents in the order of their estimates; of many, an even selection."""
    order = np.argsort(means.to_numpy(), kind="stable")
    ranks = np.unique(np.linspace(0, len(order) - 1, _MOST_AGENTS).round().astype(int))
    middle, half = means.to_numpy()[order[ranks]], _NORMAL_95 * deviations.to_numpy()[order[ranks]]
    values = np.array([middle - half, middle + half, middle])
    lower, upper, middle = np.exp(values) if logged else values
    ax.vlines(ranks + 1, lower, upper, linewidth=1, alpha=0.5)
    ax.plot(ranks + 1, middle, "o", markersize=2.5)
    ax.axhline(centre, color=_MARK, linewidth=1, label="the population's centre")
    if len(order) <= _MOST_LABELLED:
        ax.set_xticks(ranks + 1, [_text(label) for label in means.index[order]], rotation=90)
    some = f" ({len(ranks):,} of {len(order):,})" * (len(ranks) < len(order))
    ax.set(xlabel="agents, in order" + some, ylabel=_text(means.name))
    ax.set(title="Agents and their 95% intervals", yscale="log" if logged else "linear")
    ax.legend(fontsize=8, loc="upper left")


def plot_population(
    fit: Subject,
    estimates: pd.Series,
    agents: dict[str, tuple[pd.Series, pd.Series, bool]],
    kind: str,
    path: str | os.PathLike[str] | None,
    ax: Any,
) -> Any:
    """``agents`` has each random unknown's posterior means and deviations, and whether of logs."""
    panels = {
        "agents": [
            partial(_agents, means, deviations, estimates[name], logged)
            for name, (means, deviations, logged) in agents.items()
        ],
        "intervals": [partial(draw_intervals, estimates, fit.intervals)],
        **{name: [partial(_KINDS[name], fit)] for name in ("fitted", "residuals")},
    }
    everything = _checks.choice("kind", kind, ["all", *panels]) == "all"
    drawn = [draw for name in (panels if everything else [kind]) for draw in panels[name]]
    if ax is not None and len(drawn) > 1:
        raise OptionError(f"ax takes a single plot, and kind={kind!r} has {len(drawn)}")
    figure, axes = _canvas(path, ax, ((len(drawn) + 1) // 2, min(len(drawn), 2)))
    for draw, target in zip(drawn, axes, strict=False):
        draw(target)
    for target in axes[len(drawn) :]:
        target.set_visible(False)
    return _finish(figure, path)


def plot_comparison(table: pd.DataFrame, *, path: str | os.PathLike[str] | None = None) -> Any:
    """Draw the risks, errors and times of a table from ``compare``; return the figure."""
    if not isinstance(table, pd.DataFrame) or not {"held_out_risk", "time"} <= set(table.columns):
        raise OptionError("table must be the result of compare()")
    titles = {"risk": "Risk", "error": "Distance to the true θ", "time": "Seconds"}
    panels = [name for name in titles if name in table]
    figure, axes = _canvas(path, None, (1, len(panels)), 1.4 + 0.4 * len(table))
    places = np.arange(len(table))
    for name, ax in zip(panels, axes, strict=True):
        if name == "risk":
            ax.plot(table["risk"], places, "o", label="training")
            if table["held_out_risk"].notna().any():
                ax.plot(table["held_out_risk"], places, "D", color=_MARK, label="held out")
            figure.legend(loc="outside lower left", ncols=2, frameon=False)
            ax.grid(axis="y", color="0.9")
        else:
            ax.bar_label(ax.barh(places, table[name], 0.5), fmt="%.2g", padding=3)
            ax.margins(x=0.15)
        labels = [f"{_text(label)}\n{status}" for label, status in table["status"].items()]
        ax.set_yticks(places, labels if name == "risk" else [], fontsize=9)
        ax.set(ylim=(len(table) - 0.5, -0.5), title=titles[name])
    return _finish(figure, path)


def plot_groups(table: pd.DataFrame, path: str | os.PathLike[str]) -> Any:
    """Draw a histogram of each of the first unknowns, and of the risk, over the groups."""
    names = [*table.columns[: table.columns.get_loc("risk")][:5], "risk"]
    figure, axes = _canvas(path, None, (1 + (len(names) > 3), min(len(names), 3)))
    for ax in axes[len(names) :]:
        ax.set_visible(False)
    for name, ax in zip(names, axes, strict=False):
        ax.hist(table[name].dropna().round(10), bins=int(np.clip(np.sqrt(len(table)), 5, 40)))
        ax.set(xlabel=_text(name), ylabel="groups")
    return _finish(figure, path)
