"""Pick the way to solve an integer program from its structure."""

from __future__ import annotations

from pyomo_iop.forward.integer.highs import Highs
from pyomo_iop.forward.integer.menus import Listed, Menus
from pyomo_iop.forward.integer.oracle import Oracle
from pyomo_iop.forward.integer.program import IntegerProgram
from pyomo_iop.forward.integer.remainder import Remainder
from pyomo_iop.forward.integer.scip import Scip
from pyomo_iop.forward.network.oracle import Network
from pyomo_iop.problem.space import ParameterSpace

# Lists stop where scoring them takes about as long as one call of the solver would.
_MOST_SHARED, _SHARED_FLOATS, _MOST_OWN = 2**16, 4_000_000, 2**12
_MOST_BEFORE_HIGHS, _MOST_BEFORE_SCIP = 2**6, 2**9  # options that each need a continuous solve


def oracle_for(problem: IntegerProgram, space: ParameterSpace) -> Oracle:
    general, network = _general(problem, space), Network.of(problem)
    if network is None or general.effort <= network.effort:
        return general
    return network.backed_by(general)


def _general(problem: IntegerProgram, space: ParameterSpace) -> Oracle:
    if problem.linear and not problem.whole.any():
        return Highs(problem)
    remainder = None if problem.pure else Remainder(problem, space)
    solver = Highs(problem) if problem.linear else Scip(problem, remainder)
    if remainder is None:
        limits = min(_MOST_SHARED, _SHARED_FLOATS // problem.size), _MOST_OWN
    elif remainder.convex:
        limits = _MOST_BEFORE_HIGHS if problem.linear else _MOST_BEFORE_SCIP, 0
    else:
        return solver
    menus = Menus(problem, remainder, limits)
    # Unknowns in the constraints would call for new lists at every theta.
    by_row = problem.pure and problem.varying.any() and not problem.unknown_rows
    return Listed(problem, menus, solver) if menus.shared is not None or by_row else solver
