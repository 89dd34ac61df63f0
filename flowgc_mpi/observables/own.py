"""Users' observables: a function of one whole field. It is called on one rank, so it needs to know nothing of MPI."""

from __future__ import annotations

import hashlib
import inspect
import traceback
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from flowgc_mpi.backend.guests import on_host
from flowgc_mpi.errors import InputError, ObservableError
from flowgc_mpi.fermions.dirac import Dirac
from flowgc_mpi.observables.base import Fields, QuarkObservable, Quarks
from flowgc_mpi.tables import Table


class Field:
    """What a user's function gets: the angles `links` (2, L0, L1) as a NumPy array, their `dirac` and their `step`."""

    def __init__(self, links: np.ndarray, step: int, quarks: Quarks) -> None:
        self.links = links.copy()
        self.step = step
        self._original = links
        self._quarks = quarks

    @cached_property
    def dirac(self) -> Dirac:
        """At the first mass."""
        if not self._quarks.masses:
            raise InputError("a quenched run without a mass has no Dirac operator; give --m0")
        return Dirac(self._original, self._quarks.masses[0], boundary=self._quarks.boundary)


def name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return name_of(function.func)
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def _source(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return _source(function.func)
    try:
        return inspect.getsource(function if inspect.isroutine(function) else type(function)).strip()
    except (OSError, TypeError):  # typed at a prompt
        code = getattr(function, "__code__", None)
        return repr((code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])) if code else ""


class OwnObservable(QuarkObservable):
    """Its settings hold a hash of its source, so that the values of an edited function are not mixed with the old."""

    def __init__(self, quarks: Quarks, name: str, function: Callable[[Field], Any]) -> None:
        super().__init__(quarks)
        self.name, self._function = name, function
        self._code = hashlib.sha256(_source(function).encode()).hexdigest()[:16]
        self.shape: tuple[int, ...] | None = None

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"code": self._code}

    def _value(self, field: Field) -> np.ndarray:
        where = f"the observable {self.name} failed at step {field.step}"
        try:
            result = self._function(field)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            in_file = [frame for frame in frames if frame.filename == frames[0].filename]
            place = f", in line {in_file[-1].lineno} of {in_file[-1].filename}" if in_file else ""
            raise ObservableError(f"{where}{place}: {type(error).__name__}: {error}") from error
        try:
            value = on_host("its result", result)
        except InputError as error:
            raise ObservableError(f"{where}: {error}") from None
        if self.shape not in (None, value.shape):
            raise ObservableError(f"{where}: its result has the shape {value.shape}, and before it had {self.shape}")
        self.shape = value.shape
        return value.astype(complex if value.dtype.kind == "c" else float)

    def measure(self, fields: Fields) -> Table:
        whole = fields.lattice.gather(fields.links)

        def values() -> np.ndarray:
            each = zip(whole, fields.streams, strict=True)
            return np.array([self._value(Field(links, streams.step, self.quarks)) for links, streams in each])

        return {"value": fields.lattice.comm.on_root(values)}
