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


@pytest.mark.parametrize(("m", "gamma"), [(0, 1), (1, 0.002), (1, 1), (3, 2), (10, 2.5), (10, 6)])
def test_many_rows_stay_near_the_dense_formula(m, gamma):
    """The difference is small beside the noise that the exact sums leave."""
    rng, n = np.random.default_rng(m), 12_000
    u, w = rng.normal(size=(n, m)), rng.exponential(size=n) * (rng.random(n) > 0.1)
    y = np.sin(u.sum(axis=1)) + rng.normal(size=n)
    found = iop.denoise(iop.Observations(u, y, w), gamma=gamma, sigma=0, standardise=False).x
    some = np.flatnonzero(w)[:300]
    kernel = np.array([w * np.maximum(gamma**2 - ((u - u[i]) ** 2).sum(axis=1), 0) for i in some])
    shares = kernel / kernel.sum(axis=1, keepdims=True)
    assert np.mean((found[some, 0] - shares @ y) ** 2 / (shares**2).sum(axis=1)) < 0.05


def test_many_rows_choose_the_bandwidth_of_the_exact_sums(monkeypatch):
    data = synthetic.fop_d(6000, p=2, noise=0.3).data
    found = iop.denoise(data)
    monkeypatch.setattr("pyomo_iop.data.denoising.smoother._EXACT", data.n)
    assert iop.denoise(data)[1:] == found[1:]
