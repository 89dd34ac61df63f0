"""Estimates whose variance is carried by a few fields. Their errors are too small until a rarer field turns up."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.ensemble import Doubt, Ensemble
from flowgc_mpi.analysis.estimators.correlators import Mesons

_LARGEST_KURTOSIS, _FEW_CARRIERS, _SINGLE_FIELDS = 20, 20, 2.5
_POWER_TAIL = 0.72  # Hill's index. The log-normal tails of sound correlators mostly stay below it.
_LIGHT_QUARK = 0.1  # m_PCAC/g, below which modes near zero are to be expected
_LARGEST_SKEWNESS = 0.5  # of a mean. Its pulls are off by a little under half of that.
_KIND = "heavy tails"


class Tail(NamedTuple):
    """Of an estimate whose variance few fields carry. It is `wild` if they fall off too slowly for that to be safe."""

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
    largest = sizes[-round(1.5 * math.sqrt(len(sizes))) - 1 :]
    hill = np.log(largest[1:] / largest[0]).mean()
    return Tail(len(shares), float(shares[-3:].sum()), bool(carriers < _SINGLE_FIELDS or hill > _POWER_TAIL))


def _measurements_needed(section: Mesons) -> int:
    """For the pion's mean to be nearly Gaussian.

    Its correlator is about log-normal. The spread of the logarithm gives the skewness even before a large value has
    been seen, and a skewed mean has too small an error just where it is too low.
    """
    values = section.late_pion[section.late_pion > 0]
    if len(values) < 2 or not (tau := section.results["m_ps"]["tau_int"]):
        return 0
    variance = math.expm1(min(np.log(values).var(), 20))
    return math.ceil(2 * tau * (variance + 3) ** 2 * variance / _LARGEST_SKEWNESS**2)


def _carried(key: str, tail: Tail) -> str:
    return f"heavy tails: 3 of {tail.fields} fields carry {tail.top_share:.0%} of the variance of {key}"


def _of_quarks(section: Mesons, tails: dict[str, Tail]) -> Iterator[Doubt]:
    """One propagator makes all of a section's correlators, so they share its tails."""
    ensemble, results, prefix = section.ensemble, section.results, section.prefix
    quark = results.get("m_pcac", {}).get("value")
    light = quark is not None and quark * math.sqrt(ensemble.theory.beta) < _LIGHT_QUARK
    names = ("m_ps", "m_pcac", "m_eta", *(f"pseudoscalar_{t}" for t in results.get("fit_range", ())[:1]))
    found = [prefix + name for name in names if prefix + name in tails and (light or tails[prefix + name].wild)]
    masses = ", ".join(prefix + key for key in results["fits"] if prefix + key in section.of_quarks)
    concerned = f"The errors of the quarks' correlators and of {masses} cannot be trusted"
    keys = section.of_quarks
    of_sea = not prefix.startswith("valence")
    if of_sea and keys and (negative := np.count_nonzero(ensemble.data().table["sign"] < 0)):
        # A real mode λ crosses zero. It adds 1/λ² to a correlator, and the weight has only λ to the power Nf.
        cause = f"det D is negative on {negative} fields, and so near the critical mass propagators have no bound"
        yield Doubt(_KIND, "" if prefix else f"heavy tails: {cause}. {concerned}", keys)
    elif found:
        key = max(found, key=lambda key: tails[key].top_share)
        cause = ""
        if light:
            cause = ", as happens near the critical mass"
        elif quark is not None:
            cause = ". The quarks are not light, so the cause may be a narrow lattice or a late window"
        yield Doubt(_KIND, f"{_carried(key, tails[key])}{cause}. {concerned}", keys)
    elif len(section.late_pion) < (needed := _measurements_needed(section)):
        spread = f"{prefix}pseudoscalar varies so much from field to field that it needs about {needed} measurements"
        yield Doubt(_KIND, f"heavy tails: {spread}, or an earlier window. {concerned}", keys)


def heavy_tails(ensemble: Ensemble, sections: list[Mesons], counted: Collection[str]) -> Iterator[Doubt]:
    """The `counted` estimates are functions of the charge alone, and are judged by how often its values were seen."""
    tails = {
        key: tail
        for key, mean in ensemble.means.items()
        if key not in counted and mean.fluctuation and mean.varies and (tail := _tail(mean.fluctuation.terms))
    }
    wild = {key for key, tail in tails.items() if tail.wild}
    yield Doubt(_KIND, "", wild)
    if 1 in ensemble.theory.counts and (ensemble.data().table["sign"] < 0).any():
        # A single flavour's weight has λ, which leaves the variance of 1/λ to diverge like a logarithm.
        yield Doubt(_KIND, "", ensemble.keys_of("condensate") | ensemble.keys_of("condensates"))
    for section in sections:
        yield from _of_quarks(section, tails)
        for name in ("condensate", *(f"observables.{own}" for own in section.kinds.own)):
            if (key := section.prefix + name) in wild:
                yield Doubt(_KIND, f"{_carried(key, tails[key])}. Its error cannot be trusted", [key])
