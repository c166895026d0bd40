"""Seeded results are the same alone, on joblib's processes and on a Dask cluster."""

import os
import threading
import time

import joblib
import numpy as np
import pytest
from agents import buyer, purchases

import pyomo_iop as iop
from pyomo_iop import synthetic
from pyomo_iop.population import marginal


def groups(**options):
    forward, data, _ = synthetic.fop_b(8000)
    return iop.estimate_groups(forward, data, np.arange(8000) // 5, **options)


def others(**options):
    forward, data, _ = synthetic.fop_b(2000)
    fit = iop.estimate(forward, data, "enumeration", delta=5e-4, **options)
    folds = iop.cross_validate(forward, data, delta=[0.1, 0.2], **options).table
    return [fit.surface, fit.bootstrap(50, **options), folds]


def population(**options):
    return iop.estimate(buyer(), purchases(8), random="want", groups="who", **options).agents


@pytest.fixture(scope="module")
def alone():
    return [groups(n_jobs=1), *others(n_jobs=1)]


def test_two_processes(alone):
    for found, expected in zip([groups(n_jobs=2), *others(n_jobs=2)], alone, strict=True):
        assert found.equals(expected)


def test_a_dask_cluster_that_loses_a_worker(alone, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    path, lost = tmp_path / "run.jsonl", []
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        victim = next(iter(client.run(os.getpid).values()))

        def kill_after_the_first_block():
            deadline = time.monotonic() + 100
            while time.monotonic() < deadline and not lost:
                if path.exists() and (done := path.read_text().count("\n")):
                    os.kill(victim, 9)
                    lost.append(done)
                time.sleep(0.002)

        threading.Thread(target=kill_after_the_first_block, daemon=True).start()
        results = [groups(checkpoint=path), *others()]
        assert victim not in client.run(os.getpid).values()
        monkeypatch.setattr(marginal, "_BLOCK_ROWS", 16)
        agents = population()
    assert agents.equals(population(n_jobs=1))
    assert 0 < lost[0] < 1600
    for found, expected in zip(results, alone, strict=True):
        assert found.equals(expected)


def test_a_backend_that_cannot_yield_results_one_by_one():
    problem, data, _ = iop.synthetic.fop_b(n=12)
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        table = iop.estimate_groups(problem, data, [0, 1, 2] * 4)
    assert table.equals(iop.estimate_groups(problem, data, [0, 1, 2] * 4))
