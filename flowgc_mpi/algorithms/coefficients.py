"""The coefficients of the inner levels, and how thermalisation tunes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from flowgc_mpi.algorithms.base import Tuner
from flowgc_mpi.algorithms.regression import FEWEST_SAMPLES, Regression
from flowgc_mpi.records import TunedSettings, TuningStatistics
from flowgc_mpi.theory import Theory

_BLOCK_PER_FLAVOUR = 1.3  # a block's determinant also stands in for the loops that leave it


class Coefficients(NamedTuple):
    """F1 = c11·g, F2 = c21·g + c22·b and F3 = c31·g + c32·b + c33·e. Any values give an exact chain."""

    c11: float
    c21: float
    c22: float
    c31: float
    c32: float
    c33: float

    @classmethod
    def initial(cls, theory: Theory, given: Sequence[float] | None = None) -> Coefficients:
        beta, flavours = theory.beta, float(theory.flavours)
        return cls(*given or (theory.effective_beta, beta, _BLOCK_PER_FLAVOUR * flavours, beta, 0.0, flavours))


class CouplingTuner(Tuner):
    """Tunes c11 by a regression of (Δg, Δ ln det D), for an algorithm with no levels in between.

    The first quarter of the thermalisation is left out of the fits. They are made at the end of each later quarter.
    `retarget` is told each new c11.
    """

    tuned: tuple[str, ...] = ("c11",)
    variables: tuple[int, ...] = (2,)  # in each regression

    def __init__(self, theory: Theory, start: Coefficients, retarget: Callable[[float], None] | None = None) -> None:
        self.theory, self._retarget = theory, retarget
        self.regressions = [Regression(count) for count in self.variables]
        self._use(start)

    def _use(self, coefficients: Coefficients) -> None:
        self.c = coefficients
        if self._retarget:
            self._retarget(coefficients.c11)

    def fitted(self) -> Coefficients:
        theory = self.theory
        (c11,) = self.regressions[0].fit((theory.beta, theory.flavours), (theory.effective_beta,), 0.3)
        return self.c._replace(c11=c11)

    def adapt(self, done: int, total: int) -> None:
        if done == total // 4:
            for regression in self.regressions:
                regression.gram[:] = 0
        enough = any(regression.count >= FEWEST_SAMPLES for regression in self.regressions)
        if enough and done in (total // 2, 3 * total // 4, total):
            self._use(self.fitted())

    def settings(self) -> TunedSettings:
        return cast(TunedSettings, {name: getattr(self.c, name) for name in self.tuned})

    def statistics(self) -> TuningStatistics:
        return {"regressions": [regression.gram.tolist() for regression in self.regressions]}

    def restore(self, settings: TunedSettings, statistics: TuningStatistics) -> None:
        self._use(self.c._replace(**{name: cast(dict[str, float], settings)[name] for name in self.tuned}))
        for regression, gram in zip(self.regressions, statistics["regressions"], strict=True):
            regression.gram = np.array(gram)


class LevelTuner(CouplingTuner):
    """Tunes all the coefficients of the five-level step, from the samples of levels 2, 3 and 4."""

    tuned = Coefficients._fields
    variables = (2, 3, 4)

    def fitted(self) -> Coefficients:
        """The coefficients with which each level's ΔF is the best linear prediction of the ΔF above it."""
        prior = Coefficients.initial(self.theory)
        second, third, fourth = self.regressions
        f3 = fourth.fit((self.theory.beta, 0.0, 0.0, self.theory.flavours), prior[3:], 0.03)
        f2 = third.fit(f3, prior[1:3], 0.5)
        return Coefficients(*second.fit(f2, prior[:1], 0.3), *f2, *f3)
