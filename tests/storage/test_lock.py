"""Locks that hold on one host only, and names that are never used twice."""

import fcntl
import socket
import time

import pytest
from helpers import run_short

from flowgc_mpi import FlowgcError, InputError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic, lock


@pytest.fixture
def other_host(monkeypatch):
    """After this is called, the kernel's locks no longer reach us."""
    monkeypatch.setattr(lock, "BEAT", 0.2)
    monkeypatch.setattr(lock, "LAPSE", 2.0)

    def move():
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
        monkeypatch.setattr(socket, "gethostname", lambda: "second")

    return move


def test_a_living_job_keeps_out_one_on_another_host(tmp_path, other_host):
    with lock.locked(Communicator(), tmp_path / ".lock") as check:
        other_host()
        with pytest.raises(InputError, match="in use by another job"):
            run_short(tmp_path)
        check()
    assert run_short(tmp_path).step == 12 and not list(tmp_path.glob("*.claim"))


def test_a_silent_claim_lapses_and_its_job_may_write_no_more(tmp_path, other_host):
    frozen = lock._Lock(tmp_path / ".lock")
    frozen.acquire()
    frozen._released.set()
    other_host()
    started = time.monotonic()
    with lock.locked(Communicator(), tmp_path / ".lock"):
        assert time.monotonic() - started >= 2.5 * lock.BEAT
        with pytest.raises(FlowgcError, match="another job took over"):
            frozen.check()
    frozen.release()


def test_the_lock_that_a_dead_host_keeps_on_nfs_lapses_with_its_claim(tmp_path, other_host, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.1)
    holder = lock._Lock(tmp_path / ".lock")
    holder.acquire()
    monkeypatch.setattr(socket, "gethostname", lambda: "second")
    with pytest.raises(InputError, match="in use"), lock.locked(Communicator(), tmp_path / ".lock"):
        pass
    holder._released.set()
    for _ in range(2):
        with lock.locked(Communicator(), tmp_path / ".lock") as check:
            check()
    holder.release()


def test_no_temporary_name_is_used_twice(tmp_path, monkeypatch):
    names, sync = [], atomic.sync
    monkeypatch.setattr(atomic, "sync", lambda path: (names.append(path.name), sync(path)))
    for steps in (4, 8, 12):
        run_short(tmp_path, steps=steps)
    partial = [name for name in names if name.endswith(atomic.PARTIAL)]
    assert len(partial) == len(set(partial)) > 10
