"""The one way to start HiGHS, to give it a model, and to run it within the time that is left."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_iop._clock import check_time, time_left
from pyomo_iop.algebra import Array

Status = highspy.HighsModelStatus
_BY_COLUMN, _MINIMISE = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)


class Columns(NamedTuple):
    """A sparse matrix: where each column starts among the entries, their rows, and their values."""

    starts: Array
    rows: Array
    values: Array

    @staticmethod
    def of(matrix: Any) -> Columns:
        matrix = sp.csc_matrix(matrix, dtype=float)
        return Columns(matrix.indptr, matrix.indices, matrix.data)


def new_highs(tolerance: float | None = None, **options: Any) -> Any:
    """Return a silent solver. A ``tolerance`` is for a model that the caller has scaled."""
    highs, settings = highspy.Highs(), {"output_flag": False, **options}
    if tolerance is not None:
        settings |= {f"{kind}_feasibility_tolerance": tolerance for kind in ("primal", "dual")}
        settings["small_matrix_value"] = 1e-12  # the least allowed; smaller entries are dropped
        settings["qp_iteration_limit"] = 20_000
    for option, setting in settings.items():
        highs.setOptionValue(option, setting)
    return highs


def load(
    highs: Any,
    costs: Array,
    box: tuple[Array, Array],
    matrix: Columns,
    sides: tuple[Array, Array],
    *,
    whole: Array | None = None,
    hessian: Columns | None = None,
    constant: float = 0.0,
) -> None:
    """Replace the model. ``hessian`` is a lower triangle, and ``whole`` flags the integers."""
    sizes = len(costs), len(sides[0]), len(matrix.values)
    kinds = np.zeros(len(costs), np.int32) if whole is None else whole.astype(np.int32)
    highs.passModel(*sizes, _BY_COLUMN, _MINIMISE, constant, costs, *box, *sides, *matrix, kinds)
    if hessian is not None and hessian.values.any():
        square = highspy.HighsHessian()
        square.dim_, square.value_ = len(costs), hessian.values
        square.start_, square.index_ = hessian.starts.tolist(), hessian.rows.tolist()
        highs.passHessian(square)


def run_for(highs: Any, seconds: float, branching: bool) -> Any:
    """Run for at most that long, and return the ``Status``.

    HiGHS times branch and cut from the start of each run, and the rest from that of its first.
    """
    spent = 0.0 if branching or math.isinf(seconds) else highs.getRunTime()
    highs.setOptionValue("time_limit", spent + seconds)
    highs.run()
    return highs.getModelStatus()


def run(highs: Any, branching: bool = False) -> Any:
    """Run within the time that is left. Return the ``Status``, or raise ``OutOfTime``."""
    status = run_for(highs, time_left(), branching)
    check_time()
    return status
