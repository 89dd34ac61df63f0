"""A run leaves the signals, children, threads and libraries of its caller's process as they should be."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import SHORT, assert_identical, history, launch, run_short
from threadpoolctl import threadpool_info, threadpool_limits

import flowgc_mpi as fg
from flowgc_mpi.libraries import not_needing
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.signals import listening
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.plugins import load_name, plugin_scope
from flowgc_mpi.storage.lock import locked

FORK = multiprocessing.get_context("fork")


def ended(child):
    child.join(60)
    child.kill()
    return child.exitcode


def test_a_forked_child_ends_on_sigterm_but_outlives_a_request_to_the_job():
    with listening():
        (child := FORK.Process(target=time.sleep, args=(100,))).start()
        os.kill(child.pid, signal.SIGUSR1)
        child.terminate()
        assert ended(child) == -signal.SIGTERM


def test_a_worker_that_is_terminated_stops_its_run_and_then_ends(tmp_path):
    def work():
        with listening():
            signal.raise_signal(signal.SIGTERM)
            (tmp_path / "checkpoint").touch()

    with listening():
        (child := FORK.Process(target=work)).start()
        assert ended(child) == -signal.SIGTERM and (tmp_path / "checkpoint").exists()


def test_the_callers_handler_is_called_after_the_checkpoint(tmp_path):
    steps = []

    def handler(*_):
        steps.append(history(tmp_path)["step"][-1])

    def on_step(row):
        if row["step"] == 3:
            signal.raise_signal(signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        outcome = fg.run(fg.Parameters(**SHORT, out=tmp_path), on_step=on_step)
        assert signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert outcome.status == "paused" and steps == [3]


def test_a_child_that_lives_on_does_not_keep_the_lock(tmp_path):
    with locked(Communicator(), tmp_path / ".lock"):
        (child := FORK.Process(target=time.sleep, args=(100,))).start()
    try:
        with locked(Communicator(), tmp_path / ".lock"):
            assert child.is_alive()
    finally:
        child.kill()


def test_runs_in_threads_make_the_chains_that_they_make_alone(tmp_path):
    together = threading.Barrier(2, timeout=60)

    def run(seed):
        parameters = fg.Parameters(**SHORT | {"seed": seed}, out=tmp_path / f"thread{seed}")
        return fg.run(parameters, on_step=lambda _: together.wait()).out

    with ThreadPoolExecutor(2) as pool:
        outs = list(pool.map(run, (1, 2)))
    for seed, out in enumerate(outs, 1):
        assert_identical(out, run_short(tmp_path / f"alone{seed}", seed=seed).out)


def test_calls_that_overlap_give_back_the_callers_threads():
    with threadpool_limits(2):
        before = threadpool_info()
        first, second = limited_threads(Communicator()), limited_threads(Communicator())
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        second.__exit__(None, None, None)
        assert threadpool_info() == before


def test_a_command_that_ends_leaves_the_files_of_another_loaded(tmp_path):
    (tmp_path / "shared_file.py").write_text("def f(): pass")
    with plugin_scope():
        function = load_name(f"{tmp_path}/shared_file.py:f", "observable")
        with plugin_scope():
            pass
        assert sys.modules[function.__module__].f is function
    assert function.__module__ not in sys.modules


def test_a_module_that_cannot_load_is_stood_in_for_only_while_it_is_not_needed():
    with not_needing("flowgc_absent"), not_needing("signal"):
        import flowgc_absent  # noqa: F401
    assert "flowgc_absent" not in sys.modules and sys.modules["signal"] is signal


@pytest.mark.parametrize(("backend", "kept"), [("no_such_back_end", False), ("svg", True)])
def test_any_mplbackend_lets_matplotlib_load(backend, kept):
    code = (
        "import os, flowgc_mpi.libraries as ours; ours.load_matplotlib(); import matplotlib;"
        "print(os.environ['MPLBACKEND'], dict.get(matplotlib.rcParams, 'backend') == 'svg')"
    )
    assert launch(program=("-c", code), env={"MPLBACKEND": backend}).out.split() == [backend, str(kept)]


def test_a_broken_library_on_pythonpath_is_named(tmp_path):
    (tmp_path / "numpy").mkdir()
    (tmp_path / "numpy/__init__.py").write_text("import numpy._built_for_another_python")
    search_path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    result = launch("doctor", program=("-m", "flowgc_mpi"), env={"PYTHONPATH": search_path})
    assert result.status == 2 and f"{tmp_path} cannot be loaded. Take it out of PYTHONPATH" in result.err
