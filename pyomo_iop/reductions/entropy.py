"""Give ``a * log(a)`` its value at zero, so that a share may be exactly 0.

A logarithm whose multiplier vanishes with its argument gets ``TIP`` added to that argument. This
changes no digit of a result, and keeps values and slopes finite.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomo_iop.algebra.graph import Match, Rewriter
from pyomo_iop.algebra.kernel import Kernel, SparseKernel
from pyomo_iop.algebra.tape import column, involves
from pyomo_iop.problem.cones import TIP
from pyomo_iop.problem.draft import Draft
from pyomo_iop.problem.reader import Row

_VANISHED = 1e-9  # of a multiplier's value elsewhere


def close_entropies(draft: Draft) -> None:
    if not draft.holds(ca.OP_LOG):
        return
    closed = {node.dep(0).element_hash(): node.dep(0) for node in _entropic_logarithms(draft)}
    if not closed:
        return

    def rule(owner: Row | None, node: ca.SX) -> Match | None:
        if not (node.is_op(ca.OP_LOG) and node.dep(0).element_hash() in closed):
            return None
        if sum(draft.polynomials.degree(item) for item in ca.symvar(node)) == 1:  # a plain bound
            draft.add_row(owner, draft.name("log", node), -node.dep(0))
        return Match([], lambda _: ca.log(node.dep(0) + TIP))

    draft.rewrite(rule)
    draft.domain = [item + TIP if item.element_hash() in closed else item for item in draft.domain]


def _entropic_logarithms(draft: Draft) -> list[ca.SX]:
    """Find the logarithms of affine arguments whose every multiplier is zero where those are."""
    found: list[tuple[ca.SX, ca.SX]] = []

    def hide(node: ca.SX) -> Match | None:
        if not (node.is_op(ca.OP_LOG) and draft.polynomials.degree(node.dep(0)) == 1):
            return None
        found.append((node, symbol := ca.SX.sym("logarithm")))
        return Match([], lambda _: symbol)

    rewriter, x = Rewriter(hide), draft.x
    functions = column([rewriter(value) for _, value in draft.nonlinear()])
    logarithms = column([symbol for _, symbol in found])
    multipliers = ca.jacobian(functions, logarithms) if found else ca.SX(0, 0)
    if not involves(multipliers, x):
        return []
    arguments = column([node.dep(0) for node, _ in found])
    inputs = [x, draft.written.parameters, logarithms]
    rng = np.random.default_rng(0)
    point, *others = (rng.uniform(1, 2, (part.numel(), 1)) for part in inputs)
    # Each logarithm gets a point of its own, the nearest at which its argument is zero.
    normals = SparseKernel(inputs, ca.jacobian(arguments, x).T)(point, *others)[:, :, 0]
    (values,) = Kernel(inputs, [arguments])(point, *others)
    kernel = SparseKernel(inputs, multipliers)
    with np.errstate(all="ignore"):
        edges = point - normals * values.T / (normals**2).sum(axis=0)
    there = kernel.entries(edges, *others).values[range(len(kernel.columns)), kernel.columns]
    stays = ~(np.abs(there) <= _VANISHED * np.abs(kernel.entries(point, *others).values[:, 0]))
    return [found[k][0] for k in np.setdiff1d(range(len(found)), kernel.columns[stays])]
