"""Imports of libraries that the caller's environment would break, through settings that we do not use."""

from __future__ import annotations

import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType


def load_matplotlib() -> None:
    """Matplotlib's import, which fails if MPLBACKEND names a back end that is missing. Our plots need no back end."""
    if "matplotlib" in sys.modules or not (backend := os.environ.pop("MPLBACKEND", "")):
        return
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):  # a valid choice still holds for the caller's own plots
        matplotlib.rcParams["backend"] = backend


@contextmanager
def not_needing(name: str) -> Iterator[None]:
    """A span in which an empty module stands in for one that cannot be loaded, and that is imported but never used."""
    try:
        importlib.import_module(name)
    except ImportError:
        sys.modules[name] = ModuleType(name)
    else:
        name = ""
    try:
        yield
    finally:
        sys.modules.pop(name, None)


def shadowing_folder(error: BaseException) -> str | None:
    """The entry of PYTHONPATH that holds a library whose import raised this error, if there is one."""
    entries = [entry for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]
    for frame, _ in traceback.walk_tb(error.__traceback__):
        package, file = frame.f_globals.get("__name__", "").partition(".")[0], Path(frame.f_code.co_filename)
        for entry in entries:
            if package not in ("", __package__) and file.is_relative_to(Path(entry).absolute() / package):
                return entry
    return None
