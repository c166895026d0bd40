"""Packed files, Parquet, and the limits on their size."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pytest

import pyomo_iop as iop

TEXT = b"u,y\n1,2.5\n3,4.5\n"


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda text: zipped({"d/": "", "d/log.csv": text, "__MACOSX/._log": "", "README": ""}),
    "gzip in zip": lambda text: zipped({"log.csv.gz": gzip.compress(text)}),
}


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "log").write_bytes(content)
        return iop.read_columns(tmp_path / "log", ["u", "y"], **options).values.tolist()

    return call


@pytest.mark.parametrize("packer", PACKERS)
def test_the_limit_is_on_the_unpacked_size(read, packer):
    text = TEXT + b"3,4.5\n" * 1000
    assert read(PACKERS[packer](text), max_bytes=len(text))[:2] == [[1, 2.5], [3, 4.5]]
    with pytest.raises(iop.DataError, match="too large.*max_bytes="):
        read(PACKERS[packer](text), max_bytes=len(text) - 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(zipped({"a.csv": TEXT, "b.csv": TEXT}), "several.*a.csv, b.csv", id="two"),
        pytest.param(zipped({}), "holds none", id="none"),
        pytest.param(TEXT + b"1" * (2**24 + 1), "line 4 .* too long", id="long line"),
    ],
)
def test_unusable_containers(read, content, message):
    with pytest.raises(iop.DataError, match=message):
        read(content)


def test_parquet(read, tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"Y": [0.1 + 0.2, None], "g": ["007", "b"], "u": [1, 3]})
    frame.set_index("g").to_parquet(tmp_path / "log.parquet")
    data = iop.read_observations(tmp_path / "log.parquet", "u", "y", by="g")
    assert (data.u.tolist(), data.y.tolist(), list(data.labels)) == ([[1]], [[0.1 + 0.2]], ["007"])
    with pytest.raises(iop.DataError, match="not a readable Parquet"):
        read(frame.to_parquet()[:-20])
    with pytest.raises(iop.DataError, match="too large"):
        read(pd.DataFrame({"u": [0.0] * 50_000, "y": 1.0}).to_parquet(), max_bytes=100_000)


def test_parquet_with_an_index_that_counts(read, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    frame = pd.DataFrame({"y": [1.0, 2, 3]}, pd.RangeIndex(30, 0, -10, name="U"))
    assert read(frame.to_parquet()) == [[30, 1], [20, 2], [10, 3]]
    assert iop.read_columns(tmp_path / "log", "u")["u"].tolist() == [30, 20, 10]
    parquet.write_table(arrow.table(frame).slice(1), tmp_path / "cut")
    with pytest.raises(iop.DataError, match="no column 'u'"):
        iop.read_columns(tmp_path / "cut", "u")


def test_parquet_needs_pyarrow(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(iop.NotInstalledError, match="extra 'parquet'"):
        read(b"PAR1....PAR1")
