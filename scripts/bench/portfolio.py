"""A simulated investor who weighs returns against their standard deviation and trading fees."""

from __future__ import annotations

import importlib
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_iop as iop
from bench.measure import Rows
from bench.peers import LAYERS, case, lbfgs
from pyomo_iop.synthetic import Instance

_ASSETS, _ROWS, _NOISE = 10, 1000, 0.02
_TRUTH, _BOX = np.array([0.8, 0.15]), (0.01, 2)  # the price of risk, and the fee
_LOADINGS = np.random.default_rng(0).normal(0, 0.5, (_ASSETS, 3))
_COVARIANCE = _LOADINGS @ _LOADINGS.T + np.eye(_ASSETS)


def _model() -> Any:
    m, assets = pyo.ConcreteModel(), range(_ASSETS)
    m.u = pyo.Param(range(2), assets, mutable=True, initialize=0)  # returns, then holdings
    m.theta = pyo.Var(["risk", "fee"], bounds=_BOX)
    m.x = pyo.Var(assets, bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    variance = sum(_COVARIANCE[i, j] * m.x[i] * m.x[j] for i in assets for j in assets)
    net = sum(m.u[0, i] * m.x[i] - m.theta["fee"] * abs(m.x[i] - m.u[1, i]) for i in assets)
    m.gain = pyo.Objective(expr=net - m.theta["risk"] * pyo.sqrt(variance), sense=pyo.maximize)
    return m


def _instance() -> Instance:
    rng, m = np.random.default_rng(1), _model()
    problem = iop.ForwardProblem(m, [m.u], [m.theta])
    u = np.hstack([rng.normal(1, 0.3, (_ROWS, _ASSETS)), rng.dirichlet(np.ones(_ASSETS), _ROWS)])
    y = problem.solve(u, _TRUTH).x + rng.normal(0, _NOISE, (_ROWS, _ASSETS))
    return Instance(problem, iop.Observations(u, y), pd.Series(_TRUTH, problem.unknown_names))


def _layers(data: iop.Observations, goal: float) -> Any:
    cp, jax, layers = map(importlib.import_module, ("cvxpy", "jax", "cvxpylayers.jax"))
    jax.config.update("jax_enable_x64", True)
    x, trade, theta = cp.Variable(_ASSETS), cp.Variable(_ASSETS), cp.Parameter(2, nonneg=True)
    returns, held = cp.Parameter(_ASSETS), cp.Parameter(_ASSETS)
    deviation = cp.norm(np.linalg.cholesky(_COVARIANCE).T @ x)
    gain = cp.Maximize(returns @ x - theta[0] * deviation - theta[1] * cp.norm1(trade))
    problem = cp.Problem(gain, [cp.sum(x) == 1, x >= 0, trade == x - held])
    layer = layers.CvxpyLayer(problem, parameters=[returns, held, theta], variables=[x])
    solve = partial(layer, *map(jax.numpy.asarray, np.hsplit(data.u, 2)))
    both = jax.value_and_grad(lambda t: ((solve(t)[0] - data.y) ** 2).sum() / data.n)
    return lbfgs(lambda t: tuple(map(np.asarray, both(jax.numpy.asarray(t)))), 2, _BOX, goal)


def rows() -> Rows:
    yield ["Problem", "Tool", "Time", "Risk reached", "Time ÷ ours"]
    peers = {"cvxpylayers, L-BFGS": (LAYERS, _layers)}
    yield from case(f"Portfolio, {_ASSETS} assets, n = {_ROWS}", _model, _instance(), peers)
