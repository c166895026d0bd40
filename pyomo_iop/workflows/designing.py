"""The leader's problem: choose some inputs, given that each row responds optimally."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_iop import _checks
from pyomo_iop._names import component_of
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import column, held, select
from pyomo_iop.algebra.translate import Translator
from pyomo_iop.data import Observations
from pyomo_iop.data.matching.inputs import inputs_in_order
from pyomo_iop.errors import (
    ModelError,
    NotApplicableError,
    OptionError,
    listing,
    near_matches,
)
from pyomo_iop.forward.arguments import bind_data, input_matrix
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.inference.derived import NOT_FINITE
from pyomo_iop.problem.building import read
from pyomo_iop.problem.components import current_values
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.reductions.rewriting import REDUCTIONS
from pyomo_iop.results.fit import Fit
from pyomo_iop.results.population_fit import PopulationFit
from pyomo_iop.results.transfer import members_named
from pyomo_iop.workflows.leader.agents import Followers
from pyomo_iop.workflows.leader.goal import Goal, Leader, merged
from pyomo_iop.workflows.leader.proof import prove
from pyomo_iop.workflows.leader.search import search

_RESAMPLES = 100


class Design:
    """The result of ``design``.

    Attributes
    ----------
    inputs : pandas.Series
        The chosen values, by name.
    value : float
        The mean goal at those inputs and the fitted theta.
    lower, upper : float
        An interval for the mean goal at those inputs, from theta's uncertainty. It is worked out
        when first asked for, since it may take a bootstrap.
    status : str
        ``"global"``: at the fitted theta, no other inputs do better but by going nearer to a jump
        of a response. ``"local"``: the best that a search found. ``"limit"``: that search was still
        improving.
    bound : float or None
        A value that no inputs beat at the fitted theta, except exactly on a tie; None if none was
        proved.
    reason : str or None
        Why the status is not ``"global"``.
    """

    def __init__(self, fit: Fit, leader: Leader, u: Array, weights: Array, level: float) -> None:
        self._fit, self._leader, self._level = fit, leader, level
        self._u, self._weights = merged(u, weights)
        self._choose(self._goal(fit.theta))
        self.value = self._value_at(fit.theta)

    def _choose(self, goal: Goal) -> None:
        proof, leader = prove(goal), goal.leader
        proved = proof.obstacle is None
        best, self.status = (proof.inputs[0], "global") if proved else search(goal, proof.inputs)
        self.inputs, self.reason = pd.Series(best, leader.box.names, name="inputs"), proof.obstacle
        self.bound = None if proof.bound is None else leader.sign * proof.bound + 0.0

    def _goal(self, theta: pd.Series) -> Goal:
        cases = parameter_columns(self._u, theta.to_numpy())
        return Goal(self._leader, cases, self._weights)

    def _value_at(self, theta: pd.Series) -> float:
        """It is NaN if some row has no solution."""
        loss = float(self._goal(theta)(self.inputs.to_numpy()[None]).value[0])
        return self._leader.sign * loss + 0.0 if np.isfinite(loss) else np.nan

    def _interval(self) -> pd.Series:
        if self._leader.smooth:
            with suppress(NotApplicableError):
                return self._fit.derive(self._value_at, self._level)
        block = "auto" if self._fit._needs_blocks else None
        return self._fit.derive(
            self._value_at, self._level, "bootstrap", block=block, resamples=_RESAMPLES
        )

    @cached_property
    def _ends(self) -> tuple[float, float]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", NOT_FINITE)  # said below, with its cause
            lower, upper = self._interval()[["lower", "upper"]]
        if np.isnan(lower):
            warn(
                "The design has no interval: its value rests on an unknown that has no error, or "
                "at a theta near the estimate some row has no solution at these inputs."
            )
        return float(np.minimum(lower, self.value)), float(np.maximum(upper, self.value))

    @property
    def lower(self) -> float:
        return self._ends[0]

    @property
    def upper(self) -> float:
        return self._ends[1]

    def __repr__(self) -> str:
        inputs = listing([f"{name}={value:.6g}" for name, value in self.inputs.items()])
        return f"<Design: {inputs}; value {self.value:.6g}, {self.status}>"


class _PopulationDesign(Design):
    def __init__(self, followers: Followers, level: float, exact: bool) -> None:
        """Unless every spread is zero, the draws are not ``exact``, and so nor is a proof."""
        self._followers, self._level = followers, level
        self._choose(followers.goal())
        self.value = followers.value(self.inputs.to_numpy())
        if not exact:
            self.status, self.bound = self.status.replace("global", "local"), None
            self.reason = self.reason or "the proof covers only the draws that stand for the agents"

    def _interval(self) -> pd.Series:
        half = self._followers.half_width(self.inputs.to_numpy(), self._level)
        return pd.Series({"lower": self.value - half, "upper": self.value + half})


def _read(model: Any, fitted: Model, goal: Any) -> tuple[Model, ca.Function]:
    """Return the follower, which observes the goal's decisions, and the goal as a function."""
    inputs, unknowns = (members_named(model, names) for names in (fitted.inputs, fitted.unknowns))
    if not getattr(goal, "is_numeric_type", bool)() or goal.is_indexed():
        raise OptionError(f"goal must be a Pyomo expression with one value, got {goal!r}")
    for member in (*identify_variables(goal), *identify_mutable_parameters(goal)):
        if member.model() is not model.model():
            raise OptionError(f"goal holds {member.name}, which is not a component of model")
    given = set(map(id, inputs + unknowns))
    decisions = [var for var in identify_variables(goal, False) if id(var) not in given]
    bounds = dict(zip(fitted.unknowns, np.transpose(fitted.space.declared), strict=True))
    follower = read(model, (inputs, unknowns, decisions or None, bounds), REDUCTIONS, fitted.solver)
    stated = follower.stated
    rows = select(stated.program.constraints, np.flatnonzero([not r.is_bound for r in stated.rows]))
    used = held(column([stated.program.f, rows]), stated.program.x)
    if idle := {var.name for var in decisions} & set(np.array(stated.decisions)[~used].tolist()):
        raise OptionError(
            f"goal holds {listing(sorted(idle))}, which is in no objective or constraint of model. "
            "Fix it, or make it an input."
        )
    sizes = len(follower.observed_names), len(inputs), len(unknowns)
    symbols = [ca.SX.sym("symbol", size) for size in sizes]
    groups = zip((decisions, inputs, unknowns), symbols, strict=True)
    translate = Translator({id(m): some[k] for group, some in groups for k, m in enumerate(group)})
    try:
        function = ca.Function("goal", symbols, [translate(goal, "goal")])
    except ModelError as error:
        raise OptionError(str(error)) from error
    return follower, function


def _box(choose: Any, model: Model) -> ParameterSpace:
    """A whole component's name stands for its entries, whose own ranges win."""
    if not isinstance(choose, Mapping) or not choose:
        raise OptionError(f"choose must be a dict of name: (lower, upper), got {choose!r}")
    given, ranges = {getattr(key, "name", key): pair for key, pair in choose.items()}, {}
    for key in sorted(given, key=lambda key: key in model.inputs):
        pair, names = given[key], [n for n in model.inputs if key in (n, component_of(n))]
        if not names:
            hint = near_matches(key, model.inputs)
            raise OptionError(f"choose names {key!r}, which is not an input.{hint}")
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise OptionError(f"choose[{key!r}] must be (lower, upper), got {pair!r}")
        low, high = (_checks.real(f"each end of choose[{key!r}]", end) for end in pair)
        if low > high:
            raise OptionError(f"choose[{key!r}] must have lower <= upper, got {pair!r}")
        ranges.update(dict.fromkeys(names, (low, high)))
    names = [name for name in model.inputs if name in ranges]
    lower, upper = np.array([ranges[name] for name in names]).T
    no_rows = ca.Function("restrictions", [ca.SX.sym("inputs", len(names))], [ca.SX(0, 1)])
    return ParameterSpace(names, (lower, upper), lower, [], no_rows)


def _rows(follower: Model, u: Any, fit: Fit, box: ParameterSpace) -> tuple[Array, Array]:
    """Return the inputs and the rows' weights. The chosen columns may hold anything, even gaps."""
    weights = None
    if isinstance(u, Observations) and np.ptp(u.weights):
        u = bind_data(fit._general, u, convexity=False, like=fit._labels)
        weights = u.weights
    rows = inputs_in_order(follower, u, fit._labels)
    with suppress(TypeError, ValueError):  # of which input_matrix gives the cause
        numbers = np.array(rows, dtype=float, ndmin=1)
        if numbers.ndim == len(follower.inputs) == 1:
            numbers = numbers[:, None]
        if numbers.shape[-1] == len(follower.inputs):
            numbers[..., [follower.inputs.index(name) for name in box.names]] = box.lower
            rows = numbers
    rows = input_matrix(follower, rows)
    return rows, np.ones(len(rows)) if weights is None else weights


def design(
    model: Any,
    fit: Fit,
    goal: Any,
    choose: Mapping[str, tuple[float, float]],
    u: Any = None,
    sense: Any = pyo.minimize,
    *,
    level: float = 0.95,
    groups: Any = None,
) -> Design:
    """Choose inputs that optimise the mean of ``goal`` over rows which each respond optimally.

    Parameters
    ----------
    model : ConcreteModel
        The fitted model, or a changed one with the same inputs and unknowns. It is left as it was.
    goal : Pyomo expression
        In the model's decisions, inputs and unknowns.
    choose : dict
        ``{name: (lower, upper)}`` for the inputs to set, each to one value for all the rows.
    u : optional
        Rows of all the inputs, as for ``predict``; the chosen columns are ignored. By default
        there is one row, of the model's present values. ``Observations`` count by their weights.
    sense : pyo.minimize or pyo.maximize
    level : float
        That of the result's ``lower`` and ``upper``.
    groups : optional
        For a fit with random unknowns, the rows' agents as for ``predict``. A row with none counts
        by its mean goal over the population.
    """
    if groups is not None and not isinstance(fit, PopulationFit):
        raise OptionError("groups needs a fit with random unknowns")
    if not isinstance(fit, Fit):
        raise OptionError(f"fit must be a Fit, got {type(fit).__name__}")
    if not isinstance(sense, int) or sense is True or sense not in (pyo.minimize, pyo.maximize):
        raise OptionError(f"sense must be pyo.minimize or pyo.maximize, got {sense!r}")
    level = _checks.fraction("level", level)
    follower, function = _read(model, fit._general, goal)
    space, theta = _box(choose, follower), fit.theta.to_numpy()
    chosen = [follower.inputs.index(name) for name in space.names]
    members = members_named(model, follower.inputs)
    owners = {
        k: members[k] if members[k].ctype is pyo.Var else members[k].parent_component()
        for k in chosen
    }
    if whole := [members[k].name for k, owner in owners.items() if owner.domain.isdiscrete()]:
        raise OptionError(f"choose takes only continuous inputs, but {listing(whole)} is not")
    if u is None:
        u = current_values(members)[None]
        u[:, chosen] = space.lower
        if np.isnan(u).any():
            raise OptionError("u must be given, since some inputs of the model have no value")
    given, (u, weights) = u, _rows(follower, u, fit, space)
    corners = np.vstack([u, u])
    corners[:, chosen] = np.repeat([space.lower, space.upper], len(u), axis=0)
    follower = follower.for_inputs(corners)
    follower.convexity.check(corners, theta)
    leader = Leader(follower, function, space, int(sense))
    if isinstance(fit, PopulationFit):
        codes = fit._codes(groups, given, len(u), fit._general)
        followers = Followers(fit, leader, corners[: len(u)], weights, codes)
        return _PopulationDesign(followers, level, not fit.spread.any())
    return Design(fit, leader, corners[: len(u)], weights, level)
