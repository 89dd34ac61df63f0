"""Paths as people type them."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})", re.ASCII)


def expanded(given: str | os.PathLike[str]) -> str:
    """The path with ~ and $VARIABLE filled in. A name that really has a $ in it stays, if it exists."""
    text = os.fspath(given)
    if text.startswith("~/") or text == "~" or not os.path.lexists(text):
        text = os.path.expanduser(text)  # noqa: PTH111

    def value(variable: re.Match[str]) -> str:
        name = variable[1] or variable[2]
        end = text.find("/", variable.end())
        if os.environ.get(name):
            return os.environ[name]
        if os.path.lexists(text if end < 0 else text[:end]):
            return variable[0]
        raise InputError(f"the path {text} needs the variable {name}, which is not set")

    return _VARIABLE.sub(value, text)


def path_of(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in os.fspath(given):
        raise InputError(f"a path is needed, not {given!r:.60}")
    return Path(expanded(given))
