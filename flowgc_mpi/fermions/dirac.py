"""The Wilson operator for users: `Dirac` for one field, and `log_det` for many. Nothing here is collective."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.guests import Guest, is_tensor, on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.factorisation import BOUNDARIES, Factorisation, Locals
from flowgc_mpi.fermions.hopping import sparse_dirac
from flowgc_mpi.joins.join import sign_of
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.communicator import Communicator

_SITES_AT_ONCE = 1 << 15  # of a batch of fields, which bounds the memory


def checked_mass(m0: Any, boundary: Any) -> float:
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise InputError(f"boundary must be {' or '.join(BOUNDARIES)}, not {boundary!r}")
    mass = on_host("m0", m0)
    if mass.size != 1 or mass.dtype.kind not in "iuf" or not -2 < mass.item() < math.inf:
        raise InputError(f"m0 must be one finite number above -2, not {m0!r}")
    return float(mass.item())


def check_shape(shape: tuple[int, ...], batched: bool) -> None:
    if len(shape) < 3 or (len(shape) > 3 and not batched) or shape[-3] != 2 or min(shape[-2:]) < 2:
        wanted = "(..., 2, L0, L1)" if batched else "(2, L0, L1)"
        raise InputError(f"links must have the shape {wanted}, with extents of at least 2, not {tuple(shape)}")


def _angles(guest: Guest, links: Any, batched: bool) -> tuple[Lattice, Array]:
    angles = guest.take("links", links)
    check_shape(angles.shape, batched)
    if angles.dtype.kind == "c":
        raise InputError("links must be real angles θ, not the complex U = exp(iθ); pass their angle")
    size = angles.shape[-2:]
    return Lattice(size, size, Communicator(), guest.backend), angles.astype(float)


class Dirac:
    """The Wilson operator D of one gauge field, factorised once. docs/dirac.md has the conventions.

    `links` are the angles (2, L0, L1), with time first. They may be an array of NumPy, Torch or CuPy, and results are
    of the same kind, in double precision. `boundary` is that of the fermions in time; space is periodic.
    """

    def __init__(self, links: Any, m0: float, *, boundary: str = "antiperiodic") -> None:
        self.m0 = checked_mass(m0, boundary)
        self.boundary = boundary
        self._guest = Guest(links)
        lattice, angles = _angles(self._guest, links, batched=False)
        self._factorisation = Factorisation(lattice, angles[None], self.m0, boundary)

    @cached_property
    def _locals(self) -> Locals:
        return self._factorisation.locals

    @cached_property
    def _log_det(self) -> complex:
        return complex(self._factorisation.log_det[0])

    @property
    def log_det(self) -> float:
        """ln|det D|."""
        return self._log_det.real

    @property
    def sign(self) -> int:
        """The sign of det D, which is real."""
        return int(sign_of(self._log_det))

    def solve(self, b: Any) -> Any:
        """ψ with D ψ = b, for sources (..., 2, L0, L1) that are indexed [spin, x0, x1]. The residual is checked."""
        sources = self._guest.take("b", b)
        shape = (2, *self._factorisation.lattice.size)
        if sources.shape[-3:] != shape:
            raise InputError(f"b must have the shape (..., {', '.join(map(str, shape))}), not {tuple(sources.shape)}")
        solutions = sources.astype(complex)
        if math.prod(sources.shape):
            columns = solutions.reshape(1, -1, *shape).transpose(0, 2, 3, 4, 1)
            solutions = self._factorisation.solve(columns).transpose(0, 4, 1, 2, 3).reshape(sources.shape)
        guest = Guest(b) if is_tensor(b) else self._guest
        return guest.give(solutions if guest is self._guest else guest.take("b", solutions))

    def diagonal(self) -> Any:
        """D⁻¹(x,x) as (2, 2, L0, L1), indexed [row spin, column spin, x0, x1]."""
        return self._guest.give(self._locals.diagonal[0].copy())

    def force(self) -> Any:
        """∂ `log_det` / ∂θ as (2, L0, L1)."""
        return self._guest.give(self._locals.force[0].copy())

    def sparse(self) -> Any:
        """D as a SciPy matrix that acts on `psi.ravel()`."""
        return sparse_dirac(
            self._factorisation.fermions, self.m0, self._guest.backend.to_host(self._factorisation.signed_links[0])
        )


def log_det_and_slopes(links: Any, m0: float, boundary: str, slopes: bool) -> list[Any]:
    """ln|det D| of a batch, and with `slopes` its derivatives by the links and by the mass."""
    guest = Guest(links)
    xp = guest.backend.xp
    lattice, angles = _angles(guest, links, batched=True)
    fields = angles.reshape(-1, 2, *lattice.size)
    step = max(_SITES_AT_ONCE // lattice.volume, 1)
    values, traces, forces = xp.empty(len(fields)), xp.empty(len(fields)), xp.empty(fields.shape if slopes else 0)
    for first in range(0, len(fields), step):
        part = slice(first, first + step)
        factorisation = Factorisation(lattice, fields[part], m0, boundary)
        if slopes:
            forces[part] = factorisation.locals.force
            traces[part] = factorisation.trace(factorisation.fermions.mass).sum(axis=(1, 2))
        values[part] = xp.asarray(np.array(factorisation.log_det.real))
    results = [values.reshape(angles.shape[:-3])]
    if slopes:
        results += [forces.reshape(angles.shape), traces.reshape(angles.shape[:-3])]
    return [guest.give(result) for result in results]


def log_det(links: Any, m0: Any, *, boundary: str = "antiperiodic") -> Any:
    """ln|det D| of one flavour for each field in `links` (..., 2, L0, L1).

    Torch can differentiate the result once, by the links and by a mass that is a tensor.
    """
    mass = checked_mass(m0, boundary)
    if is_tensor(links):
        from flowgc_mpi.fermions.autograd import differentiable_log_det

        return differentiable_log_det(links, m0 if is_tensor(m0) else None, mass, boundary)
    return log_det_and_slopes(links, mass, boundary, slopes=False)[0][()]
