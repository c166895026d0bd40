import csv

import numpy as np
import pandas as pd
import pytest

from pyomo_iop.data import read_columns, write_csv


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_floats_come_back_bit_for_bit(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 300, size=2000)
    values[:3] = 5e-324, np.nan, 0.1 + 0.2
    write_csv(pd.DataFrame({"-x[1,2]": values}), tmp_path / "x.csv")
    np.testing.assert_array_equal(read_columns(tmp_path / "x.csv", "-x[1,2]").values[:, 0], values)
    assert [path.name for path in tmp_path.iterdir()] == ["x.csv"]


@pytest.mark.parametrize("text", ["=1+1", "+a", "-1", "@é", "\tx", "\r=x", " =x"])
def test_text_stays_text_and_numbers_stay_numbers(tmp_path, text):
    frame = pd.DataFrame({text: [text, -2], "x": [-1.5, None]}, pd.Index([text, -3], name=text))
    write_csv(frame, tmp_path / "x.csv")
    safe = "'" + text
    assert cells(tmp_path / "x.csv") == [[safe, safe, "x"], [safe, safe, "-1.5"], ["-3", "-2", ""]]


def test_a_failed_write_keeps_the_old_file(tmp_path):
    class Unprintable:
        def __str__(self):
            raise RuntimeError

    path = tmp_path / "x.csv"
    write_csv(pd.DataFrame({"x": [1]}), path)
    with pytest.raises(RuntimeError):
        write_csv(pd.DataFrame({"x": [2, Unprintable()]}), path)
    assert cells(path) == [["x"], ["1"]] and list(tmp_path.iterdir()) == [path]
