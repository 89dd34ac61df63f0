"""Masses, from correlators that are folded about the middle of the lattice.

No fit range depends on the data: one that ended with the signal would go on where the noise happens to point upward.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy  # it loads its slow parts when they are used

from flowgc_mpi.analysis.fits import NO_SIGNAL, TOO_FEW, Fit, FitRange, Point, constant, one_mass, unusable
from flowgc_mpi.analysis.means import Mean, derived
from flowgc_mpi.analysis.model_average import Model, averaged, gaps, plateau_average

BEYOND_CONTACT = 2  # Wilson quarks couple neighbouring time slices directly, at any lattice spacing
REACHES_CONTACT = "the derivative would reach the contact term at t = 0"
_GROUND_STATE = 6  # the time, in units of 1/g, from which a pion is alone
_LIGHTEST, _HEAVIEST = 1e-6, 20.0
_HIGHEST_MOMENTUM = 2.7  # of the pole's fit, in units of g
_FEWEST_MOMENTA = 4
_VISIBLE, _CLEAR_COSH, _CLEAR_CONNECTED, _CLEAR_POLE = 3, 6, 10, 10  # standard deviations of an amplitude


def folded(correlators: np.ndarray, sign: int = 1) -> np.ndarray:
    """(C(t) ± C(T − t)) / 2 for t = 0 … T/2, from (samples, T)."""
    times = np.arange(correlators.shape[1] // 2 + 1)
    return (correlators[:, times] + sign * correlators[:, -times]) / 2


def without_alternation(correlators: np.ndarray) -> np.ndarray:
    """A binomial mean over five times. It keeps every mass, and damps a part (−1)^t·exp(−mt) by about (m/2)⁴."""
    return np.sum([math.comb(4, k) / 16 * np.roll(correlators, k - 2, 1) for k in range(5)], axis=0)


def pion_range(extent: int, beta: float) -> FitRange:
    """The default times of the pion's fit. Excited states decay on the scale √β, the inverse gauge coupling."""
    first = max(1, min(round(_GROUND_STATE * math.sqrt(beta)), extent // 2 - 2))
    return first, min(first + max(first, 8), extent // 2 - 1)


def early_range(extent: int, beta: float, start: float, length: float) -> FitRange:
    """The times for a correlator whose noise soon outgrows it. `start` and `length` are in units of √β."""
    first = max(BEYOND_CONTACT, min(round(start * math.sqrt(beta)), extent // 2 - 2))
    return first, min(first + max(round(length * math.sqrt(beta)), 1), extent // 2 - 1)


def compared_times(span: FitRange, latest: int, beta: float) -> range:
    """The times on which a fit's systematic error rests: all up to the end of its range, or of a pion's if later."""
    return range(1, max(span[1], min(latest, round(2 * _GROUND_STATE * math.sqrt(beta)))) + 1)


def excited_shift(time: int, beta: float) -> float:
    """About how far excited states raise the effective mass of a meson of local quark fields: g·exp(−g t)/4.

    That is an envelope of measured effective masses, as far as the pion's own fit range. Beyond, nothing was resolved.
    """
    coupling = 1 / math.sqrt(beta)
    return coupling * math.exp(-coupling * time) / 4 if time < round(_GROUND_STATE / coupling) else 0.0


def effective_mass(correlator: Sequence[Mean], time: int, extent: int, is_difference: bool = False) -> Point:
    """The m with C(t)/C(t+1) = cosh m(T/2 − t) / cosh m(T/2 − t − 1).

    A difference C(t) − C(t+1) has sinh m(T/2 − t − ½) in the place of the cosh. `pyerrors.Corr.m_eff` returns a number
    also where this has no solution, so the root is bracketed here.
    """
    now, later, left = correlator[time], correlator[time + 1], (extent - is_difference) / 2 - time
    if now.fluctuation is None or later.fluctuation is None:
        return TOO_FEW
    if not (now.value > 0 and later.value > 0):
        return "the correlator is not positive"
    sign = -1 if is_difference else 1

    def miss(m: float) -> float:
        ahead, behind = (math.log1p(sign * math.exp(-2 * m * distance)) for distance in (left, left - 1))
        return m + ahead - behind - math.log(now.value / later.value)

    if not miss(_LIGHTEST) < 0 < miss(_HEAVIEST):
        return "the correlator does not fall"
    mass = scipy.optimize.brentq(miss, _LIGHTEST, _HEAVIEST, xtol=1e-14)
    slope = left * math.tanh(mass * left) ** sign - (left - 1) * math.tanh(mass * (left - 1)) ** sign
    return derived(mass, [1 / (slope * now.value), -1 / (slope * later.value)], [now, later])


def with_systematic_error(fit: Fit, points: Mapping[int, Point], beta: float, may_alternate: bool = False) -> Fit:
    """A fit in time, with the error of its choice of times, from the effective masses that others could have used.

    A single time says nothing of excited states, so it gets their envelope.
    """
    if fit.reason:
        return fit
    usable = {time: point for time, point in points.items() if isinstance(point, Mean) and not unusable(point)}
    if len(usable) < 2:
        return fit._replace(systematic_error=excited_shift(fit.times[0], beta))
    return fit._replace(systematic_error=plateau_average(usable, beta, may_alternate).systematic_error(fit.mean))


def plateau(correlator: Sequence[Mean], span: FitRange, extent: int) -> Fit:
    """The weighted mean of the effective masses, for a correlator that has a signal at all times."""
    times = range(span[0], span[1] + 1)
    return constant({time: effective_mass(correlator, time, extent) for time in times})._replace(range=span)


def pcac_plateau(pseudoscalar: Sequence[Mean], axial: Sequence[Mean], span: FitRange, beta: float) -> Fit:
    """The plateau of −∂_t C_AP / 2 C_PP, with the symmetric difference and the local, unrenormalised axial current."""

    def at(time: int) -> Point:
        if time < BEYOND_CONTACT:
            return REACHES_CONTACT
        before, after, density = axial[time - 1], axial[time + 1], pseudoscalar[time]
        if density.value <= 0:
            return "the correlator is not positive"
        factor = 1 / (4 * density.value)
        mass = factor * (before.value - after.value)
        return derived(mass, [factor, -factor, -mass / density.value], [before, after, density])

    fit = constant({time: at(time) for time in range(span[0], span[1] + 1)})._replace(range=span)
    return with_systematic_error(fit, {time: at(time) for time in compared_times(span, len(axial) - 2, beta)}, beta)


def cosh_fit(correlator: Sequence[Mean], span: FitRange, extent: int, connected: np.ndarray | None = None) -> Fit:
    """The fit of A·cosh m(T/2 − t), for a correlator that may fade into its noise.

    The noise of quark loops moves the amplitude and the mass together, so passing only large amplitudes would pass
    low masses. Such a correlator is judged by its `connected` part, which is precise, against its own noise.
    """
    first = max(span[0], BEYOND_CONTACT)
    times = np.arange(first, span[1] + 2)
    contact = dict.fromkeys(range(span[0], first), "the correlator has its contact term")
    if len(times) < 2:
        return Fit(reason=next(iter(contact.values()), "the lattice is too short"), range=span, left_out=contact)
    if connected is not None and connected[first] < _CLEAR_CONNECTED * (correlator[first].error or 0):
        return Fit(reason=NO_SIGNAL, range=span, left_out=contact)

    def shapes(mass: float) -> np.ndarray:
        return (np.exp(-mass * (times - first)) + np.exp(-mass * (extent - times - first)))[:, None]

    fit = one_mass(
        [correlator[time] for time in map(int, times)], shapes, _CLEAR_COSH if connected is None else _VISIBLE
    )
    return fit._replace(range=span, times=() if fit.reason else tuple(times[:-1].tolist()), left_out=contact)


def pole_momenta(extent: int, beta: float) -> int:
    """How many of the momenta 2πk/T, from k = 0, the pole is fitted to."""
    return min(int(_HIGHEST_MOMENTUM / math.sqrt(beta) * extent / (2 * math.pi)), extent // 2) + 1


def pole_fit(modes: list[Mean], extent: int, beta: float) -> Fit:
    """The fit of G(p) = Z − A/(p̂² + M̂²) to the lowest modes of the flux, with p̂ = 2 sin(p/2) and M̂ = 2 sinh(M/2).

    A fit in time must leave out the contact terms, and with them most of the signal. Here they are a part of Z.
    """
    momenta = tuple(range(len(modes)))
    if len(modes) < _FEWEST_MOMENTA:
        return Fit(reason="the lattice is too short", momenta=momenta)
    squares = (2 * np.sin(math.pi * np.arange(len(modes)) / extent)) ** 2

    def shapes(mass: float) -> np.ndarray:
        return np.column_stack([np.ones(len(modes)), -1 / (squares + (2 * math.sinh(mass / 2)) ** 2)])

    if (fit := one_mass(modes, shapes, _CLEAR_POLE)._replace(momenta=momenta)).reason:
        return fit
    # The other fits stop at a lower momentum, or have a second pole. They are linear in a small change of the mass.
    mass, (values, errors) = fit.mean.value, np.array([mode.uncertain for mode in modes]).T
    amplitudes = np.linalg.lstsq(shapes(mass) / errors[:, None], values / errors, rcond=None)[0]
    design = np.column_stack([(shapes(mass + 1e-6) - shapes(mass - 1e-6)) @ amplitudes / 2e-6, shapes(mass)])
    seconds = [np.column_stack([design, shapes(mass + gap)[:, 1]]) for gap in gaps(beta, mass)]
    counts = range(_FEWEST_MOMENTA, len(modes) + 1)
    models = [Model(slice(count), design[:count]) for count in counts]
    models += [Model(slice(count), second[:count], 1 / len(seconds)) for count in counts for second in seconds]
    return fit._replace(systematic_error=averaged(modes, models, mass).systematic_error(fit.mean))
