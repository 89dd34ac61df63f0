"""Fits of a mass to means that are correlated.

Points are weighted by their own variances alone, since an estimated covariance would make the fit look better than it
is. The error follows from the fluctuations of the points, so it has all their correlations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.means import UNKNOWN, Mean, derived

TOO_FEW = "there are too few measurements"
NO_SIGNAL = "there is no clear signal; it needs more measurements"
TOO_HOT = "the lattice is too short in time for a plateau; from 4 slices on, --fit-range fits all the same"
_MASSES = np.geomspace(1e-3, 6, 60)  # among which the best one is first looked for

Point = Mean | str  # a value, or why there is none
FitRange = tuple[int, int]  # the first and the last effective mass, so the correlator is used up to `last` + 1


class Fit(NamedTuple):
    """A fitted value, or the `reason` why there is none. χ² is `correlated` if the covariance could be estimated."""

    mean: Mean = UNKNOWN
    reason: str | None = None
    range: FitRange | None = None
    times: tuple[int, ...] = ()  # that were used
    momenta: tuple[int, ...] | None = None  # in their place
    left_out: Mapping[int, str] = {}  # times, and why
    chi_squared: float | None = None
    dof: int | None = None
    correlated: bool = False
    p_value: float | None = None
    systematic_error: float | None = None

    def __str__(self) -> str:
        return self.mean.uncertain.with_systematic(self.systematic_error)

    @property
    def total_error(self) -> float:
        return math.hypot(self.mean.error or 0, self.systematic_error or 0)


def propagated(value: float, slopes: Sequence[float] | np.ndarray, fits: Sequence[Fit]) -> Fit:
    """A function of fitted values, by its derivatives. Their systematic errors are taken as independent."""
    systematic = float(np.linalg.norm(np.multiply(slopes, [fit.systematic_error or 0 for fit in fits])))
    return fits[0]._replace(mean=derived(value, slopes, [fit.mean for fit in fits]), systematic_error=systematic)


def unusable(point: Point) -> str:
    """Why a point cannot be fitted, or nothing."""
    if isinstance(point, str):
        return point
    return TOO_FEW if point.obs is None else "" if point.error else "the measurements do not vary"


def _values_and_errors(points: list[Mean]) -> np.ndarray:
    return np.array([(point.value, point.error) for point in points]).T


def judged(mean: Mean, points: list[Mean], design: np.ndarray) -> Fit:
    """A result with the χ² of its linear model, which has the points' correlations if enough samples show them."""
    dof = len(points) - design.shape[1]
    if dof == 0:
        return Fit(mean, chi_squared=0.0, dof=0)
    values, errors = _values_and_errors(points)
    terms = np.array([point.fluctuation.terms for point in points if point.fluctuation])
    samples = terms.shape[1] / (2 * max(point.tau_int.value or 0 for point in points))
    correlation = np.corrcoef(terms)
    correlated = bool(samples > 2 * len(points) and np.linalg.cond(correlation) < 1e10)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation if correlated else np.eye(len(points)))) / errors
    residuals = whiten @ (values - design @ np.linalg.lstsq(whiten @ design, whiten @ values, rcond=None)[0])
    chi_squared = float(residuals @ residuals)
    # Hotelling's distribution allows for a covariance that is itself estimated.
    scaled = chi_squared * (samples - dof) / (dof * (samples - 1)) if correlated else 0
    chance = float(scipy.special.fdtrc(dof, samples - dof, scaled)) if correlated else None
    return Fit(mean, chi_squared=chi_squared, dof=dof, correlated=correlated, p_value=chance)


def constant(points: Mapping[int, Point]) -> Fit:
    """The weighted mean of those points that have a value."""
    left_out = {time: reason for time, point in points.items() if (reason := unusable(point))}
    used = {time: point for time, point in points.items() if isinstance(point, Mean) and time not in left_out}
    if not used:
        return Fit(reason="; ".join(dict.fromkeys(left_out.values())) or "the lattice is too short", left_out=left_out)
    means = list(used.values())
    values, errors = _values_and_errors(means)
    weights = errors**-2 / (errors**-2).sum()
    fit = judged(derived(float(weights @ values), weights, means), means, np.ones((len(means), 1)))
    return fit._replace(times=tuple(used), left_out=left_out)


def one_mass(points: list[Mean], shapes: Callable[[float], np.ndarray], clear: float) -> Fit:
    """The mass at which a sum of the columns of `shapes(mass)` fits best. The last column is the signal.

    A point may be noise around zero, so no fit has to end where the signal does. There is a mass only if the signal's
    amplitude is `clear` standard deviations or more. Below that, the mass is too far from linear in the points.
    """
    if reason := next(filter(None, map(unusable, points)), ""):
        return Fit(reason=reason)
    values, errors = _values_and_errors(points)

    def solver(design: np.ndarray) -> np.ndarray:
        """The matrix that takes the values to the coefficients of the columns."""
        scaled = design / errors[:, None]
        sizes = np.linalg.norm(scaled, axis=0)
        return np.linalg.pinv(scaled / sizes) / sizes[:, None] / errors

    def miss(mass: float) -> float:
        design = shapes(mass)
        return float((((design @ solver(design) @ values - values) / errors) ** 2).sum())

    best = int(np.argmin([miss(mass) for mass in _MASSES]))
    if best in (0, len(_MASSES) - 1):
        return Fit(reason=NO_SIGNAL)
    mass = float(scipy.optimize.minimize_scalar(miss, bounds=_MASSES[[best - 1, best + 1]], options={"xatol": 1e-10}).x)
    rows = solver(shapes(mass))
    amplitudes = rows @ values
    if not amplitudes[-1] > clear * (derived(0.0, rows[-1], points).error or math.inf):
        return Fit(reason=NO_SIGNAL)
    slope = (shapes(mass + 1e-6) - shapes(mass - 1e-6)) @ amplitudes / 2e-6
    design = np.column_stack([shapes(mass), slope])
    return judged(derived(mass, solver(design)[-1], points), points, design)
