"""Find a solver by name, before any model is built for it."""

from __future__ import annotations

import re
from typing import Any

from pyomo_iop._optional import require
from pyomo_iop.errors import NotInstalledError, OptionError, near_matches
from pyomo_iop.solvers import others
from pyomo_iop.solvers.adapter import Solver
from pyomo_iop.solvers.cplex import Cplex
from pyomo_iop.solvers.external import PyomoSolver, installed
from pyomo_iop.solvers.gurobi import Gurobi
from pyomo_iop.solvers.highs import Highs
from pyomo_iop.solvers.ipopt import IpoptLibrary, has_cyipopt
from pyomo_iop.solvers.scip import Scip
from pyomo_iop.solvers.xpress import Xpress

#: The solvers that are called without Pyomo's interfaces.
OWN: dict[str, type[Solver]] = {
    "ipopt": IpoptLibrary,
    "scip": Scip,
    "highs": Highs,
    "casadi": IpoptLibrary,
    "cyipopt": IpoptLibrary,
}
THROUGH_PYOMO: tuple[type[PyomoSolver], ...] = (
    *(Gurobi, Cplex, others.Baron, others.PyomoIpopt, others.Cbc, others.Glpk, others.Mosek),
    *(Xpress, others.PyomoScip, others.PyomoHighs),
)


def available_solvers() -> list[str]:
    """Return the names that ``solver=`` accepts here, of the best-known solvers.

    Examples
    --------
    >>> available_solvers()[:3]
    ['ipopt', 'scip', 'highs']
    """
    own = [name for name in OWN if name != "cyipopt" or has_cyipopt()]
    words = [kind.word for kind in THROUGH_PYOMO if kind.word not in ("scip", "highs")]
    names = [f"pyomo:{word}" if word in OWN else word for word in words]
    return own + [name for name in names if _interface(name) is not None]


def _adapter(text: str) -> type[PyomoSolver]:
    """Return the adapter whose word comes first in a name such as ``appsi_gurobi``."""
    by_word = {kind.word: kind for kind in THROUGH_PYOMO}
    words = re.findall("[a-z]+", text.lower())
    return next((by_word[word] for word in words if word in by_word), PyomoSolver)


def _interface(name: str) -> Any:
    kind = _adapter(name)
    direct = installed(kind.direct) if kind.direct and name == kind.word else None
    return installed(name.removeprefix("pyomo:")) if direct is None else direct


def _missing(name: str, kind: type[PyomoSolver]) -> NotInstalledError:
    """Say why a solver cannot run. A package that fails to import raises its own error."""
    cause = f"the solver {name!r} is not installed."
    listed = f" Installed: {', '.join(available_solvers())}."
    if kind.package:
        require(kind.package, f"{cause} Run pip install {kind.package}.{listed}")
        cause = (
            f"the package {kind.package} is there, but Pyomo cannot run {name!r}: that needs an "
            "executable on the PATH, or a valid licence."
        )
    elif kind is PyomoSolver:
        close = near_matches(name, [known.word for known in THROUGH_PYOMO])
        cause += close if "Did you" in close else ""
    elif kind.word in OWN:
        cause += f" Pyomo finds no executable or library for it; solver={kind.word!r} needs none."
    return NotInstalledError(cause + listed)


def _from_object(solver: Any) -> Solver:
    if not hasattr(solver, "solve"):
        raise OptionError(f"solver must be a name or a Pyomo solver, got {solver!r}")
    name = str(getattr(solver, "name", type(solver).__name__)).lower()
    modules = [kind.__module__ for kind in type(solver).__mro__]
    kind = _adapter(" ".join([*(text for text in modules if text.startswith("pyomo.")), name]))
    if hasattr(solver, "available") and not solver.available(False):
        raise _missing(name, kind)
    return kind(name, solver)


def find_solver(solver: Any) -> Solver:
    """Take one of our names, any of Pyomo's (also as ``"pyomo:name"``), or a Pyomo solver."""
    if not isinstance(solver, str):
        return _from_object(solver)
    if solver in OWN:
        return OWN[solver](solver)
    if (interface := _interface(solver)) is None:
        raise _missing(solver, _adapter(solver))
    return _adapter(solver)(solver.removeprefix("pyomo:"), interface)
