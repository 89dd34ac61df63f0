"""Estimates from the windows of large fields. With few fields, translations take the place of the Markov chain.

The mean over the fields is taken first, so whatever they have in common shows in the scatter of the cores.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis.chains import Chains, digest
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Origin, Quantity
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE, report_condensates
from flowgc_mpi.analysis.estimators.correlators import report_plateau
from flowgc_mpi.analysis.estimators.pion import M_PS
from flowgc_mpi.analysis.estimators.steps import PLAQUETTE, SUSCEPTIBILITY
from flowgc_mpi.analysis.means import Mean, ratio_of
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.observables.windows import LEAST_WAVELENGTHS

LOCAL_SUSCEPTIBILITY = Quantity("local_susceptibility", "susceptibility, from windows", 24)
_FEWEST_BINS = 32
_ENOUGH_FIELDS = 100  # or steps, from which the chain gives the errors, and its own checks apply

Averager = Callable[[np.ndarray], Mean]  # of values (fields, cores0, cores1)


def _over_fields(data: Data) -> Averager:
    shares = data.table["sites"] / data.table["sites"].sum(axis=(1, 2), keepdims=True)
    return lambda values: data.mean((values * shares).sum(axis=(1, 2)))


def over_translations(data: Data, ensemble: Ensemble) -> Averager:
    """The lattice is cut into strips along time, as wide as leaves enough bins. The Γ method runs along them."""
    _, rows, columns = data.table["sites"].shape
    strips = min(math.ceil(_FEWEST_BINS / rows), columns)
    starts = np.arange(strips) * columns // strips
    name = f"{ensemble.pyerrors_name}_translations"
    chains = Chains(name, {f"cores_{digest(' '.join(data.chains.labels))}": np.arange(1, rows * strips + 1)})

    def binned(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.sum(axis=0), starts, axis=1).T.ravel()

    def mean(values: np.ndarray) -> Mean:
        weights = np.isfinite(values) * data.table["sites"] * data.weights[:, None, None]
        return ratio_of(chains, binned(np.nan_to_num(values) * weights), binned(weights))

    return mean


def _pion(section: Section, mean: Averager, values: np.ndarray) -> None:
    (first, last), latest = section.pion_range, values.shape[-1] - 2
    span, side = (min(first, latest - 1), min(last, latest)), section.series["windows"].kind.setting("side")
    section.state(fit_range=list(span))
    report_plateau(section, M_PS, [mean(at) for at in np.moveaxis(values, -1, 0)], span)
    if (pion := section.get(M_PS)) and pion.mean.value * side < LEAST_WAVELENGTHS:
        text = (
            f"{pion.name} is {pion.mean.value:.3g}, which is too light for windows of side {side}: their edges bias "
            "the results. flowgc measure takes a field whole if it is exported first"
        )
        section.doubt(DoubtKind.SMALL_WINDOWS, text, section.keys_from(Origin.PROPAGATORS, Origin.OPERATOR))


def from_windows(section: Section) -> None:
    """The windows' estimates. Their plaquette and susceptibility replace those of a short chain."""
    if not (data := section.measured("windows")):
        return
    section = replace(section, from_translations=data.rows < _ENOUGH_FIELDS)
    section.state(errors_from="translations" if section.from_translations else "fields")
    mean = over_translations(data, section.ensemble) if section.from_translations else _over_fields(data)
    if "condensate" in data.table and not section.get(CONDENSATE):  # which a measurement of whole fields has given
        report_condensates(section, [mean(values) for values in np.moveaxis(data.table["condensate"], -1, 0)])
        _pion(section, mean, data.table["pseudoscalar"][..., section.flavours.up, :])
    if not section.scope.valence:
        section.report(LOCAL_SUSCEPTIBILITY, mean(data.table["susceptibility"]))
        if section.data().rows < _ENOUGH_FIELDS:
            for quantity, column in ((SUSCEPTIBILITY, "susceptibility"), (PLAQUETTE, "plaquettes")):
                section.withdraw(quantity)
                section.report(quantity, mean(data.table[column]))
    if section.from_translations and (data.weights < 0).any():
        text = "the weight is negative on some fields, and translations cannot give the error of a sign"
        section.doubt(DoubtKind.SMALL_WEIGHT, text, [one.key for one in section if one.from_translations])
