"""The rows of several replicas, laid out for the Γ method of pyerrors."""

from __future__ import annotations

import hashlib
import importlib
import warnings
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from flowgc_mpi.libraries import load_matplotlib, not_needing

if TYPE_CHECKING:
    from pyerrors import Obs

FEWEST_SAMPLES = 8  # with fewer, the Γ method has no window to choose


@cache
def pyerrors() -> Any:
    """The library. It takes two seconds to load, which a run that is too short for errors is spared."""
    load_matplotlib()
    # On conda's Python, sqlite3 cannot load once Torch has brought in the system's older C++ library.
    with warnings.catch_warnings(), not_needing("sqlite3"):
        warnings.simplefilter("ignore", DeprecationWarning)  # it imports scipy.odr
        return importlib.import_module("pyerrors")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def _stretches(steps: np.ndarray, spacing: int) -> np.ndarray:
    """Number the stretches of that many steps which hold a row, and give each row the number of its own.

    The Γ method needs an evenly spaced series. The sums over these stretches are one, and their total has the same
    variance as that of the rows, however densely a part of the chain was measured.
    """
    stretch = np.unique((steps - 1) // spacing, return_inverse=True)[1]
    return stretch if stretch[-1] + 1 >= FEWEST_SAMPLES else np.arange(len(steps))


class Chains:
    """`steps` has the steps of each replica's rows, by its label. An array over the rows holds the replicas in turn.

    pyerrors takes away each replica's own mean, and much of a short replica's fluctuations with it. So replicas stay
    `apart` only if all are long. Otherwise they are joined end to end, as one chain that forgets all at each joint.
    The rows are `by_step` if pyerrors knows each by its own replica and step, whatever other rows there are.
    """

    def __init__(self, name: str, steps: Mapping[str, np.ndarray], apart: bool = False) -> None:
        self.name, self.labels = name, list(steps)
        self.lengths = np.array([len(at) for at in steps.values()], int)
        self.replica = np.repeat(np.arange(len(steps)), self.lengths)  # of each row
        self._series: dict[str, tuple[slice, np.ndarray, range]] = {}
        self.by_step = False
        if self.lengths.sum() < FEWEST_SAMPLES:
            return
        if len(steps) > 1 and not (apart and self.lengths.min() >= FEWEST_SAMPLES):
            offsets = np.cumsum([0, *(at[-1] - min(at[0] - 1, 0) for at in steps.values())])
            joined = [at - min(at[0] - 1, 0) + offset for at, offset in zip(steps.values(), offsets, strict=False)]
            steps = {f"r_joined_{digest(' '.join(steps))}": np.concatenate(joined)}
        gaps = np.concatenate([np.diff(at) for at in steps.values()])
        usual = int(np.quantile(gaps, 0.5, method="higher"))
        self.by_step = list(steps) == self.labels and bool((gaps == usual).all())
        start = 0
        for label, at in steps.items():
            stretch = _stretches(at, usual)
            first = int(at[0]) if (gaps == usual).all() else usual
            places = range(first, first + usual * int(stretch[-1]) + 1, usual)
            self._series[f"{name}|{label}"] = (slice(start, start + len(at)), stretch, places)
            start += len(at)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """The sum of the terms of each replica."""
        return np.bincount(self.replica, terms)

    def within(self, terms: np.ndarray) -> np.ndarray:
        """The terms, less the mean of their own replica."""
        return terms - (self.sums(terms) / self.lengths)[self.replica]

    def obs(self, value: float, terms: np.ndarray) -> Obs:
        """The value whose fluctuation is the sum of the terms, with its error."""
        sums = [np.bincount(stretch, terms[rows]) for rows, stretch, _ in self._series.values()]
        count = sum(map(len, sums))
        places = [at for _, _, at in self._series.values()]
        obs = pyerrors().Obs([value + count * part for part in sums], list(self._series), idl=places)
        with np.errstate(all="ignore"):
            obs.gamma_method(S=2.0, tau_exp=0, N_sigma=1)  # whatever defaults the caller has given pyerrors
        return obs
