"""Ipopt with exact sparse derivatives from CasADi: through cyipopt, or else CasADi's own copy."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import casadi as ca
import numpy as np

from pyomo_iop._interrupts import interrupts_passed_on
from pyomo_iop._optional import BrokenInstall, require
from pyomo_iop._streams import silenced
from pyomo_iop._warn import warn
from pyomo_iop.algebra import Array
from pyomo_iop.algebra.ipopt import BASIC_OPTIONS, EmbeddedIpopt
from pyomo_iop.algebra.kernel import Mapped
from pyomo_iop.algebra.tape import column
from pyomo_iop.algebra.translate import Translator
from pyomo_iop.errors import NotInstalledError, OptionError
from pyomo_iop.solvers.adapter import CONTINUOUS, Solver
from pyomo_iop.solvers.base import Parts, Report, Settings, bad_option

_ENDINGS = {
    "optimal": (0, 1, "Solve_Succeeded", "Solved_To_Acceptable_Level"),
    "infeasible": (2, "Infeasible_Problem_Detected"),
    "unbounded": (4, "Diverging_Iterates"),
    "limit": (5, -1, -4, -5, "User_Requested_Stop", "Maximum_Iterations_Exceeded")
    + ("Maximum_CpuTime_Exceeded", "Maximum_WallTime_Exceeded"),
}
_OPTIONS = {**BASIC_OPTIONS, "tol": 1e-8, "max_iter": 1000}
_WARM = {
    "warm_start_init_point": "yes",
    **{f"warm_start_{name}": 1e-12 for name in ("bound_push", "bound_frac", "mult_bound_push")},
    **{f"warm_start_{name}": 1e-12 for name in ("slack_bound_push", "slack_bound_frac")},
}
# What Ipopt prints of a bad option: a line, and then the option's description.
_COMPLAINT = re.compile(
    rb"(Setting: .* is not a valid setting|Tried to set Option).*\n"
    rb"(\n### .*\n((Category|Description|Valid Settings|Default):.*\n|.* <=? .*\n|\t.*\n)*)?"
)


@contextmanager
def _quiet(settings: Settings) -> Iterator[None]:
    """Ipopt prints what is wrong with a user's option, whatever its ``print_level``.

    CasADi's copy prints through Python. If nothing is wrong, what was caught is another thread's.
    """
    if settings.verbose or not settings.options:
        yield
        return
    with silenced(_COMPLAINT), redirect_stdout(io.StringIO()) as caught:
        yield
    print(caught.getvalue(), end="")


def _cyipopt() -> Any:
    return require(
        "cyipopt",
        "the solver 'cyipopt' is not installed. It is the extra 'ipopt'; solver='ipopt' works "
        "without it.",
    )


def has_cyipopt(explain: bool = False) -> bool:
    try:
        _cyipopt()
    except NotInstalledError as error:
        if explain and isinstance(error, BrokenInstall):
            warn(f"Using CasADi's Ipopt, since {error}")
        return False
    return True


def _typed(name: str, value: Any) -> Any:
    """cyipopt takes only Python's own types, and no integer for a real option."""
    value = value.item() if isinstance(value, np.generic) else value
    real = name.endswith(("tol", "_time", "_factor", "mu_init", "_push", "_frac"))
    return float(value) if real and type(value) is int else value


class _Callbacks:
    """The problem as cyipopt asks for it."""

    def __init__(self, functions: dict[str, ca.Function], settings: Settings) -> None:
        self._calls = {name: Mapped(function) for name, function in functions.items()}
        self._functions, self._clock = functions, settings.clock

    def _call(self, name: str, x: Array, *others: Any) -> Array:
        arguments = [np.asarray(argument).reshape(1, -1) for argument in (x, (), *others)]
        return self._calls[name](arguments, 1)[-1][0]

    def objective(self, x: Array) -> float:
        return self._call("f", x)[0]

    def gradient(self, x: Array) -> Array:
        return self._call("grad_f", x)

    def constraints(self, x: Array) -> Array:
        return self._call("g", x)

    def jacobian(self, x: Array) -> Array:
        return self._call("jac_g", x)

    def hessian(self, x: Array, multipliers: Array, factor: float) -> Array:
        return self._call("hess_lag", x, factor, multipliers)

    def jacobianstructure(self) -> list[Array]:
        return [
            np.array(i, dtype=int) for i in self._functions["jac_g"].sparsity_out(1).get_triplet()
        ]

    def hessianstructure(self) -> list[Array]:
        upper = self._functions["hess_lag"].sparsity_out(0).get_triplet()
        return [np.array(index, dtype=int) for index in reversed(upper)]

    def intermediate(self, *_: Any) -> bool:
        return not self._clock.expired()


class Ipopt:
    """One model, differentiated once. Its bounds and its start are read again at each solve."""

    def __init__(self, parts: Parts, settings: Settings, embedded: bool) -> None:
        self._parts = parts
        self._settings, self._embedded = settings, embedded
        x, none = ca.SX.sym("x", len(parts.variables)), ca.SX(0, 1)
        translate = Translator(dict(zip(map(id, parts.variables), ca.vertsplit(x), strict=True)))
        f = parts.sign * settings.weight * translate(parts.objective.expr, parts.objective)
        g = column([translate(row.body, row) for row in parts.constraints])
        factor, multipliers = ca.SX.sym("factor"), ca.SX.sym("multiplier", g.numel())
        hessian = ca.triu(ca.hessian(factor * f + ca.dot(multipliers, g), x)[0])
        outputs = {
            "f": [ca.densify(f)],
            "g": [g],
            "grad_f": [f, ca.densify(ca.gradient(f, x))],
            "jac_g": [g, ca.jacobian(g, x)],
        }
        self._functions = {name: ca.Function(name, [x, none], out) for name, out in outputs.items()}
        self._functions["hess_lag"] = ca.Function(
            "hess_lag", [x, none, factor, multipliers], [hessian]
        )
        self._problem = ca.Function("nlp", [x, none], [f, g], ["x", "p"], ["f", "g"])
        self._duals: tuple[Array, Array] | None = None

    def solve(self, warm: bool = False, **tuning: Any) -> Report:
        """Solve from the variables' values and, if ``warm``, from the last solve's multipliers."""
        parts, settings = self._parts, self._settings
        duals = self._duals if warm else None
        options = {**_OPTIONS, "print_level": 5 if settings.verbose else 0}
        options.update({**(_WARM if duals else {}), **tuning, **settings.options})
        options = {name: _typed(name, value) for name, value in options.items()}
        limits = [
            np.nan_to_num(np.array([getattr(item, side) for item in items], float), nan=absent)
            for items in (parts.variables, parts.constraints)
            for side, absent in (("lb", -np.inf), ("ub", np.inf))
        ]
        start = np.array([var.value or 0.0 for var in parts.variables], dtype=float)
        run = self._casadi if self._embedded else self._cyipopt
        with interrupts_passed_on():
            x, self._duals, code, message = run(start, limits, duals, options)
        ending = next((name for name, codes in _ENDINGS.items() if code in codes), "failed")
        usable = bool(np.isfinite(x).all())
        if usable:
            parts.load(x)
        return Report(
            "ipopt (casadi)" if self._embedded else "ipopt (cyipopt)", ending, usable, message
        )

    def _cyipopt(self, start: Array, limits: list[Array], duals: Any, options: dict) -> tuple:
        callbacks = _Callbacks(self._functions, self._settings)
        problem = _cyipopt().Problem(len(start), len(limits[2]), callbacks, *limits)
        for name, value in options.items():
            try:
                with _quiet(self._settings):
                    problem.add_option(name, value)
            except TypeError as error:
                raise bad_option("Ipopt", name, value) from error
        warm = (
            [] if duals is None else [duals[0], np.maximum(-duals[1], 0), np.maximum(duals[1], 0)]
        )
        x, info = problem.solve(start, *warm)
        duals = info["mult_g"], info["mult_x_U"] - info["mult_x_L"]
        return x, duals, info["status"], info["status_msg"].decode().split(".")[0]

    def _casadi(self, start: Array, limits: list[Array], duals: Any, options: dict) -> tuple:
        setup = {name: self._functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
        stop = self._settings.clock.expired
        arguments = dict(zip(("lbx", "ubx", "lbg", "ubg"), limits, strict=True), x0=start)
        if duals is not None:
            arguments.update(lam_g0=duals[0], lam_x0=duals[1])
        try:
            with _quiet(self._settings):
                solver = EmbeddedIpopt(self._problem, options, stop, **setup)
            found, code = solver(**arguments)
        except RuntimeError as error:
            if "option" not in str(error).lower():
                raise
            raise OptionError(
                f"Ipopt refuses solver_options: {str(error).splitlines()[-1]}"
            ) from error
        x, *duals = (found[name].ravel() for name in ("x", "lam_g", "lam_x"))
        return x, tuple(duals), code, code.replace("_", " ")


class IpoptLibrary(Solver):
    """Has no option for the time limit: a callback watches the clock at every iteration."""

    title, classes, start = "Ipopt", CONTINUOUS, "x0"

    def __init__(self, name: str) -> None:
        super().__init__(name)
        if name == "cyipopt":
            _cyipopt()
        self._embedded = name == "casadi" or not has_cyipopt(explain=True)
        self.ipopt = self._load

    def _load(self, m: Any, settings: Settings) -> Ipopt:
        self.check(parts := Parts(m))
        return Ipopt(parts, settings, self._embedded)

    def run(self, m: Any, parts: Parts, settings: Settings) -> Report:
        return Ipopt(parts, settings, self._embedded).solve()
