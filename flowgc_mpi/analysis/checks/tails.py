"""Estimates whose variance is carried by a few fields. Their errors are too small until a rarer field turns up."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import SEA, Estimate, Key, Origin, Quantity
from flowgc_mpi.analysis.estimators.channels import channel_names, energies
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE, CONDENSATES
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.estimators.pion import M_PCAC, M_PS, of_pion_quarks
from flowgc_mpi.analysis.estimators.steps import VARIANCE
from flowgc_mpi.analysis.estimators.weights import lognormal_needs
from flowgc_mpi.analysis.section import Analysis, Section

_LARGEST_KURTOSIS, _FEW_CARRIERS, _SINGLE_FIELDS = 20, 20, 2.5
_FEW_VALUES = 5
_POWER_TAIL = 0.72  # Hill's index. The log-normal tails of sound correlators mostly stay below it.
_LIGHT_QUARK = 0.1  # m_PCAC/g, below which modes near zero are to be expected
_LIGHT_PION = 0.43  # M_π/g of two such flavours
_KIND = DoubtKind.HEAVY_TAILS


class Tail(NamedTuple):
    """The few fields that carry a variance. They are `wild` if they fall off too slowly for that to be safe."""

    fields: int
    top_share: float  # of the three largest
    wild: bool


def _tail(terms: np.ndarray) -> Tail | None:
    """1/Σ share² fields carry a variance, which is a third of them if they are Gaussian."""
    sizes = np.sort(np.abs(terms[terms != 0]))
    shares = sizes**2 / (sizes**2).sum()
    carriers = 1 / (shares**2).sum()
    if carriers >= min(_FEW_CARRIERS, len(shares) / _LARGEST_KURTOSIS):
        return None
    if len(np.unique((sizes / sizes[-1]).round(9))) <= _FEW_VALUES:  # a count, which `rare_events` judges
        return None
    largest = sizes[-round(1.5 * math.sqrt(len(sizes))) - 1 :]
    hill = np.log(largest[1:] / largest[0]).mean()
    return Tail(len(shares), float(shares[-3:].sum()), bool(carriers < _SINGLE_FIELDS or hill > _POWER_TAIL))


def _measurements_lacking(section: Section) -> int:
    """How many measurements the pion's correlator needs, which is about log-normal, or 0 if it has them."""
    tau = section.analysis.mean(M_PS, scope=section.scope).tau_int.value
    if not tau or not (data := section.measured("correlators")):
        return 0
    late = spectrum.folded(of_pion_quarks(section, data, "pseudoscalar"))[:, section.pion_range[1] + 1]
    needed = lognormal_needs(late, tau)
    return needed if needed > len(late) else 0


def _carried(estimate: Estimate, tail: Tail) -> str:
    return f"heavy tails: 3 of {tail.fields} fields carry {tail.top_share:.0%} of the variance of {estimate.name}"


def _of_quarks(section: Section, tails: dict[Estimate, Tail]) -> Iterator[Doubt]:
    """One propagator makes all of a section's correlators, so they share its tails."""
    ensemble, keys = section.ensemble, set(section.keys_from(Origin.PROPAGATORS))
    with_channels = set(section.keys_from(Origin.PROPAGATORS, Origin.CHANNELS))

    def concerned(doubted: set[Key]) -> str:
        masses = dict.fromkeys(
            section.scope.prefix + one.quantity.name for one in section if one.fit and one.key in doubted
        )
        of_masses = f" and of {', '.join(masses)}" if section.analysis.fits_masses else ""
        return f"The errors of the quarks' correlators{of_masses} cannot be trusted"

    negative = 0 if section.scope.valence else np.count_nonzero(ensemble.data().table["sign"] < 0)
    if negative and with_channels:
        # A real mode λ crosses zero. It adds 1/λ² to a correlator, and the weight has only λ to the power Nf.
        cause = f"det D is negative on {negative} fields. Near or below the critical mass, propagators have no bound"
        text = f"heavy tails: {cause}. {concerned(with_channels)}"
        yield Doubt(_KIND, text if section.scope == SEA else "", with_channels)
        return
    if not ((pion := section.get(M_PS)) and pion.fit and pion.fit.range):
        return
    quark = section.analysis.mean(M_PCAC, scope=section.scope).value
    is_light = quark * math.sqrt(ensemble.theory.beta) < _LIGHT_QUARK
    judged = (pion, section.get(M_PCAC), section.get(M_ETA), section.get(Quantity(M_PS.correlator), pion.fit.range[0]))
    found = [one for one in judged if one and one in tails and (is_light or tails[one].wild)]
    if found:
        worst = max(found, key=lambda one: tails[one].top_share)
        cause = ""
        if quark < 0:
            cause = ". m_pcac is negative, so m0 may lie below the critical mass"
        elif is_light:
            cause = ", as happens near the critical mass"
        elif math.isfinite(quark):
            cause = ". The quarks are not light, so the cause may be a narrow lattice or a late fit range"
        doubted = with_channels if is_light else keys  # modes near zero spoil every propagator, at every time
        yield Doubt(_KIND, f"{_carried(worst, tails[worst])}{cause}. {concerned(doubted)}", doubted)
    elif needed := _measurements_lacking(section):
        spread = f"pseudoscalar varies so much from field to field that it needs about {needed} measurements"
        yield Doubt(_KIND, f"heavy tails: {section.scope.prefix}{spread}, or an earlier fit. {concerned(keys)}", keys)


def _of_channels(section: Section, tails: dict[Estimate, Tail]) -> Iterator[Doubt]:
    """The channels are judged by their lowest levels too, since there may be no other correlators."""
    pion = section.analysis.mean(energies("pion"), 0, scope=section.scope).value
    is_light = pion * math.sqrt(section.ensemble.theory.beta) < _LIGHT_PION
    lowest = (section.get(energies(name), 0) for name in channel_names(section))
    if found := [one for one in lowest if one and one in tails and (is_light or tails[one].wild)]:
        worst = max(found, key=lambda one: tails[one].top_share)
        text = f"{_carried(worst, tails[worst])}. The errors of the channels cannot be trusted"
        yield Doubt(_KIND, text, set(section.keys_from(Origin.CHANNELS)))


def heavy_tails(analysis: Analysis) -> Iterator[Doubt]:
    """A count of charges is judged by how often they were seen, and not here."""
    judged = (one for one in analysis if one.quantity.origin != Origin.COUNT and one.mean.varies)
    tails = {one: tail for one in judged if one.mean.fluctuation and (tail := _tail(one.mean.fluctuation.terms))}
    yield Doubt(_KIND, "", {one.key for one, tail in tails.items() if tail.wild or one.quantity == VARIANCE})
    if 1 in analysis.ensemble.theory.counts and (analysis.ensemble.data().table["sign"] < 0).any():
        # A single flavour's weight has λ, which leaves the variance of 1/λ to diverge like a logarithm.
        yield Doubt(_KIND, "", analysis.keys_of(CONDENSATE, CONDENSATES))
    for section in (section for section in analysis.sections if section.scope.sector is None):
        yield from (of_quarks := list(_of_quarks(section, tails)))
        if not any(key.quantity.origin == Origin.CHANNELS for doubt in of_quarks for key in doubt.keys or ()):
            yield from _of_channels(section, tails)
        for one in (one for one in section if one in tails and not one.key.indices and not one.key.parts):
            if (
                tails[one].wild
                and one.quantity.is_main
                and one.quantity.origin in (Origin.OPERATOR, Origin.ORBITS, Origin.USER)
            ):
                yield Doubt(_KIND, f"{_carried(one, tails[one])}. Its error cannot be trusted", [one.key])
