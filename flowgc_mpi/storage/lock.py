"""Keep a second job out of a folder.

The kernel's lock dies with its job, but on many cluster file systems it holds on one host only, and on NFS 3 it
outlives a host that has died. So each job also leaves a claim, a file that it rewrites every few seconds. A claim that
has not changed for LAPSE seconds is dead.
"""

from __future__ import annotations

import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from flowgc_mpi.errors import InputError, StorageError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic

BEAT, LAPSE = 2.0, 30.0
_PATIENCE = 3.0  # seconds for which the ranks of a killed job may linger


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


class _Lock:
    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, -1
        self._claim = path.with_name(f"{path.name}.{secrets.token_hex(8)}.claim")
        self._holder = f"process {os.getpid()} on {socket.gethostname()}"
        self._released = threading.Event()
        self._claimed = False

    def _refuse(self, holder: str) -> NoReturn:
        raise InputError(
            f"{self._path.parent} is in use by another job ({holder}). Wait for it, or choose another folder."
        )

    def acquire(self) -> None:
        folder = self._path.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # a copy made with links must not share the lock of its original
                if self._path.is_symlink() or self._path.stat().st_nlink > 1:
                    self._path.unlink()
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            host_is_ours = self._take_kernel_lock()
            is_held = host_is_ours is None
            self._claim.touch()
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write to the folder {folder}: {cause}") from None
        # Each job claims first and looks then, so of two that start together at least one sees the other.
        self._claimed = True
        self._renew(0)
        threading.Thread(target=self._beat, daemon=True).start()
        for other in folder.glob(f"{self._path.name}.*.claim"):
            if other != self._claim:
                self._outwait(other, bool(host_is_ours))
        if is_held:  # by a host that has died, so the lock moves to a new file
            with suppress(OSError):
                self._path.unlink()
                stale, self._descriptor = self._descriptor, os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                os.close(stale)
                self._take_kernel_lock()
        with suppress(OSError):  # the name of the holder is only a courtesy
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, f"{self._holder}\n".encode())

    def _take_kernel_lock(self) -> bool | None:
        """False on a file system that has no locks. None if another host has it, whose claim must then decide."""
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return False
            if time.monotonic() > deadline:
                holder = _read(self._path)[:200].strip()
                claims = map(_read, self._path.parent.glob(f"{self._path.name}.*.claim"))
                has_claim = any(claim.startswith(f"{holder}\n") for claim in claims)
                if has_claim and not holder.endswith(f" on {socket.gethostname()}"):
                    return None
                self._refuse(holder)
            time.sleep(0.1)

    def _outwait(self, other: Path, host_is_ours: bool) -> None:
        """Refuse if another claim is being renewed, and remove it once it has lapsed."""
        first = _read(other)
        holder = first.partition("\n")[0]
        with suppress(FileNotFoundError):
            if not (host_is_ours and self._is_from_this_host(first)):
                age = self._claim.stat().st_mtime - other.stat().st_mtime
                # The hosts' clocks may differ, so even an old claim is watched for a few beats.
                deadline = time.monotonic() + min(max(LAPSE - age, 2.5 * BEAT), LAPSE)
                while time.monotonic() < deadline and other.exists():
                    time.sleep(BEAT / 10)
                    if (now := _read(other)) and now != first:
                        self._refuse(holder or now.partition("\n")[0])
            with suppress(PermissionError):
                other.unlink()

    @staticmethod
    def _is_from_this_host(claim: str) -> bool:
        """Then its job is dead if we have the kernel's lock. If its process lives, it is watched all the same."""
        try:
            host, process, _ = json.loads(claim.partition("\n")[2])
        except ValueError:
            return False
        return host == socket.gethostname() and not Path(f"/proc/{process}/fd/0").exists()

    def _renew(self, count: int) -> None:
        text = f"{self._holder}\n{json.dumps([socket.gethostname(), os.getpid(), count])}\n"
        with suppress(OSError, StorageError):  # a claim that was removed stays removed
            if self._claim.stat().st_nlink > 1:  # its twin in a copy of the folder must lapse
                atomic.write_bytes(self._claim, text.encode())
            with self._claim.open("r+b") as file:
                file.write(text.encode())

    def _beat(self) -> None:
        count = 0
        while not self._released.wait(BEAT):
            count += 1
            self._renew(count)

    def check(self) -> None:
        if self._claimed and not self._claim.exists():
            raise StorageError(
                f"this job's claim on {self._path.parent} is gone: it was silent for more than {LAPSE:g} seconds and "
                "another job took over, or the folder was removed. It stops, and writes nothing more."
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            self._claim.unlink()
        self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


_held: set[_Lock] = set()  # by this process


def _disown_locks() -> None:
    """A forked child shares the kernel's locks, and would hold them beyond the end of their job."""
    while _held:
        _held.pop().close()


os.register_at_fork(after_in_child=_disown_locks)


@contextmanager
def locked(comm: Communicator, path: Path) -> Iterator[Callable[[], None]]:
    """Make the folder of `path`, and hold that lock on rank 0. Collective.

    It yields a check, not collective, that raises on rank 0 if the lock has been lost.
    """
    lock = _Lock(path)
    _held.add(lock)
    try:
        comm.on_root(lock.acquire)
        yield lock.check
    finally:
        if lock in _held:
            lock.release()
            _held.remove(lock)
