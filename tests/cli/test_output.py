"""Real processes whose output is closed, full or plain ASCII, and paths as people type them."""

import os
import subprocess
import sys

import pytest
from helpers import SHORT, assert_refused, flags, history, run_short

import flowgc_mpi

FLOWGC = [sys.executable, "-m", "flowgc_mpi"]


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def test_a_run_outlives_its_log(tmp_path, closed_pipe):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([*FLOWGC, "run", *flags(SHORT), "--out", tmp_path], stdout=closed_pipe, stderr=full)
    assert done.returncode == 0 and len(history(tmp_path)["step"]) == 12


def test_a_reader_may_leave_but_lost_results_are_an_error(tmp_path, closed_pipe):
    command = [*FLOWGC, "plan", "--size=64", "--beta=4", "--m0=0"]
    quiet = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE)
    closed = subprocess.run(["bash", "-c", '"$@" >&-', "bash", *command], stderr=subprocess.PIPE)
    assert (quiet.returncode, quiet.stderr) == (closed.returncode, closed.stderr) == (0, b"")
    with open("/dev/full", "w") as full:  # noqa: PTH123
        lost = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert lost.returncode == 1 and "No space left" in lost.stderr and "Traceback" not in lost.stderr


def test_an_ascii_locale_gets_words(tmp_path):
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    text = subprocess.run(
        [*FLOWGC, "analyze", run_short(tmp_path, measure_every=1).out], env=env, capture_output=True
    ).stdout
    assert b"<Q^2>" in text and b"beta = 2" in text and b"\\" not in text


def test_every_path_takes_a_tilde_and_variables(flowgc, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PLACE", str(tmp_path))
    (tmp_path / "run.toml").write_text('out = "$PLACE/run"\n')
    for command in (
        ("run", "~/run.toml", *flags(SHORT), "--status-file=~/status"),
        ("measure", "${PLACE}/run"),
        ("verify", "~/run"),
        ("analyze", "~/run", "--csv=~/a.csv", "--plot=$PLACE/a.png", "--pyerrors=~/a"),
        ("export", "$PLACE/run/checkpoint.h5", "~/a.npy"),
        ("measure", "~/a.npy", "--m0=0"),
        ("run", *flags(SHORT), "--start=$PLACE/a.npy", "--out=~/second"),
        ("init", "~/starter"),
    ):
        assert flowgc(*command).status == 0, command
    assert not list((tmp_path / "here").iterdir()) and flowgc_mpi.load_links("$PLACE/a.npy").shape == (2, 8, 8)
    monkeypatch.delenv("PLACE")
    assert_refused(flowgc("run", "~/run.toml", *flags(SHORT)), "PLACE", "not set")
    (tmp_path / "run").rename("$PLACE")  # a folder that really has such a name stays within reach
    assert flowgc("verify", "$PLACE").status == 0
