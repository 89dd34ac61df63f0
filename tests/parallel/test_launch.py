"""Whole jobs under mpiexec."""

import signal

import psutil
import pytest
from helpers import SHORT, assert_refused, assert_same_chain, finish, flags, history, launch, run_short, start, wait_for

FAILING_FLOW = """
import os
from flowgc_mpi import TreeFlow

class Failing(TreeFlow):
    calls = 0

    def log_prob(self, links):
        self.calls += 1
        if self.calls > 3 and os.environ["OMPI_COMM_WORLD_RANK"] == "1":
            raise RuntimeError("a fault on one rank")
        return super().log_prob(links)
"""


@pytest.mark.slow
def test_sixteen_ranks_make_the_chain_of_one(tmp_path):
    values = SHORT | {"size": 32, "coefficients": "2.1,2,2.6,2.1,0,1", "tune": False}  # so that some are rejected
    result = launch("run", *flags(values), "--out", tmp_path / "many", ranks=16)
    assert result.status == 0, result.err
    assert result.out.count("value(error)") == 1
    run_short(tmp_path / "one", **values)
    assert_same_chain(tmp_path / "many", tmp_path / "one")
    assert set(history(tmp_path / "one")["accepted"]) == {False, True}


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "flow.py").write_text(FAILING_FLOW)
    values = SHORT | {"size": 16, "flow": f"{tmp_path}/flow.py:Failing", "out": tmp_path / "run"}
    result = launch("run", *flags(values), ranks=2)
    assert result.status == 1 and "rank 1 failed" in result.err and "a fault on one rank" in result.err


def test_a_signal_to_any_rank_stops_all_with_a_checkpoint(tmp_path):
    process = start("run", *flags(SHORT | {"size": 16, "steps": 10**6}), "--out", tmp_path, ranks=2)
    wait_for(process, "thermalising")
    (last,) = (p for p in psutil.Process(process.pid).children(True) if p.environ().get("OMPI_COMM_WORLD_RANK") == "1")
    last.send_signal(signal.SIGTERM)
    result = finish(process)
    assert result.status == 0 and result.out.count("Stopped by SIGTERM") == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [({}, "Use at most 1"), ({"beta": "nan"}, "beta must be"), ({"betta": 2}, "Did you mean --beta?")],
)
def test_a_refusal_appears_once(tmp_path, changes, words):
    assert_refused(launch("run", *flags(SHORT | changes), "--out", tmp_path / "run", ranks=3), words)
    assert not (tmp_path / "run").exists()


def test_a_launcher_of_another_mpi_is_detected(tmp_path):
    worlds = [
        start("run", *flags(SHORT), "--out", tmp_path / "run", env={"PMI_SIZE": "2", "PMI_RANK": str(rank)})
        for rank in (0, 1)
    ]
    first, second = map(finish, worlds)
    assert_refused(first, "started 2 processes", "world of size 1")
    assert second.status == 2 and "error" not in second.err and not (tmp_path / "run").exists()


def test_the_doctor_reports_the_ranks():
    result = launch("doctor", ranks=2)
    assert result.status == 0 and result.out.count("parallel HDF5") == 1
    assert all(word in result.out for word in ("MPI", "2 (2 on", "threads", "GPU"))
