"""Find a move of theta that makes some observed choices likelier for ever, and none less likely."""

from __future__ import annotations

import numpy as np

from pyomo_iop.algebra import Array
from pyomo_iop.algebra.linear_program import LinearProgram
from pyomo_iop.objectives.choices.likelihood import Likelihood

_ROUNDS, _CUTS_A_ROUND = 50, 500
_NEGLIGIBLE = 1e-7  # of the spread of an unknown's slopes


def separating_unknowns(likelihood: Likelihood, theta: Array) -> Array:
    """Flag the unknowns in the sparsest such move; none if the likelihood has a maximum.

    The move makes no option cheaper against the chosen one, and the options dearer by one in sum.
    That is an LP with a row for each option, and they are added as they are found broken.
    """
    size, none = len(theta), np.zeros(len(theta), dtype=bool)
    total, spread = np.zeros(size), np.zeros(size)
    for some in likelihood.options(theta):
        total += some.slopes[:-1].sum(axis=(1, 2))
        spread = np.maximum(spread, np.abs(some.slopes[:-1]).max(axis=(1, 2)))
    unit = np.divide(1, spread, out=np.zeros(size), where=spread > 0)
    if not (total * unit).any():
        return none
    equal = likelihood.model.space.equality_normals(theta) * unit
    equal = equal[equal.any(axis=1)]
    equal /= np.abs(equal).max(axis=1, keepdims=True)
    rows = (total * unit / np.abs(total * unit).max())[None]
    for _ in range(_ROUNDS):
        matrix, least = np.vstack([rows, equal]), np.eye(1, len(rows) + len(equal))[0]
        most = np.append(np.full(len(rows), np.inf), np.zeros(len(equal)))
        positive = np.zeros(2 * size), np.full(2 * size, np.inf)  # each one's rise, and its fall
        program = LinearProgram(np.hstack([matrix, -matrix]), (least, most), positive)
        if (found := program.minimise(np.ones(2 * size))) is None:
            return none
        move = found[:size] - found[size:]
        move /= np.abs(move).max()
        broken = []
        for some in likelihood.options(theta):
            rises = np.einsum("jck,j->ck", some.slopes[:-1], move * unit)
            worst = some.slopes[:-1, np.arange(len(rises)), rises.argmin(axis=1)].T * unit
            broken.append(worst[worst @ move < -_NEGLIGIBLE])
        cuts = np.unique(np.vstack(broken), axis=0)
        if not len(cuts):
            return np.abs(move) > _NEGLIGIBLE
        rows = np.vstack([rows, cuts[np.argsort(cuts @ move)[:_CUTS_A_ROUND]]])
    return none
