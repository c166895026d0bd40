"""The simplices that cover a polytope of Theta."""

import numpy as np
import pytest

import pyomo_iop as iop
from pyomo_iop.branching.region import _triangulate


def corner(size, total):
    """The unit cube's points whose entries add up to at most ``total``."""
    normals = np.vstack([np.eye(size), -np.eye(size), np.full(size, size**-0.5)])
    return normals, np.concatenate([np.ones(size), np.zeros(size), [total * size**-0.5]])


@pytest.mark.parametrize("size", [3, 6])
def test_a_corner_of_the_cube_is_one_simplex(size):
    (simplex,) = _triangulate(*corner(size, 0.5))
    assert np.sort(simplex.sum(axis=1)) == pytest.approx([0, *[0.5] * size])
    assert simplex.max(axis=0) == pytest.approx(0.5)


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("total", [0, -1])
def test_a_point_and_an_empty_set_are_refused(size, total):
    with pytest.raises(iop.NotApplicableError, match="no interior"):
        _triangulate(*corner(size, total))
