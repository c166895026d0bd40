"""Whole fits against other tools. Each side's time includes reading or compiling its model."""

from __future__ import annotations

import contextlib
import importlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize, minimize_scalar

import pyomo_iop as iop
from bench import loops
from bench.measure import Rows, figure, installed, seconds, timed
from pyomo_iop import synthetic
from pyomo_iop.synthetic import paper, structured

_SAME = 1e-4  # L-BFGS is stopped once its risk is this near to ours, relatively
_MOST_EVALUATIONS = 30
LAYERS = ("cvxpy", "jax", "cvxpylayers")


class _Reached(Exception):
    """Ends a search."""


def lbfgs(both: Callable[[Any], Any], size: int, box: tuple[float, float], goal: float) -> Any:
    seen = []

    def watched(theta: np.ndarray) -> Any:
        value, gradient = both(theta)
        seen.append((float(value), theta.tolist()))
        if value <= goal * (1 + _SAME) or len(seen) == _MOST_EVALUATIONS:
            raise _Reached
        return value, gradient

    with contextlib.suppress(_Reached):
        start = np.full(size, np.mean(box))
        minimize(watched, start, jac=True, method="L-BFGS-B", bounds=[box] * size)
    return min(seen)[1]


def _box_program(cp: Any, x: Any, push: Any) -> tuple[Any, list[Any]]:
    return cp.Minimize(cp.sum_squares(x) - push @ x), [x >= 0, x <= 1]


def _coupled_program(data: loops.Matrices, cp: Any, x: Any, push: Any) -> tuple[Any, list[Any]]:
    square = cp.sum_squares(np.linalg.cholesky(data.P.toarray()).T @ x)
    return cp.Minimize(square / 2 - push @ x), [data.A @ x <= data.upper]


def _layers(program: Any, box: tuple[float, float], data: iop.Observations, goal: float) -> Any:
    cp, jax, layers = map(importlib.import_module, ("cvxpy", "jax", "cvxpylayers.jax"))
    jax.config.update("jax_enable_x64", True)
    x, push = cp.Variable(data.y.shape[1]), cp.Parameter(data.y.shape[1])
    layer = layers.CvxpyLayer(cp.Problem(*program(cp, x, push)), parameters=[push], variables=[x])
    both = jax.value_and_grad(lambda t: ((layer(t + data.u)[0] - data.y) ** 2).sum() / data.n)
    return lbfgs(
        lambda theta: tuple(map(np.asarray, both(jax.numpy.asarray(theta)))), x.size, box, goal
    )


def _closed_form(data: iop.Observations, goal: float) -> np.ndarray:
    def both(theta: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.clip((theta + data.u) / 2, 0, 1)
        return ((x - data.y) ** 2).sum() / data.n, ((x - data.y) * ((x > 0) & (x < 1))).mean(axis=0)

    return lbfgs(both, data.y.shape[1], (0, 2), goal)


def _blvpy(data: iop.Observations, _: float) -> Any:
    cp, bp = map(importlib.import_module, ("cvxpy", "blvpy"))
    theta, x = cp.Variable(bounds=[0, 2]), cp.Variable(data.n)
    lower = bp.LowerProblem(*_box_program(cp, x, theta + data.u.ravel()), parameters=[theta])
    bp.BilevelProblem(cp.Minimize(cp.sum_squares(x - data.y.ravel()) / data.n), lower).solve(
        verbose=False
    )
    return theta.value


def _brent(solve: Callable[[float], Any], data: iop.Observations) -> float:
    return minimize_scalar(lambda t: np.mean((solve(t) - data.y) ** 2), bounds=(0, 2)).x


def _cvxpy_loop(data: iop.Observations, _: float) -> float:
    cp = importlib.import_module("cvxpy")
    x, push = cp.Variable(1), cp.Parameter(1)
    problem = cp.Problem(*_box_program(cp, x, push))

    def one(value: np.ndarray) -> Any:
        push.value = value
        problem.solve()
        return x.value.copy()

    return _brent(lambda theta: np.array([one(theta + u) for u in data.u]), data)


def _pyomo_loop(data: iop.Observations, _: float) -> float:
    return _brent(partial(loops.pyomo_loop(paper.paper_model("B")), data.u), data)


def _default_fit(build: Callable[[], Any], data: iop.Observations) -> iop.Fit:
    m = build()
    return iop.estimate(iop.ForwardProblem(m, [m.u], [m.theta]), data)


def case(title: str, build: Callable[[], Any], instance: synthetic.Instance, peers: dict) -> Rows:
    ours, fit = timed(partial(_default_fit, build, instance.data), 5)
    yield [title, f"pyomo_iop ({fit.status})", seconds(ours), f"{fit.risk:.6f}", "1"]
    for name, (modules, run) in peers.items():
        if not installed(*modules):
            yield ["", name, "not installed", "", ""]
            continue
        for module in modules:
            importlib.import_module(module)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs, theta = timed(partial(run, instance.data, fit.risk))
        risk = iop.risk(instance.problem, instance.data, theta)
        yield ["", name, seconds(theirs), f"{risk:.6f}", figure(theirs / ours)]


def rows() -> Rows:
    yield ["Problem", "Tool", "Time", "Risk reached", "Time ÷ ours"]
    closed = {"NumPy closed form, L-BFGS": ((), _closed_form)}
    peers: dict[str, Any] = {
        "cvxpylayers, L-BFGS": (LAYERS, partial(_layers, _box_program, (0, 2)))
    }
    build = partial(paper.paper_model, "D", 10)
    yield from case("FOP-D, p = 10, n = 1000", build, synthetic.fop_d(1000), peers | closed)

    build = partial(structured.coupled_qp_model, 10, 20, 10, 0)
    program = partial(_coupled_program, loops.Matrices.of(build(), np.zeros((1, 10)), np.zeros(10)))
    peers = {"cvxpylayers, L-BFGS": (LAYERS, partial(_layers, program, (-1, 1)))}
    yield from case("Coupled QP, p = 10, n = 1000", build, synthetic.coupled_qp(1000), peers)

    peers = {"BLVPY": (("cvxpy", "blvpy"), _blvpy), "CVXPY loop, Brent": (("cvxpy",), _cvxpy_loop)}
    peers["Pyomo loop, Brent"] = (), _pyomo_loop
    build = partial(paper.paper_model, "B")
    yield from case("FOP-B, n = 100", build, synthetic.fop_b(100), peers | closed)
