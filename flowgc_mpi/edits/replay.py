"""The rule by which a user's function counts as the one whose results were stored. Nothing here is collective.

Code does not define results: a function may read a file, or call a library that was changed. So it is called again on
inputs whose results are stored. Its fingerprint decides only where such a replay cannot.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import ObservableError, UpdateError


class Verdict(Enum):
    SAME = auto()
    OTHER = auto()
    RANDOM = auto()  # the function gives two results for one input
    UNKNOWN = auto()  # the input or the stored result is missing


class Tolerance(NamedTuple):
    relative: float
    absolute: float | np.ndarray

    def allows(self, first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and bool(np.isclose(first, second, *self, equal_nan=True).all())


def replay(call: Callable[[], np.ndarray], stored: np.ndarray, tolerance: Tolerance) -> Verdict:
    """The verdict on one stored result. A result that differs is computed again, to tell an edit from noise."""
    try:
        first = call()
        if tolerance.allows(first, stored):
            return Verdict.SAME
        is_random = first.shape == stored.shape and not tolerance.allows(first, call())
    except (ObservableError, UpdateError):  # the function that was stored had a result here
        return Verdict.OTHER
    return Verdict.RANDOM if is_random else Verdict.OTHER


def is_continued(verdicts: Iterable[Verdict], is_same_code: bool) -> bool:
    """Whether the function may add to the stored results."""
    known = set(verdicts) - {Verdict.UNKNOWN}
    return known == {Verdict.SAME} or (is_same_code and (not known or Verdict.RANDOM in known))
