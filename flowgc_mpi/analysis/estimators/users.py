"""A user's own observables. They need not be real, nor even under Q → −Q."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from flowgc_mpi.analysis.doubts import Doubt, DoubtKind
from flowgc_mpi.analysis.estimates import Origin, Quantity
from flowgc_mpi.analysis.estimators.theta import over_phase
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.tables import Series


def _measured(section: Section) -> Iterator[tuple[Quantity, Series]]:
    section.state(observables={})
    for name, series in section.ensemble.measured_with(section.quarks, by_user=True).items():
        about = Quantity(f"observables.{name}", name, 1000, origin=Origin.USER, path=("observables", name))
        yield replace(about, is_compared=True, is_main=True, version=series.key), series


def observables(section: Section) -> None:
    for quantity, series in _measured(section):
        data = section.data(series)
        section.report_each(quantity, data.table["value"], data.mean)


def in_sector(section: Section) -> None:
    """Numbers alone. The odd part is the mean of O·sign Q."""
    for quantity, series in _measured(section):
        if (values := (data := section.data(series)).table["value"]).ndim == 1:
            section.report_each(quantity, values, data.mean)
            if section.scope.sector:
                section.report_each(quantity, values * np.sign(data.table["charge"]), data.mean, ("odd",))


def at_theta(section: Section) -> None:
    """⟨O exp(iθQ)⟩ / ⟨cos θQ⟩, which is complex even if O is real."""
    for quantity, series in _measured(section):
        data, theta = section.ensemble.data(series), section.scope.theta or 0
        with np.errstate(invalid="ignore"):
            values = (data.table["value"].T * np.exp(1j * theta * data.table["charge"])).T
        section.report_each(quantity, values, partial(over_phase, data, theta))


def values_left_out(analysis: Analysis) -> Iterator[Doubt]:
    ensemble = analysis.ensemble
    for quarks in (ensemble.definition.quarks, *ensemble.valence_quarks):
        for name, newest in ensemble.measured_with(quarks, by_user=True).items():
            keys = {key for key in analysis.estimates if key.quantity.version == newest.key}
            older = [old for old in ensemble.series if old.kind.is_version_of(newest.kind) and old is not newest]
            if missing := sum(ensemble.data(old).rows - ensemble.data(old, newest).rows for old in older):
                text = (
                    f"the observable {name} was edited, and {missing} values of its earlier versions are left out. "
                    "flowgc measure with --observe measures the saved fields anew"
                )
                yield Doubt(DoubtKind.VALUES_LEFT_OUT, text, keys)
            values = ensemble.data(newest).table["value"]
            if bad := np.count_nonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
                text = f"{bad} values of the observable {name} are not finite, and are left out, which may bias it"
                yield Doubt(DoubtKind.VALUES_LEFT_OUT, text, keys)
