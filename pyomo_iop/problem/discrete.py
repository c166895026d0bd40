"""What a model with integer decisions, or with the user's own solver, may and may not hold."""

from __future__ import annotations

from typing import Any

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.tape import involves
from pyomo_iop.errors import ModelError
from pyomo_iop.problem.convexity import Convexity
from pyomo_iop.problem.draft import Rewritten, symbol_ranges
from pyomo_iop.problem.monotonicity import Monotonicity
from pyomo_iop.problem.program import Program
from pyomo_iop.problem.space import ParameterSpace
from pyomo_iop.problem.totals import Totals


class NotNeeded(Convexity):
    """Integer programs are solved globally, so nothing is asked of their curvature.

    A kink must still bend the right way, or its variable would not stand for it.
    """

    strict = unique = False
    description = "not needed, since some decisions are integers"

    def __init__(
        self,
        program: Program,
        space: ParameterSpace,
        rewritten: Rewritten | None,
        totals: Totals | None,
    ) -> None:
        self._totals = totals
        self._kinks = rewritten and Monotonicity(
            program, space, rewritten, symbol_ranges(program, space)
        )

    def check(self, u: Array, theta: Array | None = None) -> None:
        if self._totals:
            self._totals.check(u, theta)
        if self._kinks:
            self._kinks.check(u, theta)


def check(program: Program, whole: Array, decisions: int, solver: Any) -> None:
    """Refuse what cannot be had without KKT conditions, and what ``solver`` could not know."""
    if program.priced and (whole.any() or solver is not None):
        cause = "with integer decisions" if whole.any() else "that is given a solver"
        raise ModelError(f"observed lists a Dual, but a problem {cause} has no multipliers")
    if solver is None:
        return
    if not callable(solver):
        raise ModelError(f"solver must be a function of (costs, u), got {solver!r}")
    if program.hessian.nnz() or program.x.numel() > decisions:
        raise ModelError(
            "solver is given only a cost for each decision, so the objective must be linear in "
            "the decisions, and the model must have no kinks, nor anything else that needs "
            "variables of its own"
        )
    if involves(program.constraints, program.theta):
        raise ModelError("solver is not given the unknowns, so no constraint or bound may hold one")
