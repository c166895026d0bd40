"""Forward solves: the batch engine against a loop. Set-up is left out on both sides."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

import pyomo_iop as iop
from bench import loops
from bench.measure import Rows, figure, installed, require_close, seconds, timed
from pyomo_iop import synthetic
from pyomo_iop.synthetic import structured


def _row(case: str, ours: float, name: str, theirs: float) -> list[str]:
    return [case, seconds(ours), name, seconds(theirs), figure(theirs / ours)]


def _batch(instance: synthetic.Instance) -> tuple[float, iop.ForwardSolution]:
    time, solution = timed(partial(instance.problem.solve, instance.data.u, instance.theta), 5)
    return time / instance.data.n, solution


def _coupled() -> Rows:
    instance = synthetic.coupled_qp(10_000)
    ours, solution = _batch(instance)
    loop = loops.pyomo_loop(structured.coupled_qp_model(10, 20, 10, 0))
    theirs, x = timed(partial(loop, instance.data.u[:200], instance.theta), 3)
    require_close(solution.x[:200], x, 1e-4, "coupled QP")
    yield _row("Coupled QP, 10 decisions, 20 rows", ours, "Pyomo, persistent HiGHS", theirs / 200)


def _fop_f(p: int) -> Rows:
    instance = synthetic.fop_f(2000, p=p)
    ours, solution = _batch(instance)
    x, u = ca.SX.sym("x", p), ca.SX.sym("u", 2 * p)
    capacity = ca.sum1(ca.exp(x + u[:p]) - u[p:]) / p
    loop = loops.ipopt_loop(x, u, -ca.dot(u[:p], ca.log(x)), capacity, 0)
    theirs, points = timed(partial(loop, instance.data.u[:100]), 3)
    require_close(solution.x[:100], points, 1e-5, "FOP-F")
    yield _row(f"FOP-F, p = {p}", ours, "Ipopt", theirs / 100)


def _sparse(case: str, instance: synthetic.Instance, model: object) -> Rows:
    ours, solution = _batch(instance)
    data, times = loops.Matrices.of(model, instance.data.u[:60], instance.theta), {}
    peers = {"HiGHS": loops.highs_loop, "OSQP": loops.osqp_loop, "PIQP": loops.piqp_loop}
    for name, make in peers.items():
        if name == "HiGHS" or installed(name.lower()):
            times[name], x = timed(partial(make(data), data.q), 3)
            require_close(data.values(solution.x[:60]), data.values(x), 1e-3, f"{case}, {name}")
    best = min(times, key=times.__getitem__)
    name = f"{best}, the best of {', '.join(times)}"
    yield _row(f"{case}, {solution.x.shape[1]} decisions", ours, name, times[best] / 60)


def _enumeration() -> Rows:
    problem, data, _ = synthetic.fop_b(1000)
    grid, u, y = np.linspace(0, 2, 201)[:, None], data.u.ravel(), data.y.ravel()
    theirs, risks = timed(lambda: ((np.clip((grid + u) / 2, 0, 1) - y) ** 2).mean(axis=1), 51)
    ours, fit = timed(lambda: iop.estimate(problem, data, "enumeration", delta=0.01), 21)
    require_close(fit.surface["risk"], risks, 1e-12, "enumeration")
    yield _row("Enumeration of FOP-B, n = 1000, all 201 points", ours, "NumPy closed form", theirs)


def rows() -> Rows:
    yield ["Forward problem", "Ours, a solve", "Loop", "Its time", "Ratio"]
    yield from _coupled()
    yield from _fop_f(10)
    yield from _fop_f(100)
    yield from _sparse("Storage QP", synthetic.storage(1000), structured.storage_model(96))
    yield from _sparse(
        "Network LP", synthetic.network_flow(1000), structured.network_flow_model(10, 0)
    )
    yield from _enumeration()
