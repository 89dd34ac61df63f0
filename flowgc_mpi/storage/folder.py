"""The names of the files in a run's folder, and the lock that keeps a second job out."""

from __future__ import annotations

import errno
import fcntl
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from flowgc_mpi.errors import InputError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.history import History, read_history

_PATIENCE = 3.0  # seconds for which the ranks of a killed job may linger


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def history(self) -> Path:
        return self.path / "history.h5"

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoint.h5"

    @property
    def measurements(self) -> Path:
        return self.path / "measurements.h5"

    @property
    def stop_file(self) -> Path:
        return self.path / "STOP"

    def config(self, step: int) -> Path:
        return self.path / "configs" / f"cfg_{step:08d}.h5"

    def configs(self) -> list[Path]:
        return sorted((self.path / "configs").glob("cfg_*.h5"))

    def read_history(self) -> History:
        if not self.path.is_dir():
            raise InputError(f"{self.path}: no such folder")
        if versions := atomic.versions_of(self.history):
            return read_history(versions[0])
        raise InputError(f"{self.path} holds no run: it has no {self.history.name}")

    def tidy(self) -> None:
        """Make the folders, and remove what a killed job left half written. The caller holds the lock."""
        configs = self.config(0).parent
        with atomic.writing(configs):
            configs.mkdir(exist_ok=True)
            for path in (*self.path.glob(f".*{atomic.PARTIAL}"), *configs.glob(f".*{atomic.PARTIAL}")):
                if path != atomic.partial_of(self.measurements):  # that one has a lock of its own
                    path.unlink()


def set_aside(path: Path) -> Path:
    """Rename a damaged file, so that it neither is lost nor takes the place of the good previous one."""
    names = (path.with_suffix(f".damaged{number or ''}{path.suffix}") for number in range(10**6))
    with atomic.writing(path):
        return path.replace(next(name for name in names if not name.exists()))


@contextmanager
def locked(comm: Communicator, path: Path) -> Iterator[None]:
    """Make the folder of `path`, and hold that file's lock on rank 0. Collective."""
    lock = _Lock(path)
    try:
        comm.on_root(lock.acquire)
        yield
    finally:
        lock.release()


class _Lock:
    """A lock on a file, which the kernel releases when its process dies. So a dead job never blocks the next."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, -1

    def acquire(self) -> None:
        folder = self._path.parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            cause = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write to the folder {folder}: {cause}") from None
        deadline = time.monotonic() + _PATIENCE
        while not self._try():
            if time.monotonic() > deadline:
                holder = os.read(self._descriptor, 200).decode(errors="replace").strip()
                raise InputError(
                    f"{folder} is in use by another job ({holder}). Wait for it, or choose another folder."
                )
            time.sleep(0.1)
        with suppress(OSError):  # the name of the holder is only a courtesy
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())

    def _try(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            logging.getLogger("flowgc").warning(
                "%s cannot be locked (%s), so nothing keeps a second job out", self._path.parent, error.strerror
            )
        return True

    def release(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
