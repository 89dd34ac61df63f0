"""The Dirac operator on users' arrays, without derivatives. Nothing here is collective."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.backend.adapters import ArrayAdapter, is_tensor, on_host
from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import BOUNDARIES
from flowgc_mpi.parallel.communicator import Communicator

_SITES_AT_ONCE = 1 << 15  # of a batch of fields, which bounds the memory


def check_boundary(boundary: Any) -> None:
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise InputError(f"boundary must be {' or '.join(BOUNDARIES)}, not {boundary!r}")


def checked_mass(m0: Any) -> float:
    mass = on_host("m0", m0)
    if mass.size != 1 or mass.dtype.kind not in "iuf" or not -2 < mass.item() < math.inf:
        raise InputError(f"m0 must be one finite number above -2, not {m0!r}")
    return float(mass.item())


def check_links(shape: tuple[int, ...], is_complex: bool, batched: bool) -> None:
    if len(shape) < 3 or (len(shape) > 3 and not batched) or shape[-3] != 2 or shape[-2] < 2 or shape[-1] < 2:
        wanted = "(..., 2, L0, L1)" if batched else "(2, L0, L1)"
        raise InputError(f"links must have the shape {wanted}, with extents of at least 2, not {tuple(shape)}")
    if is_complex:
        raise InputError("links must be real angles θ, not the complex U = exp(iθ); pass their angle")


def check_sources(shape: tuple[int, ...], spinor: tuple[int, ...]) -> None:
    if tuple(shape[-3:]) != spinor:
        raise InputError(f"b must have the shape (..., {', '.join(map(str, spinor))}), not {tuple(shape)}")


def angles_of(adapter: ArrayAdapter, links: Any, batched: bool) -> tuple[Lattice, Array]:
    angles = adapter.take("links", links)
    check_links(angles.shape, angles.dtype.kind == "c", batched)
    size = angles.shape[-2:]
    return Lattice(size, size, Communicator(), adapter.backend), angles.astype(float)


class PlainDirac:
    """D of one field, factorised. Its results are arrays of the kind that `links` is."""

    def __init__(self, links: Any, m0: Any, boundary: str, fermions: Fermions = WILSON) -> None:
        self.adapter = ArrayAdapter(links)
        with self.adapter.backend.active():
            lattice, angles = angles_of(self.adapter, links, batched=False)
            self.factorisation = Factorisation(lattice, angles[None], checked_mass(m0), boundary, fermions)
        self.links = angles
        self.spinor = (fermions.components, *lattice.size)

    def solve(self, b: Any, adjoint: bool = False) -> Any:
        """D⁻¹b, or D⁻†b. A tensor gets a tensor."""
        solve = self.factorisation.solve_adjoint if adjoint else self.factorisation.solve
        with self.adapter.backend.active():
            spinors = self.adapter.take("b", b).astype(complex)
            check_sources(spinors.shape, self.spinor)
            if math.prod(spinors.shape):
                columns = spinors.reshape(1, -1, *self.spinor).transpose(0, 2, 3, 4, 1)
                spinors = solve(columns).transpose(0, 4, 1, 2, 3).reshape(spinors.shape)
        adapter = ArrayAdapter(b) if is_tensor(b) else self.adapter
        return adapter.give(spinors if adapter is self.adapter else adapter.take("b", spinors))

    def local(self, name: str) -> Any:
        """The diagonal or the force."""
        with self.adapter.backend.active():
            return self.adapter.give(getattr(self.factorisation.locals, name)[0].copy())


def log_det_and_slopes(links: Any, m0: Any, boundary: str, fermions: Fermions, slopes: bool) -> list[Any]:
    """ln|det D| of a batch, and with `slopes` its derivatives by the links and by the mass."""
    adapter, mass = ArrayAdapter(links), checked_mass(m0)
    xp = adapter.backend.xp
    with adapter.backend.active():
        lattice, angles = angles_of(adapter, links, batched=True)
        fields = angles.reshape(-1, 2, *lattice.size)
        step = max(_SITES_AT_ONCE // lattice.volume, 1)
        values, traces, forces = xp.empty(len(fields)), xp.empty(len(fields)), xp.empty(fields.shape if slopes else 0)
        for first in range(0, len(fields), step):
            part = slice(first, first + step)
            factorisation = Factorisation(lattice, fields[part], mass, boundary, fermions)
            values[part] = xp.asarray(np.array(factorisation.log_det.real))
            if slopes:
                forces[part] = factorisation.locals.force
                traces[part] = factorisation.trace(fermions.mass).sum(axis=(1, 2))
        results = [values.reshape(angles.shape[:-3])]
        if slopes:
            results += [forces.reshape(angles.shape), traces.reshape(angles.shape[:-3])]
        return [adapter.give(result) for result in results]
