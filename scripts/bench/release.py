"""Default fits by this code and by an earlier commit's, taking turns in processes of their own."""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from bench.measure import Rows, seconds

ROOT = Path(__file__).resolve().parents[2]
_TURNS = 3
#: By name: a call of a generator in ``synthetic``, and the number of data sets to fit.
CASES = {
    "FOP-A, n = 1000": ("fop_a(1000, seed=seed)", 5),
    "FOP-B, n = 1000": ("fop_b(1000, seed=seed)", 10),
    "FOP-D, n = 1000, p = 10": ("fop_d(1000, p=10, seed=seed)", 10),
    "FOP-E, n = 1000, p = 10": ("fop_e(1000, p=10, seed=seed)", 3),
    "FOP-S, n = 1000": ("fop_s(1000, seed=seed)", 3),
    "Coupled QP, n = 1000": ("coupled_qp(1000, seed=seed)", 3),
    "Storage, n = 100": ("storage(100, seed=seed)", 1),
    "simplex_lp, n = 500": ("simplex_lp(500, seed=seed)", 2),
}
# It prints the mean processor time of a fit, after one that warms up, and the held-out error.
_PROGRAM = """
import json, time, numpy, pyomo_iop
from pyomo_iop import synthetic
def case(seed): return synthetic.{call}
pyomo_iop.estimate(case(99).problem, case(99).data.take(slice(20)))
cases, new = [case(seed) for seed in range({count})], case(100).data
start = time.process_time()
fits = [pyomo_iop.estimate(problem, data) for problem, data, _ in cases]
used = (time.process_time() - start) / len(fits)
errors = [((numpy.asarray(fit.predict(new.u)) - new.y) ** 2).sum(axis=1).mean() for fit in fits]
print(json.dumps([used, numpy.mean(errors)]))
"""


def _run(folder: Path | str, call: str, count: int) -> list[float]:
    command = [sys.executable, "-c", _PROGRAM.format(call=call, count=count)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def rows(commit: str) -> Rows:
    yield ["Default fit", "Now", f"At {commit}", "Ratio", "Held-out error, now", f"At {commit}"]
    archive = subprocess.check_output(["git", "archive", "--format=zip", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(earlier)
        for name, case in CASES.items():
            turns = [(_run(ROOT, *case), _run(earlier, *case)) for _ in range(_TURNS)]
            (now, error), (then, old_error) = map(min, zip(*turns, strict=True))
            errors = [f"{value:.5g}" for value in (error, old_error)]
            yield [name, seconds(now), seconds(then), f"{now / then:.2f}", *errors]
