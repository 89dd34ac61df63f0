"""Whether imported fields can be what they are said to be."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable

import numpy as np
from scipy.special import i0e, i1e

from flowgc_mpi.theory import Theory

# A flavour shifts the coupling that the plaquette shows by up to about 0.2. The range is far wider, to refuse no
# true ensemble, and a mass cannot be told in this way.
_LEAST_SHIFT, _LARGEST_SHIFT = -0.1, 0.35
_SLACK, _DEVIATIONS, _CORRELATED = 0.03, 5, 40


def _pure_plaquette(beta: float) -> float:
    return float(i1e(beta) / i0e(beta))


def unsuited(plaquettes: np.ndarray, theory: Theory, volume: int) -> str:
    """Why fields with these plaquettes are not the theory's, or nothing. The first half may be unthermalised."""
    late = plaquettes[len(plaquettes) // 2 :]
    slack, seen = _SLACK + 3 / volume, float(late.mean())
    low = _pure_plaquette(theory.beta * (1 - slack) + _LEAST_SHIFT * theory.flavours)
    high = _pure_plaquette(theory.beta * (1 + slack) + _LARGEST_SHIFT * theory.flavours)
    spread = math.sqrt(1 - (usual := _pure_plaquette(theory.beta)) / theory.beta - usual**2)  # of one plaquette
    noise = _DEVIATIONS * spread / math.sqrt(volume * max(len(late) / _CORRELATED, 1))
    if low - noise <= seen <= high + noise:
        return ""
    betas = np.geomspace(0.01, 1000, 2000)
    shown = np.interp(seen, i1e(betas) / i0e(betas), betas) - (theory.effective_beta - theory.beta)
    return (
        f"the fields do not suit β = {theory.beta:g}: their plaquette is {seen:.4f}, where {low:.4f} to {high:.4f} is "
        f"expected. They look like beta = {max(shown, 0):.2g}. Check --beta and --flavours"
    )


class Duplicates:
    """A chain repeats a field when it rejects a proposal, but never comes back to one. Samples repeat none."""

    def __init__(self, name: Callable[[int], str], are_samples: bool) -> None:
        self._name, self._are_samples = name, are_samples
        self._last_seen: dict[bytes, int] = {}
        self._count = 0
        self.problem = ""
        self._repeats: list[int] = []

    def add(self, fields: np.ndarray) -> None:
        for number, links in enumerate(fields, self._count):
            key = hashlib.sha256(links.tobytes()).digest()[:16]
            earlier, self._last_seen[key] = self._last_seen.get(key), number
            if earlier == number - 1 and not self._are_samples:
                self._repeats.append(number)
            elif earlier is not None and not self.problem:
                why = "Independent samples never repeat, so --log-q is not for the chain that a Metropolis test makes"
                why = why if self._are_samples else "A chain never comes back to a field, so do two sets overlap"
                self.problem = f"{self._name(number)} is a duplicate of {self._name(earlier)}. {why}"
                self.problem += "." if self._are_samples else "?"
        self._count += len(fields)

    def note(self) -> str:
        if not self._repeats:
            return ""
        return (
            f"{len(self._repeats)} of {self._count} fields are duplicates of the one before, first "
            f"{self._name(self._repeats[0])}. They are kept, as the rejected steps of a chain must be"
        )
