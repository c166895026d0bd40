"""Ctrl-C inside a solver, and solvers in threads."""

import os
import re
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from models import need_solver

import pyomo_iop as iop
from pyomo_iop._streams import silenced
from pyomo_iop.algebra.ipopt import _Watch
from pyomo_iop.solvers import ipopt


@pytest.fixture(params=["casadi", "cyipopt"])
def interrupted(request, monkeypatch):
    """The name of an Ipopt, which gets Ctrl-C from within its first iteration."""
    need_solver(request.param)
    owner, name = (
        (_Watch, "eval") if request.param == "casadi" else (ipopt._Callbacks, "intermediate")
    )
    callback = getattr(owner, name)

    def press(*arguments):
        monkeypatch.setattr(owner, name, callback)
        signal.raise_signal(signal.SIGINT)
        return callback(*arguments)

    monkeypatch.setattr(owner, name, press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield request.param
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_leaves_no_half_made_fit_in_a_checkpoint(interrupted, tmp_path):
    arguments = *iop.synthetic.fop_b(n=12)[:2], np.arange(12) // 6, "kka"
    with pytest.raises(KeyboardInterrupt):
        iop.estimate_groups(*arguments, solver=interrupted, checkpoint=tmp_path / "groups")
    resumed = iop.estimate_groups(*arguments, solver=interrupted, checkpoint=tmp_path / "groups")
    assert resumed.equals(iop.estimate_groups(*arguments, solver=interrupted))


def test_ctrl_c_ends_a_single_fit_with_its_best(interrupted):
    fit = iop.estimate(*iop.synthetic.fop_b(n=12)[:2], "duality", solver=interrupted)
    assert fit.status == "limit" and "Stopped by Ctrl-C." in fit.warnings


def test_threads_get_their_output_back(capfd):
    entered, printed = threading.Event(), threading.Event()

    def solve(_):
        with silenced(re.compile(rb"noise\n")):
            os.write(1, b"noise\n")
            entered.set()
            printed.wait()

    with ThreadPoolExecutor(3) as pool:
        results = pool.map(solve, range(3))
        entered.wait()
        os.write(1, b"during\n")
        printed.set()
        list(results)
    os.write(1, b"after\n")
    assert capfd.readouterr().out == "during\nafter\n"


def test_models_are_solved_in_threads():
    cases = [iop.synthetic.fop_b(n=4, seed=seed)[:2] for seed in range(4)]
    models, interval = [iop.build_model(*case, "miqp") for case in cases], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that the threads meet in any state that they share
    try:
        with ThreadPoolExecutor(4) as pool:
            risks = [fit.risk for fit in pool.map(iop.solve_model, models)]
    finally:
        sys.setswitchinterval(interval)
    assert risks == pytest.approx([iop.estimate(*case).risk for case in cases], rel=1e-5)
