"""A large file is scanned in blocks, and must read as a small one does."""

import numpy as np
import pandas as pd
import pytest

import pyomo_iop as iop

ROWS = 30_000


@pytest.fixture(scope="module")
def table():
    u, y = np.random.default_rng(0).normal(0, 100, (2, ROWS))
    y[500] = np.nan
    return pd.DataFrame({"id": [f"{k % 50:03}" for k in range(ROWS)], "u": u, "y": y})


@pytest.fixture(scope="module")
def lines(table):
    return table.to_csv(index=False).splitlines()


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_iop.data.files.threads._BYTES_A_THREAD", 2**18)
    monkeypatch.setattr("pyomo_iop.data.files.scanning._BLOCK", 10_007)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)

    def call(text):
        assert len(text) > 2**20
        (tmp_path / "log.csv").write_bytes(text.encode())
        return iop.read_observations(tmp_path / "log.csv", "u", "y", by="id")

    return call


@pytest.mark.parametrize(
    "change",
    [
        lambda lines: "\n".join(lines),
        lambda lines: "\r\n".join(["A title", *lines]).replace(",", ";").replace(".", ","),
        lambda lines: "\n".join([*lines[:900], "", "# a note", lines[0], *lines[900:], "End"]),
        lambda lines: "\n".join(f'{line},"a,\n""b"' for line in lines),
    ],
)
def test_every_digit_and_label_survives(read, table, lines, change):
    data, kept = read(change(lines)), table.dropna()
    assert (np.hstack([data.u, data.y]) == kept[["u", "y"]]).all(axis=None)
    assert data.labels.tolist() == kept["id"].tolist() and data.dropped == {"no decision": 1}


@pytest.mark.parametrize(
    ("line", "message"),
    [("7,1", "has 2 fields"), ("7,1,2,3", "has 4 fields"), ("Total,1,2", "totals row")]
    + [("7,1,x", "column 'y'"), ("7,1,inf", "column 'y'")],
)
def test_a_mistake_far_down_is_located(read, lines, line, message):
    with pytest.raises(iop.DataError, match=f"line 20001 .*{message}"):
        read("\n".join([*lines[:20_000], line, *lines[20_000:]]))
