"""The lowest eigenvalues of ΓD, and the index of the overlap operator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flowgc_mpi.analysis.estimates import Origin, Quantity
from flowgc_mpi.analysis.section import Section

INDEX_SQUARED = Quantity("index_squared", "⟨overlap index²⟩", 65, is_compared=True)
INDEX_DIFFERS = Quantity("index_differs", "share with index ≠ Q", 66)


def moduli(values: np.ndarray) -> np.ndarray:
    """The moduli of each field's eigenvalues, from the smallest up. Their signs change from field to field."""
    return np.sort(abs(values), axis=1)


def eigenvalues(section: Section) -> None:
    if data := section.measured("eigenvalues"):
        section.state(eigenvalues_m0=(m0 := section.quarks.masses[section.series["eigenvalues"].kind.setting("mass")]))
        quantity = Quantity("eigenvalues", f"at m0 = {m0}, |eigenvalue|", 95, origin=Origin.OPERATOR)
        for place, values in enumerate(moduli(data.table["eigenvalues"]).T):
            section.report(replace(quantity, is_compared=place == 0), data.mean(values), place)


def overlap_index(section: Section) -> None:
    """How often the index differs from Q is a property of the fields, and so is not reweighted by the sign."""
    if data := section.measured("overlap_index"):
        chain = section.ensemble.data(section.series["overlap_index"], signed=False)
        section.report(INDEX_SQUARED, data.mean(data.table["overlap_index"] ** 2))
        section.report(INDEX_DIFFERS, chain.mean(1.0 * (chain.table["index_less_charge"] != 0)))
