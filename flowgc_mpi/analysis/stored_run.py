"""`load_run`: the values of a run as arrays, and their means as objects of pyerrors. Nothing here is collective."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis.chains import FEWEST_SAMPLES, pyerrors
from flowgc_mpi.analysis.checks.chain import frozen_charge, replicas_left_out, small_squares
from flowgc_mpi.analysis.checks.reweighting import small_phase
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import PLAIN, SEA, Key, Scope
from flowgc_mpi.analysis.estimators.channels import controlled_triangles
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE, CONDENSATES
from flowgc_mpi.analysis.estimators.dirac_spectrum import moduli
from flowgc_mpi.analysis.estimators.equations import broken_equations
from flowgc_mpi.analysis.estimators.flux import controlled_flux
from flowgc_mpi.analysis.estimators.gauge_loops import WILSON_LOOP
from flowgc_mpi.analysis.estimators.steps import PLAQUETTE
from flowgc_mpi.analysis.estimators.theta import ELECTRIC_FIELD, FREE_ENERGY, PHASE
from flowgc_mpi.analysis.estimators.weights import heavy_weights
from flowgc_mpi.analysis.means import UNLIKELY, Mean
from flowgc_mpi.analysis.reading import read_ensembles
from flowgc_mpi.analysis.section import Analysis, FitRanges, Section
from flowgc_mpi.analysis.summary import analysed
from flowgc_mpi.channels.matrices import unfolded, unpacked
from flowgc_mpi.errors import InputError
from flowgc_mpi.observables.channels import PREFIX
from flowgc_mpi.parameters.options import converted, integer, real, suggestion
from flowgc_mpi.tables import Series, length

_log = logging.getLogger("flowgc")
# The history's other columns are the chain's.
_PHYSICAL = ("plaquette", "charge", "log_det", "log_dets", "flux_modes", "polyakov")
_UNSIGNED = (
    "sign",
    "signs",
    "index_less_charge",
    "orbit_weights",
    "orbit_plaquette",
    "orbit_condensate",
    "orbit_left_out",
)
_BOOKKEEPING = ("step", "plaquette", "sources")
_NO_TIME_AXIS = ("condensate", "wilson_loops", "eigenvalues", "windows", "orbits", "equations")
_IMPROVED = {"plaquette": PLAQUETTE, "wilson_loops": WILSON_LOOP, "condensate": CONDENSATE}
_handed_out: dict[tuple[Path, str], set[tuple[int, bool]]] = {}  # for each run: a load's hash, and `Chains.by_step`


class _Column(NamedTuple):
    series: Series | None  # None for the history
    name: str


def _columns(ensemble: Ensemble) -> dict[str, _Column]:
    """A user's observable whose name is taken gets the prefix that it has in the exports."""
    columns = {name: _Column(None, name) for replica in ensemble.replicas for name in replica.steps}
    every = [series for replica in ensemble.replicas for series in replica.series]
    for scope in (SEA, *map(Scope, ensemble.valence_quarks)):
        quarks, prefix = scope.valence or ensemble.definition.quarks, scope.prefix
        for observable, found in ensemble.measured_with(quarks).items():
            if scope == SEA or found.kind.quarks:
                start = prefix + ("windows." if observable == "windows" else "")
                names = (name for series in every if series.key == found.key for name in series.table)
                columns |= {start + name: _Column(found, name) for name in names if name not in _BOOKKEEPING}
        for name, found in ensemble.measured_with(quarks, by_user=True).items():
            columns[prefix + (f"observables.{name}" if prefix + name in columns else name)] = _Column(found, "value")
    return columns


def _is_matrix(column: _Column) -> bool:
    return column.series is not None and column.name == column.series.kind.name and column.name.startswith(PREFIX)


def _as_given(column: _Column, stored: np.ndarray, extent: int) -> np.ndarray:
    """Channels store half of the times, and half of each matrix."""
    if _is_matrix(column):
        return unpacked(unfolded(stored, extent))
    return unfolded(stored, extent).swapaxes(1, 2) if column.name == f"{PREFIX}pipi.pions" else stored


def _kinds(columns: list[_Column]) -> list[Series]:
    return [column.series for column in columns if column.series]


def _warn_of(label: str, values: np.ndarray, means: list[Mean]) -> None:
    if left_out := np.count_nonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
        text = "%s is NaN or infinite in %d of %d rows. Those values are left out of its mean, which may bias it."
        _log.warning(text, label, left_out, len(values))
    if any(mean.scatter.chance < UNLIKELY for mean in means):
        _log.warning("the replicas disagree about %s, so its error cannot be trusted", label)
    elif not any(mean.varies for mean in means):
        _log.warning("%s never changes, so its error is not known, though pyerrors gives 0", label)


def _numbers(label: str, data: Data, values: np.ndarray) -> np.ndarray:
    """The mean of each element of a row, as an `Obs` or a `CObs`."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    numbers, every = np.empty(values.shape[1:], object), []
    for place in np.ndindex(numbers.shape):
        means = [data.mean(part[(slice(None), *place)]) for part in parts]
        if any(mean.obs is None for mean in means):
            what = f"an element of {label}" if place else label
            raise InputError(f"{what} has no mean: too few values are finite, or their weights cancel")
        numbers[place] = pyerrors().CObs(*(mean.obs for mean in means)) if len(means) == 2 else means[0].obs
        every += means
    _warn_of(label, values, every)
    return numbers


def _as_obs(analysis: Analysis, key: Key) -> Any:
    estimate = analysis.estimates[key]
    if estimate.fit and estimate.fit.reason:
        raise InputError(f"{estimate.name} is unknown: {estimate.fit.reason}")
    if estimate.mean.obs is None:
        raise InputError(f"{estimate.name} is unknown, or has too few fields for an error; see the warnings of analyze")
    if estimate.mean.error is None:
        _log.warning("%s is the same on every field, so pyerrors gives it the error 0", estimate.name)
    if kinds := analysis.doubts_about(key):
        _log.warning("%s is in doubt: %s", estimate.name, "; ".join(kind.value for kind in kinds))
    return estimate.mean.obs


class StoredRun:
    """A run as `analyze` reads it, at the time at which it was loaded. Its arrays hold the replicas in turn.

    `names` lists its columns and observables, and `parameters` is what defines its chain.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._columns = ensemble, _columns(ensemble)
        self.names = list(self._columns)
        self.parameters = ensemble.definition.to_json()
        self._first: tuple[str, Data] | None = None  # what `obs` gave first
        self._has_warned = False

    def __repr__(self) -> str:
        return f"<run of {self._ensemble.label}, with {', '.join(self.names)}>"

    def _column(self, name: str) -> _Column:
        if not isinstance(name, str) or name not in self._columns:
            raise InputError(
                f"the run has no {name!r}. Did you mean {suggestion(str(name), self.names)!r}? "
                f"It has {', '.join(self.names)}; flowgc measure adds more."
            )
        return self._columns[name]

    def values(self, name: str) -> np.ndarray:
        """One row for each step or measured field, as it was stored: without any weight."""
        column = self._column(name)
        return self._values(column, _kinds([column])).copy()

    def _values(self, column: _Column, kinds: list[Series]) -> np.ndarray:
        # Users' observables all call their column `value`, and the series that is named last gives it.
        stored = self._ensemble.table(*kinds, *_kinds([column]))[column.name]
        return _as_given(column, stored, self._ensemble.extent)

    def rows(self, name: str) -> dict[str, np.ndarray]:
        """The `replica`, the `step` and the `weight` of each row of `values(name)`."""
        kinds = _kinds([self._column(name)])
        counts = [len(replica.measured(kinds).get("step", ())) for replica in self._ensemble.replicas]
        table = self._ensemble.table(*kinds)
        return {
            "replica": np.repeat([replica.number for replica in self._ensemble.replicas], counts),
            "step": table["step"].copy(),
            "weight": self._ensemble.weights(table),
        }

    def obs(self, name: str, *others: str, of: Callable[..., Any] | None = None, plain: bool = False) -> Any:
        """The reweighted mean, with its error: an `Obs`, a `CObs`, a `Corr`, or an array of those.

        Several names give a tuple, from the fields that have them all. With `of`, the result is the mean of
        of(values, …), which must have one row for each of those fields. A single name has the control variates
        and the orbits that `analyze` uses, unless it is asked for `plain`.
        """
        columns = [self._column(one) for one in (name, *others)]
        kinds, label = _kinds(columns), " and ".join((name, *others))
        if (count := self._ensemble.data(*kinds).rows) < FEWEST_SAMPLES:
            raise InputError(f"{label}: {count} fields are too few for an error, which needs {FEWEST_SAMPLES}")
        values = [self._values(column, kinds) for column in columns]
        if (
            not (others or of or plain)
            and (better := self._improved(name, columns[0], values[0].shape[1:])) is not None
        ):
            return better
        self._look_at_spacing(label, self._ensemble.data(*kinds))
        self._look_at_other_loads(self._ensemble.data(*kinds))
        if of is not None:
            result = np.asarray(of(*(array.copy() for array in values)))
            if result.shape[:1] != (count,) or result.dtype.kind not in "biufc":
                raise InputError(f"`of` must return numbers with {count} rows, not {result.dtype} of {result.shape}")
            return self._averaged(f"the function of {label}", self._weighted(columns, kinds), result, True)
        results = [
            self._matrix(column, self._weighted([column], kinds), array)
            if _is_matrix(column)
            else self._averaged(
                one,
                self._weighted([column], kinds),
                moduli(array) if column.name == "eigenvalues" else array,
                bool(column.series and (column.name == "value" or column.series.kind.name not in _NO_TIME_AXIS)),
            )
            for one, column, array in zip((name, *others), columns, values, strict=True)
        ]
        return tuple(results) if others else results[0]

    def estimate(self, name: str, *, theta: float | None = None) -> Any:
        """An estimate of `analyze` as an `Obs`, by its name in the CSV, and at the angle `theta` if one is given."""
        analysis = (
            self._analysis
            if theta is None
            else analysed(self._ensemble, FitRanges(), converted("theta", real(), theta))
        )
        if not (key := analysis.names.get(wanted := name if theta is None else f"theta.{name}")):
            raise InputError(
                f"analyze has no {wanted!r} for this run. Did you mean {suggestion(wanted, analysis.names)!r}?"
            )
        return _as_obs(analysis, key)

    def theta_scan(self, count: int) -> dict[str, list[Any]]:
        """`theta` = π/count … π, with the `phase`, `free_energy`, `electric_field` and `condensate` at each.

        Each value is an `Obs`, or None where it is unknown.
        """
        analysis = analysed(self._ensemble, FitRanges(), scan=converted("count", integer(1, 1000), count))
        sections = [section for section in analysis.sections if section.scope.scan is not None]
        for doubt in small_phase(analysis):
            if doubt.is_warning:
                _log.warning("%s", doubt.text)
        result: dict[str, list[Any]] = {"theta": [section.scope.theta for section in sections]}
        for quantity in filter(sections[0].get, (PHASE, FREE_ENERGY, ELECTRIC_FIELD, CONDENSATE)):
            means = (analysis.mean(quantity, scope=section.scope) for section in sections)
            result[quantity.name] = [mean.obs for mean in means]
        return result

    @cached_property
    def _analysis(self) -> Analysis:
        return analysed(self._ensemble, FitRanges())

    def _improved(self, name: str, column: _Column, shape: tuple[int, ...]) -> Any:
        """The mean as `analyze` has it, if that is by control variates or orbits, and else None."""
        if column.name == "plaquette_correlator" and (flux := controlled_flux(Section(Analysis(self._ensemble), SEA))):
            self._look_at_spacing(name, flux[0])
            return self._averaged(name, *flux, True)
        quarks = column.series and column.series.kind.quarks
        scope = Scope(quarks) if quarks in self._ensemble.valence_quarks else SEA
        if column.series and _is_matrix(column):
            better = controlled_triangles(Section(Analysis(self._ensemble), scope), column.series)
            if better:
                self._look_at_spacing(name, better[0])
                self._look_at_other_loads(better[0])
            return better and self._matrix(column, better[0], _as_given(column, better[1], self._ensemble.extent))
        has_means = any(series.kind.name in ("equations", "orbits") for series in self._ensemble.series)
        if column.name not in _IMPROVED or not has_means or (column.series and column.series.kind.name == "windows"):
            return None
        quantity = CONDENSATES if column.name == "condensate" and shape else _IMPROVED[column.name]
        found = {one.key: one for one in self._analysis if one.key[:2] == (quantity, scope)}
        if not any(key.parts == PLAIN for key in found):
            return None
        places = [(f"{at[0] + 1}x{at[1] + 1}",) if quantity == WILSON_LOOP else at for at in np.ndindex(shape)]
        means = [found[Key(quantity, scope, place)].mean for place in places]
        for chains in {mean.fluctuation.chains for mean in means if mean.fluctuation}:
            data = Data(chains, self._ensemble.table_of(chains) or {}, np.ones(len(chains.replica)))
            self._look_at_spacing(name, data)
            self._look_at_other_loads(data)
        return np.array([mean.obs for mean in means], object).reshape(shape)[()]

    def _weighted(self, columns: list[_Column], kinds: list[Series]) -> Data:
        """The data with every weight that one of the columns needs."""
        of_fields = [column.name for column in columns if column.series or column.name in (*_PHYSICAL, *_UNSIGNED)]
        data = self._ensemble.data(*kinds, signed=any(name not in _UNSIGNED for name in of_fields))
        return data if of_fields else data._replace(weights=np.ones(data.rows))

    def _look_at_spacing(self, label: str, data: Data) -> None:
        """pyerrors fills the gaps of the rarer series with zeros, at which its window ends too early."""
        first, earlier = self._first = self._first or (label, data)
        is_alike = earlier.rows == data.rows and np.array_equal(earlier.table["step"], data.table["step"])
        if not is_alike and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "%s and %s are known on different fields. To combine them in one formula, take both from one call, "
                "as in obs(A, B).",
                first,
                label,
            )

    def _look_at_other_loads(self, data: Data) -> None:
        """Where rows are numbered in turn, pyerrors would pair different fields of two loads that differ."""
        replicas = self._ensemble.replicas
        tables = (table for one in replicas for table in (one.steps, *(series.table for series in one.series)))
        load, by_step = hash(tuple((table["step"][0], length(table)) for table in tables)), data.chains.by_step
        earlier = _handed_out.setdefault((replicas[0].path.resolve(), data.chains.name), set())
        is_new = (load, by_step) not in earlier
        if is_new and any(other != load and not (by_step and also) for other, also in earlier):
            _log.warning(
                "this run was loaded before with other steps or replicas. Do not combine means from the two loads in "
                "one formula, whose error would be wrong: take both from one, and select its rows with `of`."
            )
        earlier.add((load, by_step))

    def _matrix(self, column: _Column, data: Data, values: np.ndarray) -> Any:
        """A channel's `Corr`, less the product of its operators' means."""
        if (vacuum := data.table.get(f"{column.name}.vacuum")) is not None:
            means = data.weights @ vacuum / data.weights.sum()
            products = (vacuum - means / 2)[:, :, None] * means  # to first order in the means' errors
            values = values - (products + products.swapaxes(1, 2))[:, None]
        numbers = _numbers(column.name, data, values)
        return pyerrors().Corr(list(numbers.ravel()) if numbers.shape[1] == 1 else numbers)

    def _averaged(self, label: str, data: Data, values: np.ndarray, may_have_time: bool) -> Any:
        shape, extent = values.shape[1:], self._ensemble.extent
        numbers = _numbers(label, data, values)
        is_matrix = len(shape) == 3 and shape[0] == extent and shape[1] == shape[2] != extent
        has_time = may_have_time and shape[-1:] == (extent,)
        if not has_time:
            return pyerrors().Corr(numbers) if may_have_time and is_matrix else numbers[()]
        correlators = np.empty(shape[:-1], object)
        for place in np.ndindex(correlators.shape):
            correlators[place] = pyerrors().Corr(list(numbers[place]))
        return correlators[()]


def load_run(out: str | os.PathLike[str], *, discard: int = 0) -> StoredRun:
    """All steps and measurements of a run, up to its last checkpoint.

    Args:
        out: the run's folder, with all its replicas
        discard: the number of steps to leave out at the start of each replica

    Example:
        >>> run = flowgc_mpi.load_run("runs/first")
        >>> run.obs("charge", of=numpy.square) / run.obs("plaquette")
    """
    ensemble, *others = read_ensembles([out], converted("discard", integer(0), discard))
    if others:
        raise InputError(f"the folders in {out} are not replicas of one ensemble, so load them one by one")
    checks, analysis = (
        (replicas_left_out, broken_equations, small_squares, heavy_weights, frozen_charge),
        Analysis(ensemble),
    )
    for doubt in (doubt for check in checks for doubt in check(analysis)):
        _log.warning("%s", doubt.text)
    return StoredRun(ensemble)
