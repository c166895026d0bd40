"""Branch and bound at real sample sizes, and against SCIP on the MIQP."""

from __future__ import annotations

import pyomo_iop as iop
from bench.measure import Rows, figure, seconds
from pyomo_iop import synthetic

_LIMIT, _SCIP_LIMIT = 600, 120


def rows() -> Rows:
    yield ["Problem", "n", "Status", "Nodes", "Time", "SCIP on the MIQP", "Ratio"]
    cases = [("FOP-A", synthetic.fop_a(n)) for n in (300, 10_000)]
    cases += [("FOP-B", synthetic.fop_b(n)) for n in (300, 10_000)]
    small = synthetic.coupled_qp(300, decisions=4, rows=4, p=2)
    cases += [("Coupled QP, 4 decisions, 4 rows, p = 2", small)]
    for p in (2, 3, 4):
        cases += [(f"Coupled QP, 10 decisions, 20 rows, p = {p}", synthetic.coupled_qp(1000, p=p))]
    cases += [("Packing LP, 3 profits on a simplex", synthetic.simplex_lp(1000, p=3))]
    for name, (problem, data, _) in cases:
        fit = iop.estimate(problem, data, "branch_and_bound", time_limit=_LIMIT)
        row = [
            name,
            f"{data.n:,}",
            fit.status,
            f"{fit.details['nodes']:,}",
            seconds(fit.time),
            "",
            "",
        ]
        if data.n == 300:
            scip = iop.estimate(problem, data, "miqp", gap=1e-4, time_limit=_SCIP_LIMIT)
            time = min(scip.time, _SCIP_LIMIT)
            row[-2:] = f"{seconds(time)}, {scip.status}", figure(time / fit.time)
        yield row
