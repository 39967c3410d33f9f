import os
import signal
import subprocess

import numpy as np
import pytest

from cbc_filter.runtime import osqp_program
from cbc_filter.runtime.inputs import Inputs
from tests.runtime import plants


@pytest.fixture
def inputs():
    return Inputs(plants.certificate("polytope").problem, np.ones(2))


def test_an_infeasible_projection_gives_the_start_back(inputs):
    assert osqp_program.nearest(inputs, np.zeros(2), np.array([1.0, 0.0]), 50.0).tolist() == [0, 0]


@pytest.mark.skipif(os.name == "nt", reason="os.kill ends the process there")
def test_ctrl_c_during_a_solve_is_not_lost(inputs, monkeypatch):
    def endless(solver, solve=osqp_program.osqp.OSQP.solve, **options):
        solver.update_settings(max_iter=1_500_000, check_termination=0)
        sender = subprocess.Popen(["sh", "-c", f"sleep 0.05; kill -INT {os.getpid()}"])
        try:
            return solve(solver, **options)
        finally:
            sender.wait()

    monkeypatch.setattr(osqp_program.osqp.OSQP, "solve", endless)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            osqp_program.nearest(inputs, np.array([9.0, 9.0]))
    finally:
        signal.signal(signal.SIGINT, before)
