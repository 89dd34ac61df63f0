"""Replace files so that a reader, or a job after a crash, finds the old one or the new one and never a mixture."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flowgc_mpi.errors import StorageError

PARTIAL = ".partial"


def partial_of(path: Path) -> Path:
    """Where the next version of `path` is written."""
    return path.with_name(f".{path.name}{PARTIAL}")


def previous_of(path: Path) -> Path:
    return path.with_suffix(f".previous{path.suffix}")


def versions_of(path: Path) -> list[Path]:
    """The file and its previous version, as far as they exist, newest first."""
    return [version for version in (path, previous_of(path)) if version.exists()]


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield the partial file of `path`. On a failure, remove it and name the cause."""
    try:
        yield partial_of(path)
    except Exception as error:
        with suppress(OSError):
            partial_of(path).unlink()
        if not isinstance(error, OSError):
            raise
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(f"cannot write {path}: {cause}. What was saved before is whole.") from None


def reserve(path: Path, size: int) -> None:
    """Extend a file by `size` real bytes. HDF5 and MPI-IO cope badly with a full disk, so it must show up here."""
    with path.open("ab") as file:
        for done in range(0, size, 1 << 20):
            file.write(bytes(min(1 << 20, size - done)))


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def commit(path: Path, keep_previous: bool = False) -> None:
    """Put the partial file in the place of `path`."""
    with writing(path) as partial:
        _sync(partial)
        if keep_previous and path.exists():
            previous, link = previous_of(path), partial_of(previous_of(path))
            try:
                link.unlink(missing_ok=True)
                link.hardlink_to(path)
            except OSError:  # no hard links here, so for a moment there is only the previous file
                path.replace(previous)
            else:
                link.replace(previous)
                link.unlink(missing_ok=True)  # renaming does nothing when both names are one file already
        partial.replace(path)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(path.parent)


def write_bytes(path: Path, content: bytes, keep_previous: bool = False) -> None:
    with writing(path) as partial:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
    commit(path, keep_previous)
