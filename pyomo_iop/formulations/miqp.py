"""IOP-SAA with optimality stated by the KKT conditions, which must be linear.

min   sum_i w_i |x_i - y_i|^2,  or another objective of degree one or two
s.t.  grad f + sum_j lambda_ij grad g_j = 0                         stationarity
      g_j(x_i) + slack_ij = 0,  e(x_i) = 0,  slack, lambda >= 0     feasibility
      lambda_ij <= M tight_ij,  slack_ij <= M' (1 - tight_ij)       multiplier_limit, slack_limit
      or else SOS1(lambda_ij, slack_ij)                             complementarity
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyomo_iop import _checks
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel
from pyomo_iop.data import Observations
from pyomo_iop.errors import NotApplicableError, OptionError, listing, near_matches
from pyomo_iop.formulations.big_m import proved_bounds
from pyomo_iop.formulations.expressions import Template
from pyomo_iop.formulations.frame import Formulation, finite
from pyomo_iop.formulations.scaling import find_scales
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.objectives.objective import RISK, Objective
from pyomo_iop.problem.model import Model
from pyomo_iop.problem.reader import Row

_LARGEST = 1e6  # beyond this, a solver's integrality tolerance undoes a big-M row


def _given_bounds(big_m: Any, rows: list[Row]) -> Array:
    """Return the user's primal and dual M for each inequality, with NaN where there is none."""
    given = np.full((2, len(rows)), np.nan)
    places: dict[Any, list[int]] = {None: list(range(len(rows)))}
    for j, row in enumerate(rows):
        for name in {row.name, row.source, row.source.rpartition("[")[0] or row.source}:
            places.setdefault(name, []).append(j)
    entries: dict[Any, Any] = (
        dict(big_m) if isinstance(big_m, Mapping) else {} if big_m is None else {None: big_m}
    )
    entries = {getattr(key, "name", key): value for key, value in entries.items()}
    for name in sorted(entries, key=lambda name: -len(places.get(name, []))):
        if name not in places:
            close = near_matches(name, [key for key in places if key])
            raise OptionError(f"big_m names {name!r}, which is not an inequality.{close}")
        pair = entries[name] if isinstance(entries[name], tuple | list) else [entries[name]] * 2
        if len(pair) != 2:
            raise OptionError(f"big_m must be a number or (slack, multiplier), got {pair!r}")
        for side, value in enumerate(pair):
            given[side, places[name]] = (
                np.nan if value is None else _checks.positive("big_m", value)
            )
    return given


def _slack_and_multiplier(m: Any, i: int, name: str) -> list[Any]:
    return [m.row_slack[i, name], m.multiplier[i, name]]


class Miqp(Formulation):
    form = "miqp"

    def __init__(
        self,
        model: Model,
        data: Observations,
        objective: Objective = RISK,
        *,
        big_m: Any = None,
        complementarity: str = "auto",
        theta: Any = None,
    ) -> None:
        super().__init__(model, data, theta, objective)
        if objective.loss.degree is None:
            raise NotApplicableError(
                f"miqp cannot state the {objective.loss.name} loss, which is not convex. Use "
                "least_squares, enumeration or duality."
            )
        self._mode = _checks.choice("complementarity", complementarity, ("auto", "big_m", "sos1"))
        if model.kkt_violation:
            raise NotApplicableError(
                f"miqp needs KKT conditions that are linear, but {model.kkt_violation}. Use "
                "duality, with solver='scip' for a global answer, or least_squares."
            )
        if self._mode == "sos1" and big_m is not None:
            raise OptionError("big_m has no use with complementarity='sos1'")
        #: The user's M, for slacks and then for multipliers.
        self.given = _given_bounds(big_m, model.rows[: self.split])

    @property
    def linear(self) -> bool:
        """Whether the objective is linear, which makes this an MILP."""
        curved = self.objective.penalty(np.zeros((1, self.model.space.size)), 1.0).curvature.any()
        return (
            self.objective.loss.degree == 1
            and not curved
            and "prior" not in self.objective.estimated
        )

    def build(self, start: Array | None = None) -> Any:
        self.scales = find_scales(
            self.model, self.data, self.first_theta if start is None else start
        )
        return super().build(start)

    def _limits(self, low: Array, high: Array) -> Array:
        """Return the scaled M of slacks and multipliers, (2, rows, n); infinite means SOS1."""
        limits = np.full((2, self.split, self.data.n), np.inf)
        inside = self.fixed is None or self.model.space.contains(self.fixed[None])[0]
        if self._mode != "sos1" and self.split and inside:
            limits = np.array(proved_bounds(self.model, self.data.u.T, low.T, high.T))
        if self.model.program.priced:  # some multipliers obey the bound, but maybe not the nearest
            limits[1] = np.inf
        rows = self.scales.rows[: self.split, None]
        factors = np.array(np.broadcast_arrays(1 / rows, rows / self.scales.objective))
        limits = np.where(limits * factors > _LARGEST, np.inf, limits * factors)
        limits = np.where(np.isnan(self.given[..., None]), limits, self.given[..., None] * factors)
        lacking = np.isinf(limits[..., self.used].max(axis=(0, 2)))
        if self._mode == "big_m" and lacking.any():
            raise NotApplicableError(
                f"no big-M can be proved for {self.model.rows_where(lacking)}. Bound the decisions "
                "and unknowns, give big_m, or allow SOS1 with complementarity='auto'."
            )
        return limits

    def _add_complementarity(self, m: Any, limits: Array) -> None:
        bounded = np.isfinite(limits.max(axis=0))
        pairs = [(i, j) for i in self.used for j in range(self.split)]
        switched = [(i, self.names[j]) for i, j in pairs if bounded[j, i]]
        m.switched = pyo.Set(initialize=switched, dimen=2)
        m.tight = pyo.Var(m.switched, domain=pyo.Binary)
        m.slack_limit, m.multiplier_limit = pyo.Constraint(m.switched), pyo.Constraint(m.switched)
        for i, j in pairs:
            key, (primal, dual) = (i, self.names[j]), limits[:, j, i].tolist()
            m.row_slack[key].setub(finite(primal))
            m.multiplier[key].setub(finite(dual))
            if bounded[j, i]:
                m.slack_limit[key] = m.row_slack[key] + primal * m.tight[key] <= primal
                m.multiplier_limit[key] = m.multiplier[key] - dual * m.tight[key] <= 0
        others = [(i, self.names[j]) for i, j in pairs if not bounded[j, i]]
        if others:
            m.complementarity = pyo.SOSConstraint(others, rule=_slack_and_multiplier, sos=1)
        self.details.update(big_m_pairs=len(switched), sos1_pairs=len(others))

    def write(self, m: Any) -> Any:
        program, inputs = self.scales.program(self.model.program), self.inputs()
        self.record_scales(m)
        low, high, _ = self.simple_bounds()
        sides = (side[self.used].ravel().tolist() for side in (low, high))
        for var, lower, upper in zip(self.add_points(m), *sides, strict=True):
            var.bounds = finite(lower), finite(upper)
        self.add_multipliers(m)
        m.inequalities = pyo.Set(initialize=self.names[: self.split])
        # Pyomo's solver interfaces take a component named slack for a Suffix.
        m.row_slack = pyo.Var(m.observations, m.inequalities, bounds=(0, None))
        m.stationarity = pyo.Constraint(m.observations, self.model.variables)
        m.feasibility = pyo.Constraint(m.observations, m.constraints)
        multipliers = ca.SX.sym("multiplier", len(self.names))
        slope = program.stationarity(multipliers)
        template = Template([multipliers, *program.symbols], [slope, program.constraints])
        names, theta = self.model.variables, list(m.theta.values())
        for i in self.used:
            duals, x = [m.multiplier[i, j] for j in self.names], self.point(m, i)
            slopes, rows = template(duals, x, inputs[i], theta)
            for name, row in zip(names, slopes, strict=True):
                self.constrain(m.stationarity, (i, name), row, True)
            for j, (name, row) in enumerate(zip(self.names, rows, strict=True)):
                row = row + m.row_slack[i, name] if j < self.split else row
                self.constrain(m.feasibility, (i, name), row, True)
        self._add_complementarity(m, self._limits(low, high))
        return self.write_objective(m)

    def assign(self, m: Any, theta: Array) -> None:
        x, multipliers = self.forward(theta)
        program = self.model.program
        rows = self.model.derived(
            Miqp, lambda: Kernel([program.x, program.parameters], [program.g])
        )
        slacks = -rows(x, parameter_columns(self.data.u, theta))[0]
        slacks = np.maximum(slacks / self.scales.rows[: self.split, None], 0)
        active = multipliers[: self.split] > slacks
        multipliers[: self.split] *= active
        self.set_points(m, x)
        self.set_rows(m.multiplier, multipliers)
        self.set_rows(m.row_slack, slacks * ~active)
        for key, switch in m.tight.items():
            if not switch.fixed:
                switch.value = int(m.multiplier[key].value > 0)
        self.assign_objective(m)

    def binding(self, m: Any) -> list[str]:
        """Warn of each M of the user's that the model's current values reach."""
        found = []
        for given, var, what in zip(
            self.given, (m.row_slack, m.multiplier), ("slack", "multiplier"), strict=True
        ):
            names = [
                self.names[j]
                for j in np.flatnonzero(~np.isnan(given))
                if any(
                    v.value >= v.ub * (1 - 1e-5) for v in (var[i, self.names[j]] for i in self.used)
                )
            ]
            if names:
                found.append(
                    f"The given big_m is binding on the {what} of {listing(names)}: raise it."
                )
        return found
