"""From a correlator to its effective masses and its fitted mass. The estimators of the mesons share this."""

from __future__ import annotations

from itertools import compress, takewhile
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Mass, Quantity
from flowgc_mpi.analysis.fits import Fit, FitRange, Point
from flowgc_mpi.analysis.means import UNKNOWN, Mean
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.fermions.checks import has_doublers

_CLEAR_EFFECTIVE_MASS = 10  # standard deviations of the correlator, below which its logarithm is too far from linear
_CLEAR_BEFORE = 25  # the same errors, for the time before


def folded_means(data: Data, values: np.ndarray, sign: int = 1) -> list[Mean]:
    """The correlator at t = 0 … T/2, from values (rows, T)."""
    return [data.mean(column) for column in spectrum.folded(values, sign).T]


def smoothed(section: Section, values: np.ndarray, span: FitRange) -> tuple[np.ndarray, FitRange]:
    """A correlator (rows, T) without the part that doublers make alternate in time, and the times that then serve."""
    if not has_doublers(section.quarks.fermions):
        return values, span
    return spectrum.without_alternation(values), (max(span[0], spectrum.BEYOND_CONTACT + 1), span[1])


def early_range(section: Section, start: float = 3.0, length: float = 0.6) -> FitRange:
    """The noise of quark loops is much the same at neighbouring times, so a longer range would only add to it."""
    return spectrum.early_range(section.ensemble.extent, section.ensemble.theory.beta, start, length)


def report_times(section: Section, mass: Mass, correlator: list[Mean]) -> None:
    for time, mean in enumerate(correlator):
        section.report(Quantity(mass.correlator, origin=mass.origin), mean, time)


class _Effective(NamedTuple):
    """The effective mass at each time, and whether its correlator has `faded` too far for it to be trusted."""

    points: list[Point]
    faded: list[bool]


def _effective(section: Section, correlator: list[Mean], connected: np.ndarray | None, may_fade: bool) -> _Effective:
    """The signal is judged as in `cosh_fit`.

    Where a correlator fades, passing only large values at t + 1 would pass low masses. So its value at t must be
    larger still, which is then what decides.
    """
    signals, times = np.array([mean.value for mean in correlator]), range(len(correlator) - 1)
    if connected is not None:
        signals = np.minimum(connected, 3 * signals)
    pairs = zip(signals, correlator, strict=True)
    is_weak = [not mean.error or signal < _CLEAR_EFFECTIVE_MASS * mean.error for signal, mean in pairs]
    ahead = _CLEAR_BEFORE if may_fade and connected is None else 0
    faded = [is_weak[t] or is_weak[t + 1] or signals[t] < ahead * (correlator[t + 1].error or 0) for t in times]
    return _Effective([spectrum.effective_mass(correlator, t, section.ensemble.extent) for t in times], faded)


def _with_systematic_error(section: Section, fit: Fit, span: FitRange, effective: _Effective) -> Fit:
    """The fit is compared with fits to its own times, the earlier ones, and the later ones until one has faded."""
    beta = section.ensemble.theory.beta
    times = spectrum.compared_times(span, len(effective.points) - 1, beta)
    clear = takewhile(lambda time: time <= span[1] or not effective.faded[time], times)
    points = {time: effective.points[time] for time in clear}
    return spectrum.with_systematic_error(fit, points, beta, has_doublers(section.quarks.fermions))


def _report(section: Section, mass: Mass, correlator: list[Mean], effective: _Effective, fit: Fit) -> None:
    report_times(section, mass, correlator)
    points = (UNKNOWN if isinstance(point, str) else point for point in effective.points)
    keys = [section.report(mass.effective, point, time) for time, point in enumerate(points)]
    section.doubt(DoubtKind.WEAK_SIGNAL, "", list(compress(keys, effective.faded)))
    section.report(mass, fit)


def report_plateau(section: Section, mass: Mass, correlator: list[Mean], span: FitRange) -> None:
    """Report a correlator that has a signal at all times, its effective masses, and their mean."""
    effective = _effective(section, correlator, None, may_fade=False)
    fit = spectrum.plateau(correlator, span, section.ensemble.extent)
    _report(section, mass, correlator, effective, _with_systematic_error(section, fit, span, effective))


def fitted_cosh(section: Section, correlator: list[Mean], span: FitRange, connected: np.ndarray | None) -> Fit:
    fit = spectrum.cosh_fit(correlator, span, section.ensemble.extent, connected)
    return _with_systematic_error(section, fit, span, _effective(section, correlator, connected, may_fade=True))


def report_cosh(
    section: Section, mass: Mass, correlator: list[Mean], span: FitRange, connected: np.ndarray | None = None
) -> None:
    """Report a correlator that may fade into its noise, its effective masses, and the fit of a cosh."""
    effective = _effective(section, correlator, connected, may_fade=True)
    _report(section, mass, correlator, effective, fitted_cosh(section, correlator, span, connected))
