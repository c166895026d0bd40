"""Find a solver by name, before any model is built for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pyomo_iop.errors import NotInstalledError, OptionError, near_matches
from pyomo_iop.solvers.base import Report, Settings
from pyomo_iop.solvers.external import WELL_KNOWN, installed, solve_external
from pyomo_iop.solvers.highs import solve_highs
from pyomo_iop.solvers.ipopt import Ipopt, has_cyipopt
from pyomo_iop.solvers.scip import solve_scip


class Solver(NamedTuple):
    """``ipopt`` is set for our own Ipopt, which can solve one model many times."""

    name: str
    solve: Callable[[Any, Settings], Report]
    ipopt: Callable[[Any, Settings], Ipopt] | None = None


def available_solvers() -> list[str]:
    """Return the names that ``solver=`` accepts here, of the best-known solvers.

    Examples
    --------
    >>> available_solvers()[:3]
    ['ipopt', 'scip', 'highs']
    """
    others = [name for name in WELL_KNOWN if installed(name) is not None]
    others = ["pyomo:ipopt" if name == "ipopt" else name for name in others]
    return ["ipopt", "scip", "highs", "casadi", *["cyipopt"] * has_cyipopt(), *others]


def _missing(name: str, hint: str) -> NotInstalledError:
    return NotInstalledError(
        f"the solver {name!r} is not installed.{hint} Installed: {', '.join(available_solvers())}."
    )


def find_solver(solver: Any) -> Solver:
    """Take one of our names, any of Pyomo's (also as ``"pyomo:name"``), or a Pyomo solver."""
    if not isinstance(solver, str):
        if not hasattr(solver, "solve"):
            raise OptionError(f"solver must be a name or a Pyomo solver, got {solver!r}")
        name = str(getattr(solver, "name", type(solver).__name__)).lower()
        if hasattr(solver, "available") and not solver.available(False):
            raise _missing(name, "")
        return Solver(name, partial(solve_external, solver, name))
    if solver in ("ipopt", "cyipopt", "casadi"):
        if solver == "cyipopt" and not has_cyipopt():
            raise _missing(solver, " It is the extra 'ipopt'; solver='ipopt' works without it.")
        prepare = partial(Ipopt, embedded=solver == "casadi" or not has_cyipopt())
        return Solver(solver, lambda m, settings: prepare(m, settings).solve(), prepare)
    if solver in ("scip", "highs"):
        return Solver(solver, solve_scip if solver == "scip" else solve_highs)
    name = solver.removeprefix("pyomo:")
    found = installed(name)
    if found is None:
        close = "" if name in WELL_KNOWN else near_matches(name, ["scip", "highs", *WELL_KNOWN])
        raise _missing(name, close if "Did you" in close else "")
    return Solver(name, partial(solve_external, found, name))
