"""Whether a file belongs to a chain. After `cp -r` or rsync, a folder can hold the files of two."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import ForeignFileError, InputError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.parameters.declared import RunOptions
from flowgc_mpi.parameters.options import Recorded, options_of
from flowgc_mpi.storage.history import History

# What a definition means by leaving a parameter out.
_WHEN_ABSENT = {"fermions": "wilson", "determinant": "whole", "gaps": True} | {
    item.name: item.default for item in options_of(RunOptions) if item.metadata["recorded"] is Recorded.IF_CHANGED
}


def _shown(name: str, value: Any) -> Any:
    """A user's own fermions and updates are too long to print."""
    if name == "update":
        return ", ".join(f"{one['name']} ({one['code'][:6]})" for one in value or ()) or "none"
    return Fermions.from_json(value).identity() if name == "fermions" and isinstance(value, dict) else value


def differing(old: Mapping[str, Any], new: Mapping[str, Any], where: tuple[str, str] = ("here", "was")) -> str:
    """How two sets of JSON values differ, in words, or nothing."""
    names = [name for name in {**old, **new} if old.get(name) != new.get(name)]
    if "algorithm" in names:  # the rest follows from that
        names = ["algorithm"]
    shown = ((name, _shown(name, new.get(name)), _shown(name, old.get(name))) for name in names)
    return "; ".join(f"{name} is {now} {where[0]} and {where[1]} {before}" for name, now, before in shown)


def differences(stored: ChainDefinition, wanted: ChainDefinition, where: tuple[str, str] = ("here", "was")) -> str:
    """How two definitions differ, in words, or nothing."""
    return differing(_WHEN_ABSENT | stored.to_json(), _WHEN_ABSENT | wanted.to_json(), where)


def require_same_chain(out: Path, stored: ChainDefinition, wanted: ChainDefinition) -> None:
    """Refuse to continue a folder's chain with another definition. One without a seed takes the stored seed."""
    if difference := differences(stored, wanted.with_seed(stored.seed) if wanted.seed is None else wanted):
        raise InputError(f"{out} holds another chain: {difference}. Use its parameters, or another --out.")


def refuse_foreign(path: Path, reason: str) -> None:
    if reason:
        raise ForeignFileError(f"{path} belongs to another chain: {reason}. Move it away. Nothing was changed.")


def require_own(
    history: History, path: Path, definition: ChainDefinition | None, steps: Any = (), plaquettes: Any = ()
) -> None:
    """Refuse a file that has other parameters than the history, or other plaquettes at the steps that both have.

    The second catches a chain with the same seed that went another way, as it does on another kind of processor.
    """
    if definition is None:
        refuse_foreign(path, "it has no parameters")
    elif definition != history.definition:
        refuse_foreign(path, differences(history.definition, definition, ("in it,", "in the history it is")))
    steps = np.atleast_1d(steps).astype(int)
    plaquettes = np.atleast_1d(plaquettes)
    known = (steps >= 1) & (steps <= history.last_step)
    if known.any():
        expected = history.steps["plaquette"][steps[known] - 1]
        agree = np.abs(plaquettes[known] - expected) < 1e-11
        if not agree.all():
            step, stored, ours = (values[~agree][0] for values in (steps[known], plaquettes[known], expected))
            refuse_foreign(path, f"at step {step} it has the plaquette {stored:.12f}, and the history {ours:.12f}")
