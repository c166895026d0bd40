"""Each node's quadratic form lies below the loss all over its simplex."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import read

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.branching import cache, compliance
from pyomo_iop.branching.quadratic import Quadratic
from pyomo_iop.branching.simplices import Node, bisect, whole
from pyomo_iop.forward.problem import model_of
from pyomo_iop.objectives.options import read_objective

KINDS = ["costs", "sides", "equality", "matrices of u", "repeated rows", "hidden LP part", "gaps"]


def random_qp(kind, rng, p, n):
    """Four decisions and five rows, of which a few bind. The origin is feasible."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-1, 2))
    m.u = pyo.Param(range(4), mutable=True, initialize=0)
    m.theta = pyo.Var(range(p), bounds=(-1, 1))
    x, u, theta = (np.array(list(part.values())) for part in (m.x, m.u, m.theta))
    root, A, b = rng.normal(size=(4, 4)), rng.normal(size=(5, 4)), rng.uniform(0.6, 1, 5)
    cost = x @ (0.1 * np.eye(4) + root @ root.T / 8) @ x + (u + rng.normal(size=(4, p)) @ theta) @ x
    left = A @ x
    if kind in ("sides", "gaps"):
        left += rng.uniform(-0.5, 0.5, (5, p)) / p @ theta
    if kind == "equality":
        m.total = pyo.Constraint(expr=sum(x) == 0.1 * theta[0])
    if kind == "matrices of u":
        cost, left = cost + u[0] ** 2 * x[1] ** 2, left + u[1] * x[2]
    if kind == "repeated rows":
        left[3:], b[3:] = [2 * left[0], left[1] + left[2]], [2 * b[0], b[1] + b[2]]
    if kind == "hidden LP part":
        m.spare = pyo.Var(bounds=(0, 0.5))
        cost, left = cost + 0.3 * m.spare, left - np.array([1, 1, 0, 0, 0]) * m.spare
    m.row = pyo.Constraint(range(5), rule=lambda _, j: left[j] <= b[j])
    m.cost = pyo.Objective(expr=cost)
    problem, inputs = iop.ForwardProblem(m, [m.u], [m.theta], [m.x]), 2 * rng.normal(size=(n, 4))
    y = rng.normal(size=(n, 4)) * rng.choice([0.02, 1])
    y += problem.solve(inputs, np.zeros(p)).x[:, :4]
    if kind == "gaps":
        y[0, 1] = np.nan
    return problem, iop.Observations(inputs, y, rng.uniform(0.5, 2, n))


def mean_losses(problem, data, thetas, scale):
    errors = np.array([problem.solve(data.u, theta).x[:, :4] for theta in thetas]) - data.y
    return np.nansum((errors / scale) ** 2, axis=2) @ data.weights / data.weights.sum()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("p", [1, 2, 3])
def test_every_form_is_below_the_loss(kind, p, monkeypatch):
    """With two rows, the slack in one row's bound cannot hide much of an error in another's."""
    rng = np.random.default_rng([KINDS.index(kind), p])
    problem, data = random_qp(kind, rng, p, n=2)
    model, scale = model_of(problem), np.exp(rng.normal(size=4))
    bounder = Quadratic(model, data, read_objective(model, data, {"scale": scale}))
    monkeypatch.setattr(bounder, "bound_by_forms", lambda *lists: list(zip(*lists, strict=True)))
    splits = [whole(Node(rng.uniform(-1, 1, (p + 1, p)), np.arange(2))) for _ in range(6)]
    thetas, bounds = [], []
    while splits and len(bounds) < 40:
        with np.errstate(all="ignore"):
            children, splits = bounder.refine(splits[:4]), splits[4:]
        for node, form in children:
            weights = rng.dirichlet(np.full(p + 1, 0.6), 40)
            thetas += list(weights @ node.vertices)
            bounds.append(np.einsum("ai,ij,aj->a", weights, form, weights))
            splits += [bisect(node, node.edge)] if node.edge else []
    losses = bounder.risk(np.array(thetas)).value
    assert (np.concatenate(bounds) <= losses + 1e-9).all()
    assert losses[-2:] == pytest.approx(mean_losses(problem, data, thetas[-2:], scale))


@pytest.mark.parametrize("kind", KINDS)
def test_a_proof_with_scale_and_ridge_holds_on_a_dense_scan(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    options = {"scale": np.exp(rng.normal(size=4)), "ridge": rng.uniform(0, 0.2, 2)}
    problem, data = random_qp(kind, rng, p=2, n=6)
    scan = iop.estimate(problem, data, "enumeration", delta=0.04, **options)
    fit = iop.estimate(problem, data, "branch_and_bound", start=[1, -1], **options)
    assert fit.status == "global"
    assert fit.lower_bound <= scan.objective and fit.objective <= scan.objective * (1 + 1e-4)


def test_adjoints_save_nodes_and_a_small_cache_changes_nothing(monkeypatch):
    problem, data, _ = synthetic.coupled_qp(30, decisions=6, rows=10, p=2)
    usual = iop.estimate(problem, data, "branch_and_bound")
    monkeypatch.setattr(cache, "_MOST_FLOATS", 2000)
    forgetful = iop.estimate(problem, data, "branch_and_bound")
    monkeypatch.setattr(compliance, "_MOST_FLOATS", 0)
    plain = iop.estimate(problem, data, "branch_and_bound")
    assert forgetful.lower_bound == pytest.approx(usual.lower_bound, rel=1e-9)
    assert (plain.status, plain.risk) == ("global", pytest.approx(usual.risk, rel=1e-4))
    assert usual.details["nodes"] < 0.7 * plain.details["nodes"]


def test_a_proof_does_not_depend_on_units():
    rng = np.random.default_rng(0)
    u, y, fits = rng.normal(size=(8, 3)), rng.normal(size=(8, 3)), []
    for units in (np.ones(3), np.array([1e-9, 1, 1e9])):
        m = pyo.ConcreteModel()
        m.x, m.theta = pyo.Var(range(3)), pyo.Var(range(2), bounds=(-1, 1))
        m.u = pyo.Param(range(3), mutable=True, initialize=0)
        x = [m.x[k] / units[k] for k in m.x]
        own = sum((x[k] - m.u[k] - m.theta[k % 2]) ** 2 for k in m.x)
        m.cost = pyo.Objective(expr=own + x[0] * x[2])
        m.row = pyo.Constraint(range(3), rule=lambda _, k, x=x: x[k] + x[k - 1] <= 0.5)
        data = iop.Observations(u, y * units)
        fits.append(iop.estimate(read(m), data, "branch_and_bound", scale=units))
    assert [fit.status for fit in fits] == ["global", "global"]
    assert fits[1].objective == pytest.approx(fits[0].objective, rel=1e-6)
    assert fits[1].lower_bound == pytest.approx(fits[0].lower_bound, rel=2e-4)
