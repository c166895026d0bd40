import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from agents import buyer, long_trips, purchases, read_trips, traveller
from models import ROOT, problem

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.workflows import groups as module


def line():
    return problem(lambda m: (m.x - m.theta * m.u) ** 2, lambda m: (-9, m.u + 9), (-5, 5))


def agents(count):
    """Interleaved rows of agents with their own slopes, and each one's regression slope."""
    rng = np.random.default_rng(0)
    u, labels = rng.uniform(0.5, 1, (4, count)), [f"agent {k}" for k in range(count)]
    y = u * np.linspace(-2, 2, count) + 0.1 * rng.normal(size=u.shape)
    slopes = pd.Series((u * y).sum(axis=0) / (u * u).sum(axis=0), labels)
    return iop.Observations(u.ravel(), y.ravel()), labels * 4, slopes


@pytest.mark.parametrize("count", [3, 450])
def test_each_agent_gets_its_own_fit(count):
    data, labels, slopes = agents(count)
    table = iop.estimate_groups(line(), data, labels)
    assert list(table.columns) == ["theta", "risk", "status", "n", "message"]
    assert table["theta"].to_dict() == pytest.approx(slopes.to_dict(), abs=1e-6)
    errors = (data.y - data.u * slopes[labels].to_numpy()[:, None]).reshape(4, -1)
    assert table["risk"].to_numpy() == pytest.approx((errors**2).mean(axis=0))


@pytest.mark.parametrize("count", [4, 30])
def test_one_failure_is_a_row(count):
    data, labels, slopes = agents(count)
    u, weights = data.u.copy(), np.ones(data.n)
    u[1], u[3::count], weights[2::count] = -100, 0, 0
    table = iop.estimate_groups(line(), iop.Observations(u, data.y, weights), labels)
    assert table["status"].iloc[1:3].tolist() == ["failed", "failed"]
    assert "infeasible" in table["message"].iloc[1]
    assert "Not identified" in table["message"].iloc[3]
    assert table["theta"].iloc[1:3].isna().all()
    assert table["theta"].iloc[0] == pytest.approx(slopes.iloc[0])


def test_any_method_and_an_lp():
    forward, data, _ = synthetic.fop_a(60, theta=0.2)
    table = iop.estimate_groups(forward, data, np.arange(60) % 3, "enumeration", delta=0.1)
    alone = iop.estimate(forward, data.take(slice(1, None, 3)), "enumeration", delta=0.1)
    assert table.loc[1, ["theta", "risk", "status"]].tolist() == [*alone.theta, alone.risk, "grid"]


def test_labels_may_cover_dropped_rows():
    data = iop.Observations([1, 1, 1], [0.5, None, 2])
    assert iop.estimate_groups(line(), data, list("abc"))["theta"].to_dict() == pytest.approx(
        {"a": 0.5, "c": 2}
    )
    with pytest.raises(iop.DataError, match="a label for each of the 2 rows, got 4"):
        iop.estimate_groups(line(), data, list("abcd"))


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    (data, labels, _), path, calls = agents(450), tmp_path / "run.jsonl", []
    whole, fit_block = iop.estimate_groups(line(), data, labels), module._fit_block

    def second_is_interrupted(*arguments):
        calls.append(min(arguments[2]))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return fit_block(*arguments)

    monkeypatch.setattr(module, "_fit_block", second_is_interrupted)
    with pytest.raises(KeyboardInterrupt):
        iop.estimate_groups(line(), data, labels, checkpoint=path, n_jobs=1)
    with path.open("a") as file:
        file.write('\n{"group": 200, "theta": [0.')
    for _ in range(2):
        assert iop.estimate_groups(line(), data, labels, checkpoint=path, n_jobs=1).equals(whole)
        assert calls == [0, 200, 200, 400]


def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    (data, labels, _), path = agents(2), tmp_path / "run.jsonl"
    iop.estimate_groups(line(), data, labels, checkpoint=path)
    before = path.read_bytes()
    for forward, rows, options, text in [
        (line(), iop.Observations(data.u, data.y + 1), {}, "different data"),
        (line(), data, {"seed": 1}, "different settings"),
        (synthetic.fop_b().problem, data, {}, "a different problem"),
    ]:
        with pytest.raises(iop.DataError, match=text):
            iop.estimate_groups(forward, rows, labels, checkpoint=path, **options)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(iop.DataError, match="is not a checkpoint"):
        iop.estimate_groups(line(), data, labels, checkpoint=path)
    assert path.read_text() == "my notes"


def test_a_checkpoint_of_format_1_opens(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "groups_format_1.jsonl", tmp_path)
    monkeypatch.setattr(module, "_fit_block", None)
    data = iop.Observations([1, 1, 2, -100], [1, 2, 1, 0])
    table = iop.estimate_groups(line(), data, list("aabc"), checkpoint=path)
    expected = np.array([[1.5, 0.25], [0.5, 0], [np.nan, np.nan]])
    assert table[["theta", "risk"]].to_numpy() == pytest.approx(expected, nan_ok=True)
    assert table["status"].tolist() == ["global", "global", "failed"]


OBJECTIVES = [
    {"ridge": 0.3, "scale": 0.5},
    {"lasso": {"theta": 0.5}},
    {"prior": {"theta": (1, 0.1)}, "scale": [0.2]},
    {"loss": "absolute"},
    {"loss": "huber", "threshold": 0.02},
    {"loss": "cauchy", "scale": "auto"},
]


@pytest.mark.parametrize("options", OBJECTIVES, ids=str)
def test_groups_and_checkpoints_carry_the_objective(options, tmp_path):
    (data, labels, slopes), forward, path = agents(13), line(), tmp_path / "run.jsonl"
    table = iop.estimate_groups(forward, data, labels, checkpoint=path, **options)
    for k in (0, 5, 12):
        alone = iop.estimate(forward, data.take(slice(k, None, 13)), **options)
        assert table.iloc[k, :2].tolist() == pytest.approx([*alone.theta, alone.risk], abs=1e-5)
    assert not np.allclose(table["theta"], slopes, atol=1e-3)
    assert iop.estimate_groups(forward, data, labels, checkpoint=path, **options).equals(table)
    with pytest.raises(iop.DataError, match=rf"different settings \({next(iter(options))}"):
        iop.estimate_groups(forward, data, labels, checkpoint=path)


@pytest.mark.filterwarnings("error::pyomo_iop.IOPWarning")
def test_an_lp_whose_checkpoint_minimised_the_risk_is_finished_so(tmp_path):
    (forward, data, _), path = synthetic.fop_a(20), tmp_path / "run.jsonl"
    whole = iop.estimate_groups(forward, data, np.arange(20) % 2, "least_squares", checkpoint=path)
    iop.estimate_groups(forward, data, np.arange(20) % 2, "least_squares", checkpoint=path)
    path.write_text("\n".join(path.read_text().splitlines()[:2]).replace("least_squares", "auto"))
    with pytest.warns(iop.IOPWarning, match="minimised the risk"):
        assert iop.estimate_groups(forward, data, np.arange(20) % 2, checkpoint=path).equals(whole)


@pytest.mark.parametrize("count", [2, 13])
def test_errors_are_those_of_each_group_alone(count, tmp_path):
    table, path = purchases(count, 6)[:-5], tmp_path / "groups.jsonl"
    found = iop.estimate_groups(buyer(), table, "who", errors=True, checkpoint=path, n_jobs=1)
    errors = found[["std_error[want]", "std_error[thrift]"]]
    alone = iop.estimate(buyer(), table[:6]).standard_errors()
    assert errors.iloc[0].tolist() == pytest.approx(alone.tolist())
    assert errors.iloc[-1].isna().all() and "No standard error" in found["message"].iloc[-1]
    assert iop.estimate_groups(buyer(), table, "who", errors=True, checkpoint=path).equals(found)
    with pytest.raises(iop.DataError, match="settings .errors"):
        iop.estimate_groups(buyer(), table, "who", checkpoint=path)


@pytest.mark.filterwarnings("error:.*holds fits")
def test_a_checkpoint_that_dropped_rows_with_absent_options_is_finished_so(tmp_path):
    """The release that dropped such rows wrote the file, with the last group still to do."""
    path = shutil.copy(ROOT / "tests" / "fixtures" / "groups_of_complete_rows.jsonl", tmp_path)
    stored = [json.loads(line)["theta"] for line in Path(path).read_text().splitlines()[1:]]
    table, options = long_trips(3, 20), {"method": "logit", "n_jobs": 1}
    with pytest.warns(iop.IOPWarning, match="only the 45 rows"):
        found = iop.estimate_groups(
            traveller(), read_trips(table), "who", checkpoint=path, **options
        )
    complete = table[table.groupby("trip").time.transform("size") == 3]
    right = iop.estimate_groups(traveller(), read_trips(complete), "who", **options)
    assert found.iloc[:2, :2].to_numpy().tolist() == stored and found["n"].tolist() == [15] * 3
    assert found.iloc[:, :2].to_numpy() == pytest.approx(right.iloc[:, :2].to_numpy())
    fresh = {"checkpoint": tmp_path / "fresh.jsonl", **options}
    assert iop.estimate_groups(traveller(), read_trips(table), "who", **fresh)["n"].sum() == 60
