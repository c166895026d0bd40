import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_iop as iop

PLANTS = ["wind", "gas", "coal"]


@pytest.fixture(scope="module")
def problem():
    m = pyo.ConcreteModel()
    m.output, m.share = pyo.Var(PLANTS), pyo.Var(PLANTS)
    m.demand = pyo.Param(mutable=True, initialize=1)
    m.cost = pyo.Objective(expr=sum((m.output[k] - m.share[k] * m.demand) ** 2 for k in PLANTS))
    return iop.ForwardProblem(m, [m.demand], [m.share])


@pytest.fixture
def long():
    lines = [
        (hour, "ab"[hour % 2], plant, 10.0 + hour, share * (10 + hour))
        for hour in range(6)
        for plant, share in zip(PLANTS, [0.5, 0.3, 0.2], strict=True)
    ]
    table = pd.DataFrame(lines, columns=["hour", "zone", "plant", "demand", "mw"])
    return table.sample(frac=1, random_state=0).iloc[1:]


def read(table, **options):
    return iop.Observations.from_frame(table, "demand", "mw[plant]", row="hour", **options)


def test_it_is_pandas_pivot(long, tmp_path):
    wide = long.pivot(index="hour", columns="plant", values="mw").loc[long.hour.unique()]
    long.to_csv(tmp_path / "long.csv", index=False)
    text = (tmp_path / "long.csv").read_text()
    (tmp_path / "long.csv").write_text(text.replace("\n", "\n,,,-,-\n", 1))  # no units
    from_file = iop.read_observations(tmp_path / "long.csv", "demand", "mw[plant]", row="hour")
    for data in (read(long), from_file):
        assert data.decision_names == ["mw[coal]", "mw[gas]", "mw[wind]"]
        np.testing.assert_array_equal(data.y, wide)
        assert data.u.ravel().tolist() == (10 + wide.index).tolist()


def test_indices_meet_the_models(problem, long):
    assert iop.risk(problem, read(long), [0.5, 0.3, 0.2]) == pytest.approx(0, abs=1e-20)
    with pytest.raises(iop.DataError, match=r"no column 'output\[wind\]'"):
        iop.risk(problem, read(long.replace("wind", "solar")), [0.5, 0.3, 0.2])
    with pytest.raises(iop.DataError, match=r"no column 'output\[wind\]'"):
        iop.risk(problem, read(long[long.plant != "wind"]), [0.5, 0.3, 0.2])


def test_groups_by_column_by_line_or_by_observation(problem, long):
    zones = long.groupby("hour").zone.first()
    for groups in ("zone", long.zone.sort_index(), zones):
        table = iop.estimate_groups(problem, read(long), groups)
        assert table["n"].to_dict() == {"a": 3, "b": 3}
    with pytest.raises(iop.DataError, match="same in all lines"):
        iop.estimate_groups(problem, read(long), long.plant)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda df: pd.concat([df, df[:1]]), "duplicate of row 0"),
        (lambda df: df.assign(demand=df.mw), "'demand' must have one value for hour"),
        (lambda df: df.replace("gas", None), "no value for 'plant'"),
    ],
)
def test_mistakes_are_located(long, change, message):
    with pytest.raises(iop.DataError, match=message):
        read(change(long))


def test_predictions_are_one_for_each_observation(problem, long):
    fit = iop.estimate(problem, read(long))
    hours = long.hour.unique()
    assert fit.predict(long)[:, 0] == pytest.approx((10 + hours) / 2)
    assert fit.predict(long[["hour", "demand"]])[:, 0] == pytest.approx(long.demand / 2)
