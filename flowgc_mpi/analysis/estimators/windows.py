"""Estimates from the windows of large fields. With few fields, translations take the place of the Markov chain.

The mean over the fields is taken first, so whatever they have in common shows in the scatter of the cores.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.chains import Chains, digest
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Doubt
from flowgc_mpi.analysis.estimators.correlators import Mesons
from flowgc_mpi.analysis.means import Mean, ratio_of
from flowgc_mpi.observables.windows import LEAST_WAVELENGTHS

_FEWEST_BINS = 32
_ENOUGH_FIELDS = 100  # or steps, from which the chain gives the errors, and its own checks apply

Averager = Callable[[np.ndarray], Mean]  # of values (fields, cores0, cores1)


def _over_fields(data: Data) -> Averager:
    shares = data.table["sites"] / data.table["sites"].sum(axis=(1, 2), keepdims=True)
    return lambda values: data.mean((values * shares).sum(axis=(1, 2)))


def _over_translations(data: Data, name: str) -> Averager:
    """The lattice is cut into strips along time, as wide as leaves enough bins. The Γ method runs along them."""
    _, rows, columns = data.table["sites"].shape
    strips = min(math.ceil(_FEWEST_BINS / rows), columns)
    starts = np.arange(strips) * columns // strips
    chains = Chains(name, {f"cores_{digest(' '.join(data.chains.labels))}": np.arange(1, rows * strips + 1)})

    def binned(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.sum(axis=0), starts, axis=1).T.ravel()

    def mean(values: np.ndarray) -> Mean:
        weights = np.isfinite(values) * data.table["sites"] * data.weights[:, None, None]
        return ratio_of(chains, binned(np.nan_to_num(values) * weights), binned(weights))

    return mean


def _pion(mesons: Mesons, mean: Averager, values: np.ndarray, side: int, window: spectrum.Window) -> None:
    correlator, last = [mean(values[..., t]) for t in range(values.shape[-1])], values.shape[-1] - 2
    window = (min(window[0], last - 1), min(window[1], last))
    mesons.results["fit_range"] = list(window)
    mesons.plateau("pseudoscalar", "m_ps", correlator, window)
    if (mass := mesons.results["m_ps"]["value"]) and mass * side < LEAST_WAVELENGTHS:
        text = (
            f"{mesons.prefix}m_ps is {mass:.3g}, which is too light for windows of side {side}: their edges bias the "
            "results. flowgc measure takes a field whole if it is exported first"
        )
        mesons.ensemble.doubts.append(Doubt("small windows", text, [*mesons.of_quarks, f"{mesons.prefix}condensate"]))


def add_windows(mesons: Mesons, window: spectrum.Window, summary: dict[str, Any] | None = None) -> None:
    """Add to a section what its windows give. The sea's also replace the `summary`'s values from a short chain."""
    ensemble, kind = mesons.ensemble, mesons.kinds.ours.get("windows")
    if kind is None:
        return
    data, known = ensemble.data(kind), set(ensemble.estimates)
    has_few_fields = data.rows < _ENOUGH_FIELDS
    translations = _over_translations(data, f"{ensemble.pyerrors_name}_translations")
    mean = translations if has_few_fields else _over_fields(data)
    mesons.results["errors_from"] = "translations" if has_few_fields else "fields"
    if "condensate" in data.table:
        up = mesons.kinds.flavours.up
        mesons.results["condensate"] = ensemble.report(
            f"{mesons.prefix}condensate", mean(data.table["condensate"][..., up])
        )
        if (each := np.moveaxis(data.table["condensate"], -1, 0)).shape[0] > 1:
            keys = (f"{mesons.prefix}condensates_{k}" for k in range(len(each)))
            mesons.results["condensates"] = list(map(ensemble.report, keys, map(mean, each)))
        _pion(mesons, mean, data.table["pseudoscalar"][..., up, :], kind.settings["side"], window)
    if summary is not None:
        columns = {"local_susceptibility": "susceptibility"}
        if ensemble.data().rows < _ENOUGH_FIELDS:
            columns |= {"susceptibility": "susceptibility", "plaquette": "plaquettes"}
        for key, column in columns.items():
            known.discard(key)
            ensemble.means.pop(key, None)
            summary[key] = ensemble.report(key, mean(data.table[column]))
    if has_few_fields:
        ensemble.translated |= (new := ensemble.estimates.keys() - known)
        if (data.weights < 0).any():
            text = "the weight is negative on some fields, and translations cannot give the error of a sign"
            ensemble.doubts.append(Doubt("small weight", text, new))
