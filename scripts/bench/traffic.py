"""A road network at equilibrium, written with a flow for each origin: 2,080 decisions."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

import pyomo_iop as iop
from bench.measure import Rows, figure, require_close, seconds, timed

_SIDE, _DAYS, _NOISE = 5, 20, 0.3
_TRUTH = np.array([0.1, 0.15])


class _Town:
    """Two-way streets on a square grid, with trips between all crossings."""

    def __init__(self) -> None:
        rng, crossings = np.random.default_rng(1), list(np.ndindex(_SIDE, _SIDE))
        pairs = itertools.permutations(enumerate(crossings), 2)
        streets = [(i, j) for (i, a), (j, b) in pairs if np.abs(np.subtract(a, b)).sum() == 1]
        identity = np.eye(len(crossings))
        self.incidence = np.array([identity[end] - identity[start] for start, end in streets]).T
        self.minutes = rng.uniform(2, 6, len(streets)).tolist()
        self.capacity = rng.uniform(15, 30, len(streets)).tolist()
        trips = rng.uniform(0, 2, identity.shape)
        self.arrivals = trips - np.diag(trips.sum(axis=0))  # a column for each origin
        self.days = rng.uniform(0.5, 1.5, (_DAYS, len(crossings)))

    def beckmann(self, volume: Any, theta: Any) -> Any:
        """The integral of travel times that grow with the second and fourth powers of the load."""
        total = 0
        for k, (minutes, capacity) in enumerate(zip(self.minutes, self.capacity, strict=True)):
            load = volume[k] / capacity
            total += minutes * capacity * (load + theta[0] * load**3 / 3 + theta[1] * load**5 / 5)
        return total

    def problem(self) -> iop.ForwardProblem:
        m, (crossings, streets) = pyo.ConcreteModel(), map(range, self.incidence.shape)
        m.activity = pyo.Param(crossings, mutable=True, initialize=1)
        m.theta = pyo.Var(range(2), bounds=(0.01, 1))
        m.flow = pyo.Var(streets, crossings, bounds=(0, None))
        m.volume = pyo.Var(streets, bounds=(0, None))
        m.rows = pyo.ConstraintList()
        for k in streets:
            m.rows.add(m.volume[k] == sum(m.flow[k, origin] for origin in crossings))
        for (at, signs), origin in itertools.product(enumerate(self.incidence), crossings):
            net = sum(signs[k] * m.flow[k, origin] for k in np.flatnonzero(signs))
            m.rows.add(net == self.arrivals[at, origin] * m.activity[origin])
        m.cost = pyo.Objective(expr=self.beckmann(m.volume, m.theta))
        return iop.ForwardProblem(m, [m.activity], [m.theta], observed=[m.volume])

    def ipopt(self) -> Callable[[], np.ndarray]:
        """Return a loop over the days, with the redundant equalities left out."""
        crossings, streets = self.incidence.shape
        flow, volume = ca.SX.sym("flow", streets, crossings), ca.SX.sym("volume", streets)
        activity = ca.SX.sym("activity", crossings)
        excess = ca.sparsify(ca.DM(self.incidence)) @ flow - self.arrivals @ ca.diag(activity)
        program = {
            "x": ca.veccat(volume, flow),
            "p": activity,
            "f": self.beckmann(volume, _TRUTH),
            "g": ca.veccat(excess[:-1, :], ca.sum2(flow) - volume),
        }
        quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        solve = partial(ca.nlpsol("town", "ipopt", program, quiet), x0=1, lbx=0, lbg=0, ubg=0)
        return lambda: np.array([solve(p=day)["x"].full()[:streets, 0] for day in self.days])


def rows() -> Rows:
    town = _Town()
    theirs, volumes = timed(town.ipopt(), 3)
    yield [f"Task, {_DAYS} days", "Time", "÷ one pass of Ipopt", "Error in θ"]
    yield ["One pass of sparse Ipopt", seconds(theirs), "1", ""]
    solve = partial(town.problem().solve, town.days, _TRUTH)
    for task, repeats in (("First forward solve, with compiling", 1), ("Forward solve", 3)):
        ours, solution = timed(solve, repeats)
        require_close(solution.x[:, -volumes.shape[1] :], volumes, 1e-3, "traffic")
        yield [task, seconds(ours), figure(ours / theirs), ""]
    counts = volumes + np.random.default_rng(2).normal(0, _NOISE, volumes.shape)
    ours, fit = timed(lambda: iop.estimate(town.problem(), iop.Observations(town.days, counts)))
    error = np.abs(fit.theta.to_numpy() - _TRUTH).max()
    yield ["Default fit, from the Pyomo model", seconds(ours), figure(ours / theirs), figure(error)]
