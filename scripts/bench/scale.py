"""How time and memory grow with the number of rows."""

from __future__ import annotations

from functools import partial

import pyomo_iop as iop
from bench.measure import Rows, figure, isolated, seconds, timed
from pyomo_iop import synthetic

_LIMIT = 30


def forms() -> Rows:
    yield ["Form, on FOP-B", "Build, n = 100", "n = 1000", "Growth", "Solve, n = 100", "n = 1000"]
    for form in ("duality", "miqp", "semiparametric", "kka", "via"):
        builds, solves = [], []
        for n in (100, 1000):
            time, model = timed(partial(iop.build_model, *synthetic.fop_b(n)[:2], form), 7)
            fit = iop.solve_model(model, time_limit=_LIMIT)
            builds.append(time)
            solves.append(seconds(fit.time) + ", limit" * (fit.status == "limit"))
        yield [form, *map(seconds, builds), figure(builds[1] / builds[0]), *solves]


def _run(method: str, p: int, n: int) -> str:
    problem, data, _ = synthetic.fop_d(n, p=p)
    if method == "denoise":
        return seconds(timed(partial(iop.denoise, data))[0])
    fit = iop.estimate(problem, data, method, time_limit=_LIMIT, n_jobs=1)
    return seconds(fit.time) + ", limit" * (fit.status == "limit")


def methods() -> Rows:
    """Each entry has a process of its own, whose peak memory includes Python and the imports."""
    sizes = (1000, 10_000, 100_000)
    yield ["Method, on FOP-D", "p", *(f"n = {n:,}" for n in sizes)]
    cases = [
        (method, 10)
        for method in ("auto", "least_squares", "denoise", "semiparametric", "kka", "via")
    ]
    cases += [(method, 1) for method in ("enumeration", "branch_and_bound", "duality", "miqp")]
    for method, p in cases:
        largest = 100_000 if method in ("auto", "denoise") else 10_000
        cells = [isolated(_run, method, p, n) if n <= largest else None for n in sizes]
        yield [method, str(p), *(f"{cell[0]}; {cell[1]:.0f} MB" if cell else "" for cell in cells)]
