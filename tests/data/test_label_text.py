"""Labels that differ stay apart, and those that read alike are one."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

import pyomo_iop as iop

IDS = [2**60 + 1, 2**60 + 2, None]
MILLS = ["Zürich mill", "Zürich\u00a0mill", "Zu\u0308rich mill ", "Zürich  mill\u200b"]
MILLS += ["zürich mill"]


def labels(table):
    return iop.Observations.from_frame(table, None, "y", by="g").labels.tolist()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("source", ["dict", "records", "arrow", "parquet"])
def test_long_numbers_beside_a_null(source, tmp_path):
    table = {"g": IDS, "y": [1, 2, 3]}
    if source == "records":
        table = [{"g": label, "y": 1} for label in IDS]
    elif source != "dict":
        table = pytest.importorskip("pyarrow").table(table)
    if source == "parquet":
        pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "log")
        found = iop.read_observations(tmp_path / "log", None, "y", by="g").labels.tolist()
    else:
        found = labels(table)
    assert found == ["1152921504606846977", "1152921504606846978"]


def test_long_numbers_that_are_floats_already():
    with pytest.warns(iop.IOPWarning, match="held as floats"):
        labels(pd.DataFrame({"g": IDS[:2], "y": 1}, dtype=float))


@pytest.mark.parametrize("zone", [ZoneInfo("Europe/Berlin"), None])
def test_the_hour_that_repeats(zone):
    hours = [datetime(2024, 10, 27, 2, tzinfo=zone, fold=fold) for fold in (0, 1, 1)]
    frame = pd.DataFrame({"g": pd.Series(hours, dtype=object), "u": 0.5, "y": 0.5})
    first, second, third = labels(frame)
    assert first != second == third
    assert iop.estimate_groups(iop.synthetic.fop_b().problem, _fop(frame), "g").n.tolist() == [1, 2]


def _fop(frame):
    return iop.Observations.from_frame(frame, "u", "y")


def test_text_that_reads_alike(tmp_path):
    frame = pd.DataFrame({"g": MILLS, "u": 0.5, "y": 0.5})
    frame.to_csv(tmp_path / "log.csv", index=False)
    expected = ["Zürich mill"] * 4 + ["zürich mill"]
    assert labels(frame) == labels(frame.astype({"g": "category"})) == expected
    assert iop.read_observations(tmp_path / "log.csv", "u", "y", by="g").labels.tolist() == expected
    table = iop.estimate_groups(iop.synthetic.fop_b().problem, _fop(frame), MILLS)
    assert table["n"].to_dict() == {"Zürich mill": 4, "zürich mill": 1}


def test_a_number_is_its_digits():
    assert labels({"g": [7.0, "7", "x", "007"], "y": [1] * 4}) == ["7", "7", "x", "007"]
