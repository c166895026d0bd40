"""The forward problem as users see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from pyomo_iop import _memory
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column
from pyomo_iop.errors import NotApplicableError, OptionError, listing
from pyomo_iop.forward.arguments import input_matrix, theta_vector
from pyomo_iop.forward.convex.route import engine_of, row_multipliers, with_multipliers
from pyomo_iop.forward.network.route import is_network, network_of
from pyomo_iop.forward.route import parameter_columns
from pyomo_iop.forward.routes import route_of
from pyomo_iop.forward.solution import SOLVED, STATUS_NAMES, Solution
from pyomo_iop.problem.building import read
from pyomo_iop.problem.model import Model
from pyomo_iop.reductions.rewriting import REDUCTIONS


class ForwardSolution:
    """The forward problem's solution for each row of inputs; NaN where there is none.

    Attributes
    ----------
    x : ndarray
        Optimal decisions, n by decisions. Where there is a tie, one of them.
    value : ndarray
        The user's objective at ``x``.
    ok : ndarray of bool
        Whether the row passed the package's own check of the KKT conditions or, with integers,
        of feasibility and of the solver's bound.
    status : ndarray of str
        ``"solved"``, ``"infeasible"``, ``"unbounded"``, ``"undefined"`` (as after a division by
        zero) or ``"failed"``. The second and third rest on a checked certificate.
    """

    def __init__(self, model: Model, solution: Solution, parameters: Array) -> None:
        self._model, self._solution, self._parameters = model, solution, parameters
        self.ok = solution.status == SOLVED
        self._point = solution.x[: len(model.decisions)], parameters
        self.x = np.empty((len(solution.status), len(model.stated.decisions)))
        self.x[:, model.kept] = self._point[0].T
        if totals := model.totals:
            self.x[:, totals.places] = self._evaluate(totals.values).T
        self.x = self.x[:, : model.stated.shown]
        self.value = model.sign * solution.value

    def _evaluate(self, function: ca.Function) -> Array:
        """Return one of the functions of ``model.totals``, with a column for each row."""
        model = self._model

        def build() -> Kernel:
            assert model.totals
            program = model.totals.program
            return Kernel([program.x, program.parameters], function.call(program.symbols))

        values = model.derived(("totals", function.name()), build)(*self._point)[0]
        return np.where(self.ok, values, np.nan)

    @property
    def status(self) -> Array:
        return STATUS_NAMES[self._solution.status]

    def _require_kkt(self, what: str) -> None:
        if self._model.discrete:
            raise NotApplicableError(f"a problem with integer decisions or a solver has no {what}")

    @cached_property
    def multipliers(self) -> dict[str, Array]:
        """Multipliers by constraint name, with bounds as ``"x.lb"`` and ``"x.ub"``.

        That of an inequality is non-negative: the gain in the objective per unit by which it is
        relaxed. That of an equality is the gain per unit added to its right-hand side. A ranged
        constraint ``c`` has ``"c.lb"``, ``"c.ub"``, and ``"c"``, the second less the first.
        """
        self._require_kkt("multipliers")
        model = self._model
        found = row_multipliers(model, self._solution, self._parameters)
        values = dict(zip(model.rows, found, strict=True))
        if totals := model.totals:
            values.update(zip(totals.rows, self._evaluate(totals.multipliers), strict=True))
        named: dict[str, Array] = {}
        divisors = self._cone_divisors()
        for row in model.stated.rows:
            value = values[row]
            if row.name in divisors:
                with np.errstate(all="ignore"):
                    value = np.where(value == 0, 0.0, value / divisors[row.name])
            named[row.name] = value
            if row.name != row.source and not row.is_bound:
                signed = value if row.side == "ub" else -value
                named[row.source] = named.get(row.source, 0.0) + signed
        return named

    def _cone_divisors(self) -> dict[str, Array]:
        """What turns the multiplier of a norm into that of the same cone written with squares."""
        program, rewritten = self._model.program, self._model.rewritten
        if rewritten is None or not rewritten.squared:
            return {}
        kernel = Kernel([program.x, program.parameters], rewritten.divisors.call(program.symbols))
        divisors = kernel(self._solution.x, self._parameters)[0]
        return dict(zip(rewritten.squared, np.abs(divisors), strict=True))

    def sensitivities(self) -> Array:
        """Return dx/dtheta, n by decisions by unknowns, with the active set held fixed."""
        self._require_kkt("sensitivities")
        model = self._model
        solution = with_multipliers(model, self._solution, self._parameters)
        moves = engine_of(model).sensitivity(solution, self._parameters)
        slopes = np.empty((len(model.stated.decisions), *moves.shape[1:]))
        slopes[model.kept] = moves = moves[: len(model.decisions)]
        if totals := model.totals:
            program = totals.program
            values = column(totals.values.call(program.symbols))
            by_x, by_theta = (
                SparseKernel([program.x, program.parameters], ca.jacobian(values, symbols))
                for symbols in (program.x, program.theta)
            )
            partials = by_x.entries(*self._point)
            partials.values[np.isnan(partials.values)] = 0  # at a norm's tip, where x stays
            slopes[totals.places] = partials.times(moves) + by_theta(*self._point)
        return np.where(self.ok, slopes[: model.stated.shown], np.nan).transpose(2, 0, 1)


class ForwardProblem:
    """A convex or integer Pyomo model of one decision, read once. It is not changed or kept.

    Parameters
    ----------
    model : ConcreteModel
        Has one active objective. Every unfixed Var that is not listed below is a decision.
    inputs : list of mutable Params or Vars
        Known, and different in each observation. Indexed components are flattened in order.
    unknowns : list of mutable Params or Vars
        What is estimated. Their bounds, and the constraints on them alone, make up Theta.
    observed : list of Vars, optional
        The decisions that the data holds; by default all of them.
    bounds : dict, optional
        ``{"name": (lower, upper)}`` for unknowns, in place of their own bounds.
    solver : function, optional
        Your own algorithm for a linear objective. ``solver(costs, u)`` gets a row for each case,
        and returns a row of decisions that minimises ``costs @ x``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 1))
    >>> m.u = pyo.Param(mutable=True, initialize=0)
    >>> m.theta = pyo.Var(bounds=(0, 2))
    >>> m.cost = pyo.Objective(expr=m.x**2 - (m.theta + m.u) * m.x)
    >>> ForwardProblem(m, inputs=[m.u], unknowns=[m.theta]).solve([0, 1, 2], 0.5).x.ravel()
    array([0.25, 0.75, 1.  ])
    """

    def __init__(
        self,
        model: Any,
        inputs: Any,
        unknowns: Any,
        observed: Any = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        *,
        solver: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        self._model = read(model, (inputs, unknowns, observed, bounds), REDUCTIONS, solver)
        self._model.look_for_networks(is_network)
        self._model.warn()

    @property
    def decision_names(self) -> list[str]:
        """The columns of ``solve(...).x``."""
        return self._model.stated.decisions[: self._model.stated.shown]

    @property
    def observed_names(self) -> list[str]:
        """The columns of the data's ``y``."""
        return self._model.observed_names

    @property
    def input_names(self) -> list[str]:
        """The columns of the data's ``u``."""
        return list(self._model.inputs)

    @property
    def unknown_names(self) -> list[str]:
        """The entries of theta."""
        return list(self._model.unknowns)

    @property
    def kind(self) -> str:
        """``"LP"``, ``"QP"``, ``"smooth convex"`` or ``"conic"``, with kinks written as rows.

        With integer decisions it is ``"MILP"``, ``"MIQP"`` or ``"MINLP"``.
        """
        if self._model.whole.any():
            return {"LP": "MILP", "QP": "MIQP"}.get(self._model.program.kind, "MINLP")
        return "conic" if self._model.program.cones else self._model.program.kind

    @property
    def convexity(self) -> str:
        """``"proved"``, or a text that starts with ``"sampled"`` and names what was not."""
        return self._model.convexity.description

    @property
    def bounds(self) -> pd.DataFrame:
        """The range of each unknown in Theta, as columns ``lower`` and ``upper``."""
        space = self._model.space
        return pd.DataFrame({"lower": space.lower, "upper": space.upper}, index=space.names)

    def solve(self, u: Any, theta: Any) -> ForwardSolution:
        """Solve the forward problem for every row of ``u``.

        ``theta`` is a number, a sequence in the order of the unknowns, or a dict or Series by name.
        """
        model = self._model
        u, theta = input_matrix(model, u), theta_vector(model, theta)
        _memory.require((len(u), len(model.variables)), "the solutions", copies=3)
        model.convexity.check(u, theta)
        parameters, route = parameter_columns(u, theta), route_of(model.as_network(u))
        return ForwardSolution(model, route.solve(parameters), parameters)

    def describe(self) -> str:
        """Say what was read: names, structure, and how convexity is known."""
        model, space = self._model, self._model.space
        strict = "strictly convex, " if model.convexity.unique else ""
        sense = "minimise" if model.sign > 0 else "maximise"
        ranges = zip(space.names, space.lower, space.upper, strict=True)
        lines = {
            "Problem": f"{self.kind}, {strict}{sense} {model.objective_name}",
            "Convexity": self.convexity,
            "Decisions": listing(self.decision_names),
            "Observed": listing(model.observed_names),
            "Inputs": listing(model.inputs) or "none",
            "Unknowns": listing([f"{name} in [{lo:g}, {hi:g}]" for name, lo, hi in ranges]),
            "Theta's rows": listing([row.name for row in space.rows]) or "none",
            "Constraints": listing([row.name for row in model.stated.rows]) or "none",
            "Assumption A3": f"fails: {model.a3_violation}" if model.a3_violation else "holds",
            "Solved by": route_of(model).name,
        }
        if network := network_of(model):
            lines["Solved by"] = f"{network.name}, or else {lines['Solved by']}"
        if totals := model.totals:
            lines["Substituted"] = listing([model.stated.decisions[k] for k in totals.places])
        return "\n".join(f"{label:<14}{text}" for label, text in lines.items())

    def __repr__(self) -> str:
        model = self._model
        return (
            f"<ForwardProblem: {self.kind}, {model.stated.shown} decisions, "
            f"{len(model.inputs)} inputs, {len(model.unknowns)} unknowns>"
        )


def model_of(problem: Any) -> Model:
    """Return the model behind a ``ForwardProblem`` argument."""
    if not isinstance(problem, ForwardProblem):
        raise OptionError(
            f"problem must be a ForwardProblem, got {type(problem).__name__}. Wrap a Pyomo "
            "model with ForwardProblem(model, inputs=[...], unknowns=[...])."
        )
    return problem._model
