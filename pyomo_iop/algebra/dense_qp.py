"""Many small dense QPs in one call, by DAQP. The caller checks the answers."""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.kernel import Mapped

_INFINITY = 1e30  # DAQP's


@lru_cache(maxsize=64)
def _solver(size: int, rows: int, proximal: float, shared: bool) -> Mapped:
    options = {"primal_tol": 1e-11, "dual_tol": 1e-13, "iter_limit": 200 + 20 * (size + rows)}
    if proximal:
        options["eps_prox"] = proximal
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(rows, size)}
    conic = ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": options})
    sizes = {"g": size, "lbx": size, "ubx": size, "lba": rows, "uba": rows}
    symbols = {name: ca.MX.sym(name, shape) for name, shape in shapes.items()}
    symbols.update({name: ca.MX.sym(name, count) for name, count in sizes.items()})
    result = conic(**symbols)
    function = ca.Function("qp", list(symbols.values()), [result["x"], result["lam_a"]])
    return Mapped(function, shared=2 if shared else 0)


def solve_qps(
    hessian: Array,
    gradient: Array,
    matrix: Array,
    box: tuple[Array, Array],
    sides: tuple[Array, Array],
    proximal: float = 0.0,
) -> tuple[Array, Array]:
    """Minimise ``x'Hx/2 + g'x`` over ``box``, with ``A x`` between ``sides``.

    The first axis counts the cases, except that ``hessian`` and ``matrix`` may both be
    two-dimensional, and are then shared. Returns the points and the rows' multipliers.
    """
    cases, size = gradient.shape
    solver = _solver(size, matrix.shape[-2], proximal, hessian.ndim == 2)
    limits = [np.clip(limit, -_INFINITY, _INFINITY) for limit in (*box, *sides)]
    # CasADi raises at one case whose limits cross or are NaN, and would lose the others with it.
    posed = np.ones(cases, dtype=bool)
    for lower, upper in (limits[:2], limits[2:]):
        if not (ordered := lower <= upper).all():
            posed &= ordered.all(axis=1)
            lower[~ordered] = upper[~ordered] = 0.0
    x, multipliers = solver([hessian, np.swapaxes(matrix, -1, -2), gradient, *limits], cases)
    x[~posed] = np.nan
    return x, multipliers
