"""Users' code, named as FILE.py:NAME or MODULE:NAME."""

from __future__ import annotations

import importlib
import runpy
import sys
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError


def _run_file(path: str) -> dict[str, Any]:
    """As for a script, the modules beside it can be imported."""
    folder = str(Path(path).resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(path)


def load_name(text: str, what: str) -> Any:
    """Run the code, and return what it calls NAME. Not collective."""
    source, _, name = text.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"give the {what} as FILE.py:NAME, not as {text!r}")
    try:
        names = _run_file(source) if source.endswith(".py") else vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(f"cannot load the {what} from {source}: {type(error).__name__}: {error}") from None
    if name not in names:
        raise InputError(f"{source} defines no {name}")
    return names[name]
