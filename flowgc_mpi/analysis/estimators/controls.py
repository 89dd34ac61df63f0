"""Control variates: subtract from an observable its regression on equations of motion, whose mean is 0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Key
from flowgc_mpi.analysis.estimators.equations import verdict_of
from flowgc_mpi.analysis.estimators.gauge_loops import WILSON_LOOP
from flowgc_mpi.analysis.estimators.steps import PLAQUETTE
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.tables import Series

_FEWEST_FIELDS, _BLOCKS = 64, 8
WORTHWHILE = 0.8  # of the plain error


def with_equations(ensemble: Ensemble, *series: Series, signed: bool = True) -> Data | None:
    """The fields that have these series and the equations, if those hold and are enough for a regression."""
    equations = ensemble.measured_with(ensemble.definition.quarks).get("equations")
    if not (equations and ensemble.measurements and verdict_of(ensemble).passed):  # an import's own check is too sparse
        return None
    data = ensemble.data(*series, equations, signed=signed)
    return data if data.rows >= _FEWEST_FIELDS else None


def controlled(data: Data, values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Values (rows, k) less their regression on controls (rows, k or 1, c).

    Coefficients that were fitted on a field would bias its value, so each block of rows gets those of the others.
    """
    weights = data.weights[:, None]
    x, y = weights[..., None] * controls, weights * (values - (weights * values).sum(axis=0) / weights.sum())
    blocks, result = np.array_split(np.arange(data.rows), _BLOCKS), values.copy()
    grams = [x[rows].transpose(1, 2, 0) @ x[rows].transpose(1, 0, 2) for rows in blocks]
    products = [(x[rows] * y[rows, :, None]).sum(axis=0) for rows in blocks]
    for rows, gram, product in zip(blocks, grams, products, strict=True):
        coefficients = np.linalg.pinv(sum(grams) - gram, 1e-10, True) @ (sum(products) - product)[..., None]
        result[rows] -= (controls[rows] * coefficients[..., 0]).sum(axis=-1)
    return result


def _improve(section: Section, data: Data, values: np.ndarray, keys: Sequence[Key]) -> None:
    """Replace the estimate of each column of the values, if that is clearly more precise.

    It need not be: the plain plaquette has all steps, and the force of light Wilson quarks has a heavy tail.
    """
    better = controlled(data, values, data.table["equations"].reshape(data.rows, 1, -1))
    for key, mean in zip(keys, map(data.mean, better.T), strict=True):
        plain = section.analysis.estimates[key]
        if mean.error and mean.error < WORTHWHILE * (plain.mean.error or 0):
            section.improve(plain.quantity, mean, *key.indices)


def plaquette_and_loops(section: Section) -> None:
    if data := with_equations(section.ensemble):
        _improve(section, data, data.table["plaquette"][:, None], [Key(PLAQUETTE)])
    if "wilson_loops" in section.series and (data := with_equations(section.ensemble, section.series["wilson_loops"])):
        keys = [one.key for one in section if one.quantity == WILSON_LOOP]
        _improve(section, data, data.table["wilson_loops"].reshape(data.rows, -1), keys)
