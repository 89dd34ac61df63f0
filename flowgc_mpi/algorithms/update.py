"""A user's proposal, tested with the exact weight. It gets the whole field on one rank, and needs no MPI."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from flowgc_mpi.algorithms.base import Algorithm, State, Step
from flowgc_mpi.algorithms.tally import NEVER
from flowgc_mpi.backend.adapters import on_host
from flowgc_mpi.errors import InputError, UpdateError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import plaquette_sum, wrap
from flowgc_mpi.observables.own import name_of
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.plugins import describe_failure, keeping_folder, load_name, working_folder
from flowgc_mpi.theory import Theory


def _definition(function: Any) -> str:
    """The place where a function is defined, for a message."""
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return f", in the function at line {code.co_firstlineno} of {code.co_filename}" if code else ""


def _checked(result: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise InputError(f"it must return the links and ln[q(old|new)/q(new|old)], not one {type(result).__name__}")
    links, ratio = on_host("its links", result[0]), on_host("its ratio", result[1])
    if links.shape != shape or links.dtype.kind in "bc":
        raise InputError(f"its links must be real angles of shape {shape}, not {links.dtype} of shape {links.shape}")
    if not np.isfinite(links).all():
        raise InputError("its links are not finite: there is a NaN or an infinity")
    if ratio.size != 1 or ratio.dtype.kind in "bc":
        raise InputError(f"its ratio must be one real number, not {ratio.dtype} of shape {ratio.shape}")
    if not ratio.item() < math.inf:
        raise InputError(f"the logarithm of its ratio is not finite, but {'NaN' if np.isnan(ratio).any() else '+inf'}")
    return wrap(links.astype(float)), float(ratio.item())


class Proposal:
    """A function, or its FILE.py:NAME. Nothing here is collective."""

    def __init__(self, given: str | Callable[..., Any]) -> None:
        self.function = load_name(given, "update") if isinstance(given, str) else given
        self.name = given.rpartition(":")[2] if isinstance(given, str) else name_of(given)
        self._folder = working_folder(given) if isinstance(given, str) else None
        if not callable(self.function):
            raise InputError(f"the update {given} must be a function, not {type(self.function).__name__}")

    def __call__(self, links: np.ndarray, generator: np.random.Generator, step: int) -> tuple[np.ndarray, float]:
        where = f"the update {self.name} failed " + (f"at step {step}" if step > 0 else "in the thermalisation")
        try:
            with keeping_folder(self._folder):
                result = self.function(links.copy(), generator)
        except (Exception, SystemExit) as error:
            cause = describe_failure(error)
            place = _definition(self.function) if cause.startswith(":") else ""  # as when it takes other arguments
            raise UpdateError(where + place + cause) from error
        try:
            return _checked(result, links.shape)
        except InputError as error:
            raise UpdateError(f"{where}{_definition(self.function)}: {error}") from None


class Update(Algorithm):
    """One proposal and its test, which has the given name."""

    def __init__(self, lattice: Lattice, theory: Theory, proposal: Proposal, test: str) -> None:
        self._lattice, self._theory, self._proposal = lattice, theory, proposal
        self.tests = (test,)

    def step(self, state: State, step: Step) -> State:
        lattice = self._lattice
        whole, fields = lattice.gather(state.links), []

        def propose() -> np.ndarray:
            each = zip(whole, step.generators(Purpose.UPDATE), step.streams, strict=True)
            proposed, ratios = zip(*(self._proposal(x, generator, at.step) for x, generator, at in each), strict=True)
            fields.extend(proposed)
            return np.array(ratios)

        ratios = lattice.comm.on_root(propose)
        links = lattice.scatter(np.array(fields) if fields else np.empty((len(ratios), 2, 0, 0)))
        new = State(links, step.determinants(links))
        g = plaquette_sum(lattice, links) - plaquette_sum(lattice, state.links)
        change = self._theory.log_weight(g, new.log_det - state.log_det) + ratios
        change = np.where(np.isneginf(ratios) | (change < NEVER), NEVER, change)
        accept = step.tally.test_global(self.tests[0], change, step.generators(Purpose.UPDATE, 1))
        return state.after_test(lattice, accept, new)
