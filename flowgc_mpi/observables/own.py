"""Users' observables: a function of one whole field. It is called on one rank, so it needs to know nothing of MPI."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.adapters import on_host
from flowgc_mpi.errors import InputError, ObservableError
from flowgc_mpi.fermions.dirac import Dirac
from flowgc_mpi.observables.base import Fields, Observable, Request
from flowgc_mpi.plugins import describe_failure, keeping_folder
from flowgc_mpi.tables import SeriesKind, Table
from flowgc_mpi.theory import Quarks


class Field:
    """What a user's function gets: the angles `links` (2, L0, L1) as a NumPy array, their `dirac` and their `step`."""

    def __init__(self, links: np.ndarray, step: int, quarks: Quarks) -> None:
        self.links = links.copy()
        self.step = step
        self._original = links
        self._quarks = quarks

    @cached_property
    def dirac(self) -> Dirac:
        """The Dirac operator at the first mass."""
        if not self._quarks.masses:
            raise InputError("a quenched run without a mass has no Dirac operator; give --m0")
        masses, boundary, fermions = self._quarks
        return Dirac(self._original, masses[0], boundary=boundary, fermions=fermions)


def name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__).strip("<>")


class Version(NamedTuple):
    """What the values of a function are stored under, so that those of an edited one are kept apart from the old."""

    code: str
    chosen: float = 0.0


class OwnObservable(Observable):
    """A user's function. It is called in `folder`, if it has one of its own."""

    def __init__(
        self, request: Request, name: str, function: Callable[[Field], Any], folder: Path | None = None
    ) -> None:
        super().__init__(request)
        self.name, self.function, self._folder = name, function, folder
        self.version = Version("")  # until `edits.observables.Versions` has settled it
        self._shape: tuple[int, ...] | None = None

    @property
    def kind(self) -> SeriesKind:
        return super().kind._replace(code=self.version.code)

    @property
    def chosen(self) -> float:
        return self.version.chosen

    def value(self, links: np.ndarray, step: int) -> np.ndarray:
        """The function's value for one whole field. Not collective."""
        where = f"the observable {self.name} failed at step {step}"
        try:
            with keeping_folder(self._folder):
                result = self.function(Field(links, step, self.quarks))
        except (Exception, SystemExit) as error:
            raise ObservableError(where + describe_failure(error)) from error
        try:
            value = on_host("its result", result, masked_as_nan=True)
        except InputError as error:
            raise ObservableError(f"{where}: {error}") from None
        if self._shape not in (None, value.shape):
            raise ObservableError(f"{where}: its result has the shape {value.shape}, and before it had {self._shape}")
        self._shape = value.shape
        return value.astype(complex if value.dtype.kind == "c" else float)

    def measure(self, fields: Fields) -> Table:
        whole = fields.lattice.gather(fields.links)

        def values() -> np.ndarray:
            each = zip(whole, fields.streams, strict=True)
            return np.array([self.value(links, streams.step) for links, streams in each])

        return {"value": fields.lattice.comm.on_root(values)}
