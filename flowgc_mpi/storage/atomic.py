"""Replace files so that a reader, or a job after a crash, finds the old one or the new one and never a mixture."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from flowgc_mpi.errors import StorageError

PARTIAL = ".partial"


def new_partial(path: Path) -> Path:
    """A name under which to write the next version of `path`.

    It is never used again. A client of a network file system may remember what an old name led to, and would then
    write into the file that has since been renamed.
    """
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(8)}{PARTIAL}")


def previous_of(path: Path) -> Path:
    return path.with_suffix(f".previous{path.suffix}")


def versions_of(path: Path) -> list[Path]:
    """The file and its previous version, as far as they exist, newest first."""
    return [version for version in (path, previous_of(path)) if version.exists()]


@contextmanager
def writing(path: Path, partial: Path | None = None) -> Iterator[None]:
    """Name the cause of a failure to write `path`, and remove its partial file."""
    try:
        yield
    except Exception as error:
        if partial:
            with suppress(OSError):
                partial.unlink()
        if not isinstance(error, OSError):
            raise
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(f"cannot write {path}: {cause}. What was saved before is whole.") from None


def reserve(path: Path, size: int) -> None:
    """Extend a file by `size` real bytes. HDF5 and MPI-IO cope badly with a full disk, so it must show up here."""
    with path.open("ab") as file:
        for done in range(0, size, 1 << 20):
            file.write(bytes(min(1 << 20, size - done)))


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def commit(path: Path, partial: Path, keep_previous: bool = False) -> None:
    """Put the partial file in the place of `path`."""
    with writing(path, partial):
        sync(partial)
        if keep_previous and path.exists():
            previous = previous_of(path)
            link = new_partial(previous)
            try:
                link.hardlink_to(path)
            except OSError:  # no hard links here, so for a moment there is only the previous file
                path.replace(previous)
            else:
                link.replace(previous)
                link.unlink(missing_ok=True)  # renaming does nothing when both names are one file already
        partial.replace(path)
        with suppress(OSError):  # not every file system can sync a folder
            sync(path.parent)


@contextmanager
def replacing(path: Path, keep_previous: bool = False) -> Iterator[Path]:
    """Yield a name to write to. If that goes well, the file takes the place of `path`."""
    partial = new_partial(path)
    with writing(path, partial):
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
    commit(path, partial, keep_previous)


def write_bytes(path: Path, content: bytes | memoryview, keep_previous: bool = False) -> None:
    with replacing(path, keep_previous) as partial:
        partial.write_bytes(content)


def remove_partials(folder: Path, pattern: str) -> None:
    """Remove what a killed job left half written of the files that match. The caller holds their lock."""
    with writing(folder):
        for path in folder.glob(f".{pattern}{PARTIAL}"):
            path.unlink(missing_ok=True)
