import numpy as np
import pytest

import pyomo_iop as iop
from pyomo_iop import synthetic


def test_it_is_the_dense_formula():
    rng = np.random.default_rng(0)
    u, y, w = rng.normal(size=(1500, 3)), rng.normal(size=(1500, 2)), rng.uniform(0, 2, 1500)
    kernel = w * np.maximum(1 - ((u[:, None] - u) ** 2).sum(axis=2) / 0.8**2, 0)
    mass = kernel.sum(axis=1, keepdims=True)
    found = iop.denoise(iop.Observations(u, y, w), gamma=0.8, sigma=0.1, standardise=False)
    assert found.x == pytest.approx(kernel @ y / (0.1 * mass.mean() + mass))


def test_cross_validation_removes_most_of_the_noise():
    forward, data, theta = synthetic.fop_b(2000)
    assert np.mean((iop.denoise(data).x - forward.solve(data.u, theta).x) ** 2) < 0.01


def test_the_units_of_inputs_do_not_matter():
    data = synthetic.fop_d(300, p=3).data
    rescaled = iop.Observations(data.u * [1e6, 1, 1e-4] + [0, 1e3, 0], data.y)
    assert iop.denoise(rescaled).x == pytest.approx(iop.denoise(data).x, abs=1e-7)
