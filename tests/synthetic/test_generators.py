import numpy as np
import pytest

from pyomo_iop import synthetic

CLOSED_FORMS = {
    "fop_a": lambda u: -np.sign(1 + u),
    "fop_b": lambda u: np.clip((0.5 + u) / 2, 0, 1),
    "fop_c": lambda u: np.clip((1 + u) / 3, 0, 1),
    "fop_d": lambda u: np.clip((0.5 + u) / 2, 0, 1),
    "fop_s": lambda u: np.clip((3 * 76 - 5 + u) / 4, 70, 76),
    "sqr": lambda u: np.clip(np.sqrt(u), 0, 1),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_data_is_the_closed_form_plus_unit_noise(name):
    exact, noisy = (getattr(synthetic, name)(2000, noise=noise).data for noise in (0, 1))
    assert exact.y == pytest.approx(CLOSED_FORMS[name](exact.u))
    assert np.std(noisy.y - exact.y) == pytest.approx(1, abs=0.05)


def test_a_seed_fixes_the_data():
    first, again, other = (synthetic.fop_f(5, p=2, seed=seed).data.y for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
