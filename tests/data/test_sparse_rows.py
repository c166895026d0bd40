"""Sparse arrays and lists of what was chosen, against the same rows given dense."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import pyomo_iop as iop
from pyomo_iop import _memory
from pyomo_iop.algebra import storage
from pyomo_iop.data import packed
from pyomo_iop.inference import ranges
from pyomo_iop.search import budget

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_iop.IOPWarning")

SIDE, NODES = 5, 25
STREETS = [
    (a, b)
    for a, b in itertools.permutations(range(NODES), 2)
    if abs(a // SIDE - b // SIDE) + abs(a % SIDE - b % SIDE) == 1
]
MINUTES, LIGHTS = np.random.default_rng(0).uniform([1, 0], [2, 1], (len(STREETS), 2)).T


def streets(minutes=MINUTES, lights=LIGHTS):
    m = pyo.ConcreteModel()
    m.supply = pyo.Param(range(NODES), mutable=True, initialize=0, within=pyo.Integers)
    m.x, m.wait = pyo.Var(range(len(STREETS)), domain=pyo.Binary), pyo.Var(bounds=(0, 9))
    m.flow = pyo.ConstraintList()
    for v in m.supply:
        net = sum(((a == v) - (b == v)) * m.x[k] for k, (a, b) in enumerate(STREETS) if v in (a, b))
        m.flow.add(net == m.supply[v])
    m.cost = pyo.Objective(expr=sum((minutes[k] + m.wait * lights[k]) * m.x[k] for k in m.x))
    return iop.ForwardProblem(m, [m.supply], [m.wait])


def trips(n):
    rng, u, y = np.random.default_rng(1), np.zeros((n, NODES)), np.zeros((n, len(STREETS)))
    for supply, taken in zip(u, y, strict=True):
        first, last = rng.choice(NODES, 2, replace=False)
        supply[[first, last]], costs = (1, -1), np.zeros((NODES, NODES))
        costs[tuple(np.transpose(STREETS))] = (MINUTES + 2 * LIGHTS) * rng.lognormal(0, 0.2, 80)
        before = dijkstra(costs, indices=first, return_predecessors=True)[1]
        while last != first:
            taken[STREETS.index((before[last], last))], last = 1, before[last]
    return u, y


@pytest.fixture(scope="module")
def town():
    return streets(), *trips(80)


@pytest.fixture
def in_pieces(monkeypatch):
    """Eighty trips are then a large table, of two pieces and a part."""
    monkeypatch.setattr(storage, "PIECE_FLOATS", 3800)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix, sp.dok_array, sp.lil_array])
def test_sparse_rows_are_copied_checked_and_kept_sparse(kind):
    u, y = np.eye(4)[:, :3], np.array([[0, 2], [np.nan, np.nan], [0, 0], [np.nan, 5]])
    data = iop.Observations(kind(u), kind(y), kind(np.array([[1], [1], [0], [3]])))
    for some in (data, pickle.loads(pickle.dumps(data))):
        assert isinstance(some.u, sp.csr_array) and isinstance(some.y, sp.csr_array)
        np.testing.assert_array_equal(some.take([2, 0]).y.toarray(), y[[3, 0]])
    assert data.weights.tolist() == [1, 0, 3] and repr(data) == repr(
        iop.Observations(u, y, [1, 1, 0, 3])
    )
    for bad, message in ((np.inf, "be finite, got inf"), (np.nan, "be complete, got nan")):
        u[2, 1] = bad
        with pytest.raises(iop.DataError, match=f"u must {message} in row 2, column 1"):
            iop.Observations(kind(u), y)
    with pytest.raises(iop.DataError, match="real numbers"):
        iop.Observations(None, kind(1j * np.eye(2)))


@pytest.mark.parametrize("method", ["least_squares", "enumeration", "kka"])
def test_a_convex_fit_is_the_same_from_packed_rows(method, monkeypatch):
    problem, data, _ = iop.synthetic.fop_b(n=30, noise=0.1)
    expected = iop.estimate(problem, data, method)
    monkeypatch.setattr(storage, "PIECE_FLOATS", 25)
    monkeypatch.setattr(packed, "_MOST_FILLED", 1.0)
    fit = iop.estimate(
        problem, iop.Observations(sp.csr_array(data.u), sp.csr_array(data.y)), method
    )
    assert isinstance(fit._data, packed.Packed)
    assert fit.theta.tolist() == pytest.approx(expected.theta.tolist())
    assert fit.summary().splitlines()[1:] == expected.summary().splitlines()[1:]
    np.testing.assert_allclose(fit.predict(sp.csr_array(data.u)), expected.predict(data.u))


def test_the_default_fit_its_summary_and_its_file_never_unpack_the_rows(
    town, in_pieces, monkeypatch, tmp_path
):
    problem, u, y = town
    y, weights = y.copy(), np.arange(80) % 3
    y[1, np.argmax(y[1])], y[2, np.argmax(y[2])], y[4, 0] = 0, np.nan, y[4, 0] + 1e-12
    data = iop.Observations(sp.csr_array(u), sp.csr_array(y), weights)
    monkeypatch.setattr(budget, "affords_pools", lambda *_: False)  # as on many rows
    monkeypatch.setattr(ranges, "_QUICK_CHOICES", 0)
    monkeypatch.setattr(packed, "_LEAST_PIECES", 1)
    with monkeypatch.context() as patch:
        patch.delattr(packed.Packed, "_dense")
        fit = iop.estimate(problem, data)
        text, residuals = fit.summary(), fit.residuals()
        fit.save(tmp_path / "fit.json")
        assert iop.load_fit(tmp_path / "fit.json", problem, data).summary() == text
    assert isinstance(fit._data, packed.Packed) and fit.theta["wait"] == pytest.approx(2, abs=0.6)
    assert "1 are infeasible" in text and max(map(len, text.splitlines())) <= 100
    errors = y - fit.predict(data.u)
    np.testing.assert_allclose(residuals, errors, atol=1e-9)
    assert fit.risk == pytest.approx(np.average(np.nansum(errors**2, axis=1), weights=weights))

    monkeypatch.setattr(packed, "_MOST_FILLED", 0.0)  # so the same rows are held dense
    whole = iop.estimate(problem, data)
    assert not isinstance(whole._data, packed.Packed)
    assert whole.theta["wait"] == pytest.approx(fit.theta["wait"], rel=1e-9)
    for name in ("choices", "comparison", "constant_risk"):
        assert getattr(fit.diagnostics, name) == pytest.approx(getattr(whole.diagnostics, name))
    pd.testing.assert_frame_equal(fit.diagnostics.residuals, whole.diagnostics.residuals)


def test_cross_validation_and_an_unsolvable_row(town, in_pieces):
    problem, u, y = town
    sparse, dense = (iop.Observations(kind(u), kind(y)) for kind in (sp.csr_array, np.array))
    tables = [iop.cross_validate(problem, d, folds=2, delta=[9, 3]).table for d in (sparse, dense)]
    pd.testing.assert_frame_equal(*tables)
    lost = iop.Observations(
        sp.csr_array(u * np.where(np.arange(80) == 50, 9, 1)[:, None]), sparse.y
    )
    with pytest.raises(iop.SolverError, match="row 50 has no solution"):
        iop.estimate(problem, lost, "fenchel_young")


def test_a_table_that_lists_what_was_chosen_becomes_sparse_rows(town):
    problem, u, y = town
    (trip, node), (driver, street) = np.nonzero(u[:12]), np.nonzero(y[:12])
    ends = pd.DataFrame({"trip": trip, "node": node, "supply": u[trip, node]})
    table = pd.concat([ends, pd.DataFrame({"trip": driver, "street": street, "taken": 1})])

    def read(table):
        return iop.Observations.from_frame(table, "supply[node]", "taken[street]", row="trip")

    assert sp.issparse(read(table).y) and read(table).y.nnz == len(street)
    fit, expected = (
        iop.estimate(problem, data, "enumeration", delta=1)
        for data in (read(table), iop.Observations(u[:12], y[:12]))
    )
    pd.testing.assert_frame_equal(fit.surface, expected.surface)
    for new in (table, ends, read(table)):
        np.testing.assert_array_equal(fit.predict(new), expected.predict(u[:12]))
    with pytest.raises(iop.DataError, match=r"line for 'taken\[99\]', which the problem lacks"):
        iop.estimate(problem, read(table.replace({"street": {street[0]: 99}})))
    with pytest.raises(iop.DataError, match="has no value for 'street'"):
        read(table.replace({"street": {street[0]: np.nan}}))
    # With amounts, or with inputs that are no supplies, a cell with no line is only empty.
    assert not sp.issparse(read(table.replace({"taken": {1: 2}})).y)
    assert not sp.issparse(read(table.assign(supply=table["supply"].abs())).y)


def test_a_lack_of_memory_is_said_first_with_the_size(town, in_pieces, monkeypatch):
    problem, u, y = town
    data = iop.Observations(sp.csr_array(u), sp.csr_array(y))
    fit = iop.estimate(problem, data, "enumeration", delta=9)
    assert _memory.available() > 1e6
    monkeypatch.setattr(_memory, "available", lambda: 1e7)
    with pytest.raises(iop.DataError, match=r"predictions \(100,000 by 80\) .* 0.06 GB .* 0.01 GB"):
        fit.predict(sp.csr_array((100_000, NODES)))
    monkeypatch.setattr(_memory, "available", lambda: 0)
    monkeypatch.setattr(_memory, "_TRIFLE", 0)
    with pytest.raises(iop.DataError, match=r"rows of u \(80 by 25\) would need"):
        iop.estimate(problem, data, "suboptimality")
    with pytest.raises(iop.DataError, match="memory ran out.* 8.00 PiB"), _memory.explained():
        np.empty(2**50)


def test_the_nearest_of_many_tied_paths_needs_no_integer_program(town, monkeypatch):
    """With equal streets, the nearest shortest path shares the most streets with the trip."""
    _, u, y = town
    monkeypatch.delattr("pyomo_iop.forward.integer.route.Nearest")
    problem, least = streets(np.ones(80), np.ones(80)), []
    for supply, taken in zip(u[:20], y[:20], strict=True):
        costs = np.zeros((NODES, NODES))
        costs[tuple(np.transpose(STREETS))] = 100 + 1 - 2 * taken
        total = dijkstra(costs, indices=supply.argmax())[supply.argmin()]
        least.append(total - 100 * round(total / 100) + taken.sum())
    other = iop.Observations(u[:20], y[:20])
    assert iop.risk(problem, other, 1.0) == pytest.approx(np.mean(least))


def test_readings_that_happen_to_be_ones_keep_their_gaps():
    table = pd.DataFrame({"hour": [1, 1, 2], "plant": ["a", "b", "a"], "load": [5, 5, 3], "on": 1})
    data = iop.Observations.from_frame(table, "load", "on[plant]", row="hour")
    np.testing.assert_array_equal(data.y, [[1, 1], [1, np.nan]])


def test_agents_that_differ_are_fitted_from_sparse_rows():
    rng, who = np.random.default_rng(0), np.arange(12).repeat(3)
    u = rng.uniform(0, 1, (36, 1))
    y = (rng.normal(0.8, 0.2, (12, 1))[who] + u) / 2 + rng.normal(0, 0.05, u.shape)
    plain, other = (
        iop.estimate(iop.synthetic.fop_b().problem, data, random="theta", groups=who)
        for data in (iop.Observations(u, y), iop.Observations(sp.csr_array(u), sp.csr_array(y)))
    )
    assert other.agents.equals(plain.agents)
    assert (other.predict(sp.csr_array(u), who) == plain.predict(u, who)).all()
