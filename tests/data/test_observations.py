import pickle

import numpy as np
import pandas as pd
import pytest

from pyomo_iop.data import Observations
from pyomo_iop.errors import DataError, IOPWarning, OptionError

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


@pytest.mark.parametrize(
    "y",
    [
        [4, None, 6],
        np.array([4, NAN, 6], dtype=np.float32),
        np.ma.array([4, 99, 6], mask=[0, 1, 0]),
        pd.Series([4, None, 6], dtype="Int64"),
        pd.Series(["4", "", "6"]),
        pd.DataFrame({"x": [4, pd.NA, 6]}),
    ],
)
def test_every_container_gives_the_same_observations(y):
    data = Observations([1, 2, 3], y)
    assert data.u.tolist() == [[1], [3]] and data.y.tolist() == [[4], [6]]
    assert data.weights.tolist() == [1, 1] and data.rows.tolist() == [0, 2]
    assert data.dropped == {"no decision": 1} and len(data) == data.n == 2
    assert "dropped 1 row: 1 with no decision" in repr(data)


@pytest.mark.parametrize("u", [None, np.empty((2, 0))])
def test_no_inputs_and_unobserved_coordinates(u):
    data = Observations(u, [[1, NAN], [2, 3]])
    assert data.u.shape == (2, 0) and np.isnan(data.y[0, 1]) and not data.dropped


def test_arrays_are_read_only_copies_even_after_pickling():
    y = np.array([1.0, 2.0])
    data = Observations(None, y)
    y[0] = 9
    for copy in (data, pickle.loads(pickle.dumps(data)), data.take([0, 1])):
        assert copy.y.tolist() == [[1], [2]]
        assert not any(a.flags.writeable for a in (copy.u, copy.y, copy.weights, copy.rows))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, NAN], [1, 2]), "u must be complete, got nan in row 1, column 0"),
        (([1, 2], [[1, 2], [3, np.inf]]), "y must be finite, got inf in row 1, column 1"),
        (([1, 2], [1, "two"]), "got 'two' in row 1, column 0"),
        (([1, 2], [1, 2j]), "got 2j in row 1, column 0"),
        ((np.array(["2024-01-01"], dtype="M8[ns]"), [1]), "row 0, column 0; convert dates"),
        ((np.array([1], dtype="m8[ns]"), [1]), "convert dates"),
        ((pd.Series(pd.to_datetime(["2024-01-01"]), name="t"), [1]), "row 0, column 't'"),
        (([1, 2, 3], [1, 2]), "same number of rows, got 3 and 2"),
        (([[1, 2], [3]], [1, 2]), "got 2 in row 0 and 1 in row 1"),
        ((None, np.ones((2, 2, 2))), r"got shape \(2, 2, 2\)"),
        ((None, 3.0), "got a single float"),
        (([], []), "no rows"),
        (([1], [NAN]), "no rows are left"),
        ((None, [1, 2], [1, -1]), "weights must be non-negative, got -1 in row 1"),
        ((None, [1, 2], [1, NAN]), "weights must be complete"),
        ((None, [1, NAN], [0, 1]), "weights must not all be zero"),
        ((None, [1, 2], np.ones((2, 2))), "weights must be one column"),
        ((pd.Series([1, 2]), pd.Series([1, 2], index=[1, 0])), "different orders"),
    ],
)
def test_mistakes_are_located(arguments, message):
    with pytest.raises(DataError, match=message):
        Observations(*arguments)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "Price": [1, NAN, 3, 4, 5, 6],
            "bought": [1, 2, NAN, 4, 5, 6],
            "w": [2, 1, 1, NAN, 1, 3],
            "shop": [7, 7, 7, 7, NAN, 8],
        }
    )


def test_frames_drop_and_count_by_reason(frame):
    data = Observations.from_frame(frame, "price", "bought", weights="w", by="shop")
    assert data.rows.tolist() == [0, 5] and data.weights.tolist() == [2, 3]
    assert data.labels.tolist() == ["7", "8"]
    assert (data.input_names, data.decision_names) == (["Price"], ["bought"])
    reasons = ["no decision", "empty input 'Price'", "empty weight", "empty label"]
    assert data.dropped == dict.fromkeys(reasons, 1)


def test_frame_mistakes(frame):
    with pytest.raises(DataError, match="Did you mean 'bought'"):
        Observations.from_frame(frame, [], "bougth")
    with pytest.raises(OptionError, match="weights must name one column"):
        Observations.from_frame(frame, [], "bought", weights=[1, 2])


def test_take(frame):
    data = Observations.from_frame(frame, "Price", "bought", weights="w", by="shop")
    subset = data.take([1, 1, 0])
    assert subset.rows.tolist() == [5, 5, 0] and subset.labels.tolist() == ["8", "8", "7"]
    assert data.take(data.labels == "8").weights.tolist() == [3]
    with pytest.raises(DataError, match="pick from 2 rows"):
        data.take([2])


@pytest.mark.filterwarnings("error")
def test_more_than_a_few_lost_rows_are_a_warning():
    assert Observations(None, [NAN] * 3 + [1] * 97).n == 97
    with pytest.warns(IOPWarning, match="Dropped 4 of 100 rows: 4 with no decision.*write 0"):
        Observations(None, [NAN] * 4 + [1] * 96)
