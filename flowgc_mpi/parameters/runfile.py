"""Run files: TOML with the keys of `Parameters`."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.parameters.options import options_of, suggestion
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.paths import path_of
from flowgc_mpi.text import UNREADABLE, read_text


def _parse(path: Path) -> dict[str, Any]:
    # Text that is pasted from a web page has no-break spaces. Within quotes they are meant.
    text = re.sub("(\".*?\"|'.*?')|\xa0", lambda match: match[1] or " ", read_text(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1] if line else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}, in {shown.strip()[:80]!r}. "
            'Lines look like beta = 8.45 or size = "128x64", with plain quotes and spaces.'
        ) from None


def read_parameters(path: str | os.PathLike[str] | None = None, **overrides: Any) -> Parameters:
    """The parameters in a run file. Keywords override the file, and either of m0 and kappa overrides both.

    Args:
        path: a TOML file with the keys of `Parameters`, or None for the keywords alone
        **overrides: any keywords of `Parameters`

    Example:
        >>> parameters = flowgc_mpi.read_parameters("jobs/beta6.toml", steps=200)
    """
    known = [item.name for item in options_of(Parameters)]
    values = {}
    for key, value in (_parse(path_of(path)) if path is not None else {}).items():
        name = key.replace("-", "_")
        if isinstance(value, dict):
            raise InputError(f"{path}: a run file has no sections, so remove the line [{key}]")
        if name not in known:
            raise InputError(f"{path}: unknown key {key!r}. Did you mean {suggestion(name, known)!r}?")
        if name in values:
            raise InputError(f"{path}: {name} is given twice")
        if UNREADABLE in str(value):
            raise InputError(f"{path}: the value of {key} is in an unknown encoding. Save the file as UTF-8.")
        values[name] = value
    if unknown := [name for name in overrides if name not in known]:
        raise InputError(f"unknown parameter {unknown[0]!r}. Did you mean {suggestion(unknown[0], known)!r}?")
    if overrides.keys() & {"m0", "kappa"}:
        values |= {"m0": None, "kappa": None}
    return Parameters(**(values | overrides))
