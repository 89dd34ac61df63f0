"""The files that the user means by names, folders, patterns and lists of names."""

from __future__ import annotations

import glob
import logging
import os
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from flowgc_mpi.errors import InputError
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage.arrays.contents import listed
from flowgc_mpi.storage.arrays.numbered_names import family_of, natural_order
from flowgc_mpi.storage.arrays.unpacking import Unpacker, is_pipe, split_name
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.replicas import read_replicas
from flowgc_mpi.text import read_text

_log = logging.getLogger("flowgc")
_LONGEST_LIST = 1 << 28  # bytes


class Files(NamedTuple):
    paths: list[Path]
    reordering: str  # a warning if their order overrules one that may be meant


def _in_natural_order(paths: list[Path]) -> list[Path]:
    return [paths[place] for place in natural_order([str(path.absolute()) for path in paths])]


def _reordering(paths: list[Path]) -> str:
    """A warning if the natural order overrules the order of names that differ by more than numbers."""
    ranks = {path: rank for rank, path in enumerate(_in_natural_order(paths))}
    for one, other in pairwise(paths):
        if ranks[one] > ranks[other] and family_of(str(one.absolute())) != family_of(str(other.absolute())):
            return (
                f"files are taken in their natural order, so {other} comes before {one}. A list of ln q must have "
                "that order too."
            )
    return ""


def _in_folder(folder: Path, obstacle: Callable[[Path], str]) -> list[Path]:
    """The files whose names differ only in numbers go together, so that a damaged field is not just passed over."""
    if read_replicas(folder):
        raise InputError(f"{folder} is a run of several replicas. Import each of its folders replica* by itself.")
    if RunFolder(folder).has_history:
        folder = RunFolder(folder).config(0).parent
    try:
        entries = _in_natural_order([path for path in folder.iterdir() if not path.name.startswith(".")])
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    families: dict[str, list[Path]] = {}
    for path in entries:
        families.setdefault(family_of(path.name), []).append(path)
    obstacles = {key: obstacle(paths[0]) and obstacle(paths[len(paths) // 2]) for key, paths in families.items()}
    taken = {key: paths for key, paths in families.items() if not obstacles[key]}
    if not taken:
        largest = max(families, key=lambda key: len(families[key]), default=None)
        raise InputError(f"the folder {folder} holds no fields" + (f": {obstacles[largest]}" if largest else ""))
    if len(taken) > 1 and any(len(paths) > 1 for paths in taken.values()):
        raise InputError(
            f"the folder {folder} holds several sets of fields: {listed(taken)}. "
            f"Choose by a pattern, as in '{folder / max(taken, key=lambda key: len(taken[key]))}'."
        )
    if others := [key if len(paths) > 1 else paths[0].name for key, paths in families.items() if key not in taken]:
        _log.warning("%s", f"these in {folder} cannot be read as fields, and are left out: {listed(others)}")
    return [path for paths in taken.values() for path in paths]


def _matches(pattern: Path) -> list[Path]:
    """The files that match PATTERN or PATTERN:NAME."""
    files, colon, array = str(pattern).rpartition(":")
    for text, ending in ((str(pattern), ""), (files, colon + array)):
        if found := glob.glob(text, recursive=True):  # noqa: PTH207
            return _in_natural_order([Path(name + ending) for name in found])
    raise InputError(f"no file matches the pattern {pattern}")


def _in_list(path: Path, unpacker: Unpacker) -> list[Path]:
    """One name a line. A name that is not found from here is looked for beside the list."""
    text = read_text(unpacker.plain(path).path, _LONGEST_LIST, path)
    lines = (line.strip().strip("\"'") for line in text.split("\n"))
    names = [path_of(line) for line in lines if line and not line.startswith("#")]
    if not names:
        raise InputError(f"the list {path} names no file")
    return [name if _exists(name) or not _exists(path.parent / name) else path.parent / name for name in names]


def _exists(path: Path) -> bool:
    return os.path.lexists(split_name(path)[0])


def files_meant(given: Sequence[str], unpacker: Unpacker, obstacle: Callable[[Path], str]) -> Files:
    """`obstacle` says why a file holds no fields, or nothing."""
    names: list[Path] = []
    for word in map(os.fspath, given):
        is_list = word.startswith("@") and not _exists(Path(word))
        names += _in_list(path_of(word[1:]), unpacker) if is_list else [path_of(word)]
    paths: list[Path] = []
    for name in names:
        for path in _matches(name) if not _exists(name) and set("*?[") & set(str(name)) else [name]:
            paths += _in_folder(path, obstacle) if path.is_dir() else [path]
    seen: dict[Path, Path] = {}
    for path in paths:
        if (other := seen.setdefault(path.resolve(), path)) is not path:
            raise InputError(f"{path} is a duplicate: the same file is also given as {other}")
    if any(is_pipe(split_name(path)[0]) for path in paths):  # the shell numbers its pipes downwards
        return Files(paths, "")
    return Files(_in_natural_order(paths), _reordering(paths))
