"""The kinds of series that an ensemble has, sorted by their quarks."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from flowgc_mpi.analysis.ensemble import Doubt, Ensemble
from flowgc_mpi.analysis.flavours import Flavours
from flowgc_mpi.fermions.select import label, recorded
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.observables.base import Quarks
from flowgc_mpi.tables import Series


def _quarks_of(kind: Series) -> dict[str, Any]:
    """The settings that say with which quarks it was measured. Wilson's are not named."""
    return {key: kind.settings[key] for key in ("m0", "boundary", "fermions", "mu") if key in kind.settings}


class Kinds:
    """The series of an ensemble that were measured with one set of quarks, or with none, by name.

    Of a user's function that was edited, the version that was measured last is taken.
    """

    def __init__(self, ensemble: Ensemble, quarks: dict[str, Any]) -> None:
        self.quarks, self.fermions, self._ensemble = quarks, recorded(quarks), ensemble
        fitting = [kind for kind in ensemble.kinds() if _quarks_of(kind) in ({}, quarks)]
        self.ours = {kind.name: kind for kind in fitting if "code" not in kind.settings}
        self._versions = [kind for kind in fitting if "code" in kind.settings]
        self.own = {kind.name: kind for kind in self._versions}
        sea = tuple(quarks["m0"]) == ensemble.theory.masses
        self.flavours = Flavours.of(quarks["m0"], ensemble.theory.counts if sea else ())

    @property
    def pion_quark(self) -> float | None:
        """The bare mass of the quarks of `m_ps`."""
        return self.quarks["m0"][self.flavours.up] if self.quarks["m0"] else None

    @property
    def valence_prefix(self) -> str:
        """What sets the names of these quarks' results apart from the sea's."""
        words = [*map(repr, self.quarks["m0"]), *(["periodic"] if self.quarks["boundary"] == "periodic" else [])]
        if self.fermions != WILSON:
            words += [label(self.fermions)]
        return f"valence_{'_'.join(words)}."

    def doubts(self, prefix: str) -> Iterator[Doubt]:
        for name, kind in self.own.items():
            keys = self._ensemble.keys_of(f"{prefix}observables.{name}")
            older = [old for old in self._versions if old.name == name and old is not kind]
            if missing := sum(self._ensemble.data(old).rows - self._ensemble.data(old, kind).rows for old in older):
                text = (
                    f"the observable {name} was edited, and {missing} values of its earlier versions are left out. "
                    "flowgc measure with --observe measures the saved fields anew"
                )
                yield Doubt("values left out", text, keys)
            values = self._ensemble.data(kind).table["value"]
            if bad := np.count_nonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
                text = f"{bad} values of the observable {name} are not finite, and are left out, which may bias it"
                yield Doubt("values left out", text, keys)


def sea_and_valence(ensemble: Ensemble) -> tuple[Kinds, list[Kinds]]:
    sea = Quarks.of_run(ensemble.parameters).settings
    used = {json.dumps(quarks): quarks for quarks in map(_quarks_of, ensemble.kinds()) if quarks not in ({}, sea)}
    others = sorted(used.values(), key=lambda quarks: (quarks["m0"], json.dumps(quarks)))
    return Kinds(ensemble, sea), [Kinds(ensemble, quarks) for quarks in others]
