"""Whether imported fields can be what they are said to be."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.lattice.gauge import pure_gauge_plaquette
from flowgc_mpi.theory import Theory

# A flavour shifts the coupling that the plaquette shows by up to about 0.2. The range is far wider, to refuse no
# true ensemble, and a mass cannot be told in this way.
_LEAST_SHIFT, _LARGEST_SHIFT = -0.03, 0.35
_SLACK = 0.03
_SUSPECT, _CERTAIN = 3, 5  # standard deviations beyond that range


def _noise(plaquettes: np.ndarray, beta: float, volume: int) -> float:
    """The error of their mean, if they had this coupling. The steps between them show their autocorrelation."""
    mean = pure_gauge_plaquette(beta)
    variance = (1 - mean / beta - mean**2) / volume
    loss = min((np.diff(plaquettes) ** 2).sum() / (2 * variance * len(plaquettes)), 1)  # 1 − ρ
    return math.sqrt(variance / max(len(plaquettes) * loss / (2 - loss), 1))


def unsuited(chains: Sequence[np.ndarray], theory: Theory, volume: int) -> tuple[str, bool]:
    """Why chains with these plaquettes are not the theory's, or nothing, and whether that is certain.

    The first third of each may be unthermalised.
    """
    late = np.concatenate([plaquettes[len(plaquettes) // 3 :] for plaquettes in chains])
    slack, seen = _SLACK + 2 / volume, float(late.mean())
    least = max(theory.beta * (1 - slack) + _LEAST_SHIFT * theory.flavours, 1e-3)
    most = theory.beta * (1 + slack) + _LARGEST_SHIFT * theory.flavours
    low, high = pure_gauge_plaquette(least), pure_gauge_plaquette(most)
    deviation = max((low - seen) / _noise(late, least, volume), (seen - high) / _noise(late, most, volume))
    if deviation < _SUSPECT:
        return "", False
    betas = np.geomspace(0.01, 1000, 2000)
    shown = np.interp(seen, pure_gauge_plaquette(betas), betas) - (theory.effective_beta - theory.beta)
    text = (
        f"the fields do not suit β = {theory.beta:g}: their plaquette is {seen:.4f}, where {low:.4f} to {high:.4f} is "
        f"expected. They look like beta = {max(shown, 0):.2g}. Check --beta and --flavours."
    )
    return text, bool(deviation > _CERTAIN)


class Place(NamedTuple):
    """The place of an imported field: among those of the files, and in its chain. All count from 0."""

    number: int
    chain: int
    step: int


class Duplicates:
    """A chain repeats a field when it rejects a proposal, but never comes back to one. Samples repeat none.

    Chains may share the field from which they start.
    """

    def __init__(self, name: Callable[[int], str], are_samples: bool) -> None:
        self._name, self._are_samples = name, are_samples
        self._last_seen: dict[tuple[bytes, int | None], Place] = {}
        self._starts: dict[int, bytes] = {}
        self._count = 0
        self.problem = ""
        self._repeats: list[int] = []

    def _why(self, place: Place, earlier: Place) -> str:
        if self._are_samples:
            return "Independent samples never repeat, so --log-q is not for the chain that a Metropolis test makes."
        if place.chain != earlier.chain:
            return "They are taken to be in different chains, which share no fields. Is --chains right?"
        distance = place.number - earlier.number
        return (
            "A chain never comes back to a field, so do two sets overlap? "
            f"If {distance} chains ran side by side, give --chains {distance}."
        )

    def add(self, links: np.ndarray, place: Place) -> None:
        digest = hashlib.sha256(links.tobytes()).digest()[:16]
        key = digest, place.chain if self._starts.setdefault(place.chain, digest) == digest else None
        earlier, self._last_seen[key] = self._last_seen.get(key), place
        self._count += 1
        if earlier is None:
            return
        if (earlier.chain, earlier.step + 1) == (place.chain, place.step) and not self._are_samples:
            self._repeats.append(place.number)
        elif not self.problem:
            names = f"{self._name(place.number)} is a duplicate of {self._name(earlier.number)}"
            self.problem = f"{names}. {self._why(place, earlier)}"

    def note(self) -> str:
        if not self._repeats:
            return ""
        return (
            f"{len(self._repeats)} of {self._count} fields are duplicates of the one before, first "
            f"{self._name(self._repeats[0])}. They are kept, as the rejected steps of a chain must be"
        )


def made_otherwise(recorded: Mapping[Path, ChainDefinition], stated: Theory) -> str:
    """A warning if a file records another theory in its parameters."""
    for path, definition in recorded.items():
        if not stated.is_like(made := definition.theory):
            return f"{path} was made at {made.describe()}, but is taken as a chain at {stated.describe()}."
    return ""
