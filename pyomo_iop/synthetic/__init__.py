"""The forward problems of Aswani, Shen and Siddiq, and a few larger ones, with simulated data.

Every generator takes the number of rows ``n``, a ``seed``, the true ``theta`` and the standard
deviation of the Gaussian ``noise``, and returns an ``Instance``.

>>> problem, data, theta = fop_b(n=100, seed=1)
>>> data.n, theta.tolist()
(100, [0.5])
"""

from pyomo_iop.synthetic.instance import Instance
from pyomo_iop.synthetic.paper import fop_a, fop_b, fop_c, fop_d, fop_e, fop_f, fop_s, sqr
from pyomo_iop.synthetic.structured import coupled_qp, network_flow, simplex_lp, storage

__all__ = [
    "Instance",
    "coupled_qp",
    "fop_a",
    "fop_b",
    "fop_c",
    "fop_d",
    "fop_e",
    "fop_f",
    "fop_s",
    "network_flow",
    "simplex_lp",
    "sqr",
    "storage",
]
