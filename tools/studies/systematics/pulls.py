"""How far estimates are from their truths, in units of both errors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from flowgc_mpi.analysis.fits import Fit

_FAR, _SHARE_FAR, _UNLIKELY = 3, 0.01, 1e-3


class Pull(NamedTuple):
    total: float
    statistical: float

    @classmethod
    def of(cls, fit: Fit, truth: float, error: float = 0.0) -> Pull:
        off = fit.mean.value - truth
        return cls(off / math.hypot(fit.total_error, error), off / math.hypot(fit.mean.error or 0, error))


class Pulls(NamedTuple):
    setting: str
    estimate: str
    pulls: list[Pull]

    @property
    def _totals(self) -> np.ndarray:
        return np.array([pull.total for pull in self.pulls])

    @property
    def far(self) -> int:
        return int(np.count_nonzero(abs(self._totals) > _FAR))

    @property
    def holds(self) -> bool:
        """Whether the mean square is below 1 within three standard errors, and about 1 % or less are far."""
        count = len(self.pulls)
        is_narrow = np.mean(self._totals**2) < 1 + 3 * math.sqrt(2 / count)
        return bool(is_narrow and binom.sf(self.far - 1, count, _SHARE_FAR) > _UNLIKELY)

    @property
    def row(self) -> list[object]:
        both, alone = np.sqrt(np.mean(np.square(self.pulls), axis=0))
        numbers = [len(self.pulls), f"{self._totals.mean():+.2f}", f"{both:.2f}", self.far, f"{alone:.2f}"]
        return [self.setting, self.estimate, *numbers]


def by_estimate(setting: str, named: Iterator[tuple[str, Pull]]) -> list[Pulls]:
    found: dict[str, list[Pull]] = {}
    for name, pull in named:
        found.setdefault(name, []).append(pull)
    return [Pulls(setting, name, pulls) for name, pulls in found.items()]
