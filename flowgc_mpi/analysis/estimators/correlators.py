"""From a correlator to its effective masses and its fitted mass. The estimators of the mesons share this."""

from __future__ import annotations

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Mass, Quantity
from flowgc_mpi.analysis.fits import FitRange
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


def _report_effective(
    section: Section, mass: Mass, correlator: list[Mean], connected: np.ndarray | None, may_fade: bool
) -> None:
    """The signal is judged as in `cosh_fit`.

    Where a correlator fades, passing only large values at t + 1 would pass low masses. So its value at t must be
    larger still, which is then what decides.
    """
    report_times(section, mass, correlator)
    signals = np.array([mean.value for mean in correlator])
    if connected is not None:
        signals = np.minimum(connected, 3 * signals)
    pairs = zip(signals, correlator, strict=True)
    is_weak = [not mean.error or signal < _CLEAR_EFFECTIVE_MASS * mean.error for signal, mean in pairs]
    points = (spectrum.effective_mass(correlator, t, section.ensemble.extent) for t in range(len(correlator) - 1))
    keys = [section.report(mass.effective, UNKNOWN if isinstance(at, str) else at, t) for t, at in enumerate(points)]
    ahead = _CLEAR_BEFORE if may_fade and connected is None else 0
    is_late = [signals[t] < ahead * (later.error or 0) for t, later in enumerate(correlator[1:])]
    faded = [key for t, key in enumerate(keys) if is_weak[t] or is_weak[t + 1] or is_late[t]]
    section.doubt(DoubtKind.WEAK_SIGNAL, "", faded)


def report_plateau(section: Section, mass: Mass, correlator: list[Mean], span: FitRange) -> None:
    """Report a correlator that has a signal at all times, its effective masses, and their mean."""
    _report_effective(section, mass, correlator, None, may_fade=False)
    section.report(mass, spectrum.plateau(correlator, span, section.ensemble.extent))


def report_cosh(
    section: Section, mass: Mass, correlator: list[Mean], span: FitRange, connected: np.ndarray | None = None
) -> None:
    """Report a correlator that may fade into its noise, its effective masses, and the fit of a cosh."""
    _report_effective(section, mass, correlator, connected, may_fade=True)
    section.report(mass, spectrum.cosh_fit(correlator, span, section.ensemble.extent, connected))
