"""Real processes and real signals. FLOWGC_KILLS sets the number of kills."""

import os
import random
import resource
import signal
import time

import numpy as np
import psutil
import pytest
from helpers import SHORT, assert_identical, finish, flags, history, launch, run_short, start, wait_for

import flowgc_mpi

# With a checkpoint before every step and a field after it, most kills land in a write.
BUSY = SHORT | {"size": 16, "thermalize": 30, "save_every": 1, "checkpoint_every": 0.001, "steps": 10**6}


@pytest.mark.parametrize(
    ("ranks", "more"),
    [(1, {}), pytest.param(2, {}, marks=pytest.mark.slow), (2, {"replicas": 3, "fields_per_file": 7})],
    ids=str,
)
def test_kills_at_random_times_change_nothing(flowgc, tmp_path, ranks, more):
    chance, values = random.Random(ranks), BUSY | more | ({"thermalize": 2} if more else {})
    for _ in range(int(os.environ.get("FLOWGC_KILLS", 3))):
        process = start("run", *flags(values), "--out", tmp_path / "killed", ranks=ranks)
        wait_for(process, "ranks:")
        time.sleep(chance.uniform(0, 0.6))
        for victim in [*psutil.Process(process.pid).children(recursive=True), process]:
            victim.kill()
        assert finish(process).status != 0
    reached = max((len(history(path.parent)["step"]) for path in (tmp_path / "killed").rglob("history.h5")), default=0)
    last = values | {"steps": reached + 5, "checkpoint_every": 60}
    for name in ("killed", "whole"):
        arguments = ("run", *flags(last), "--out", tmp_path / name)
        # Two ranks that share a chain round ln det D otherwise than one. A replica has one rank either way.
        result = launch(*arguments, ranks=ranks) if name == "killed" or (ranks > 1 and not more) else flowgc(*arguments)
        assert result.status == 0 and "damaged" not in result.err, result.err
    if more:  # where packs end depends on the steps that each job was to make
        np.testing.assert_array_equal(*(flowgc_mpi.load_links(tmp_path / name) for name in ("killed", "whole")))
        np.testing.assert_equal(
            *([history(path) for path in sorted(tmp_path.glob(f"{name}/replica0*"))] for name in ("killed", "whole"))
        )
    else:
        assert_identical(tmp_path / "killed", tmp_path / "whole")
    assert flowgc("verify", tmp_path / "killed").status == 0


@pytest.mark.parametrize(("name", "status"), [("SIGUSR1", "paused"), ("SIGTERM", "stopped"), ("SIGINT", "stopped")])
def test_a_signal_ends_the_run_with_a_checkpoint(tmp_path, name, status):
    values = SHORT | {"thermalize": 0, "steps": 10**6, "out": tmp_path / "run", "status_file": tmp_path / "status"}
    process = start("run", *flags(values))
    wait_for(process, "step 1/")
    process.send_signal(signal.Signals[name])
    result = finish(process)
    steps = len(history(tmp_path / "run")["step"])
    assert result.status == 0 and f"Stopped by {name} at step {steps}," in result.out
    assert (tmp_path / "status").read_text().strip() == status


def test_a_file_size_limit_gives_a_clear_error(flowgc, tmp_path):
    run_short(tmp_path, steps=4)
    result = launch(
        "run",
        *flags(SHORT),
        "--out",
        tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000,) * 2),
    )
    assert result.status == 1 and "cannot write" in result.err and "Traceback" not in result.err
    assert flowgc("verify", tmp_path).status == 0 and len(history(tmp_path)["step"]) >= 4
