"""The operations that each back end supplies. All else is array code that NumPy and CuPy run alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowgc_mpi.backend.algebra import Formula

# An array of the back end in use: numpy.ndarray or cupy.ndarray.
Array: TypeAlias = Any
Scales: TypeAlias = tuple[float, float, float, float]


class Tests(NamedTuple):
    """A batch of Metropolis tests: the decisions, ΔF, and the difference in each term of F."""

    accept: Array
    change: Array
    differences: Sequence[Array]


class Backend(ABC):
    """`xp` is the array module. Results are only read on the host through `to_host`."""

    name: str
    xp: Any
    leaf_extent: int  # of the largest block that one program builds from its sites
    sites_at_once: int  # in a batch of large regions, counting each replica and mass
    scalapack: Any = None  # the library that spreads a factorisation over ranks, if there is one

    @abstractmethod
    def describe(self) -> str:
        """The device, in words."""

    def active(self) -> AbstractContextManager[None]:
        """Make the device the current one, and give the caller's back afterwards. All work on arrays goes inside."""
        return nullcontext()

    @abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    @abstractmethod
    def constant(self, array: np.ndarray) -> Array:
        """The device's copy of a host array that never changes. It is made once."""

    @abstractmethod
    def to_torch(self, array: Array) -> Any:
        """A tensor that shares the array's memory."""

    @abstractmethod
    def from_torch(self, tensor: Any) -> Array:
        """An array that shares the tensor's memory."""

    def outgoing(self, array: Array) -> Any:
        """A contiguous buffer with the array's values, from which MPI may send."""
        return np.ascontiguousarray(self.to_host(array))

    def incoming(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """A buffer into which MPI may receive. `xp.asarray` brings it to the device."""
        return np.empty(shape, dtype)

    def settled(self, buffer: Any) -> Any:
        """A buffer from `incoming`, once all work on it has ended."""
        return buffer

    def prepare(self, dirac: bool) -> None:  # noqa: B027
        """Compile the kernels or load them from their cache; with `dirac`, those of the solver too."""

    @abstractmethod
    def evaluate(
        self, formula: Formula, geometry: Hashable, *matrices: Array, sites: bool = False
    ) -> tuple[list[Array], Array]:
        """The results of a formula for each member of a batch, and its complex ln det (...).

        The matrices are complex, (..., rows, columns). `sites` marks a formula that starts from single sites.
        """

    @abstractmethod
    def lu(self, matrices: Array) -> tuple[Any, Array]:
        """The LU factors of `matrices` (..., n, n), as a pair of arrays, and the complex ln det (...)."""

    @abstractmethod
    def inverse_rows(self, factors: Any, rows: range) -> Array:
        """Some rows of the inverse, (..., len(rows), n), from what `lu` returned."""

    @abstractmethod
    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        """out = diag(s0, s1)·base + diag(s2, s3)·T psi on the sites of one parity. `base` may be `out`.

        T is the hopping term, D = 2 + m0 − T/2. Spinors have shape (2, T0 + 2, T1/2 + 2), with a halo that must be
        current in `psi`. `links` holds the phases U_0 and U_1 of the even and of the odd sites, in that shape too.
        """

    def phases_at(self, angles: Array, places: np.ndarray) -> Array:
        """exp(i·angles[field, places[member, k]]), as (members, fields, k). `places` never changes."""
        return self.xp.exp(1j * angles.take(self.constant(places), axis=1).swapaxes(0, 1))

    def metropolis(self, weights: Array, new: Sequence[Array], old: Sequence[Array], thresholds: Array) -> Tests:
        """The tests ΔF ≥ thresholds (R, ...), with ΔF = Σ_k weights[k]·(new[k] − old[k]) for up to three terms k.

        Each weight is (R, 1, ...). If the first term has one more axis than the thresholds, it is summed over that.
        """
        differences = [a - b for a, b in zip(new, old, strict=True)]
        if differences[0].ndim > thresholds.ndim:
            differences[0] = differences[0].sum(axis=-1)
        change = weights[0] * differences[0]
        for k in range(1, len(differences)):
            change += weights[k] * differences[k]
        return Tests(change >= thresholds, change, differences)

    def where_each(self, accept: Array, pairs: Sequence[tuple[Array, Array]]) -> list[Array]:
        """The first of each pair where accepted, and the second elsewhere. Their leading axes are those of `accept`."""
        return [self.xp.where(accept.reshape(accept.shape + (1,) * (a.ndim - accept.ndim)), a, b) for a, b in pairs]

    def cell_dots(self, a: Array, b: Array, cell: tuple[int, int]) -> Array:
        """Re a†b of two spinors over each cell of extents `cell`, halos left out."""
        products = (a[:, 1:-1, 1:-1].conj() * b[:, 1:-1, 1:-1]).real
        _, rows, columns = products.shape
        return products.reshape(2, rows // cell[0], cell[0], columns // cell[1], cell[1]).sum(axis=(0, 2, 4))

    def combine(self, y: Array, keep: float, x: Array, gain: float) -> None:
        """y = keep·y + gain·x."""
        y *= keep
        y += gain * x

    def total(self, dots: np.ndarray) -> float:
        """The sum of the `cell_dots` of the whole lattice, on the host."""
        return float(dots.sum())

    def conjugate_gradients(
        self, source: Array, links: Sequence[Array], kappa: float, grid: tuple[int, int], tolerance: float, limit: int
    ) -> tuple[Array, float, int] | None:
        """The solver's loop for a lattice on one rank, with the same bits, if the back end has it in one piece."""
        return None

    def gauge_force(self, links: Array, beta: float) -> Array:
        """∂(β Σ cos θ_P)/∂θ (2, T0, T1), from links with a halo (2, T0 + 2, T1 + 2)."""
        sines = beta * self.xp.sin(links[0, :-1, :-1] + links[1, 1:, :-1] - links[0, :-1, 1:] - links[1, :-1, :-1])
        return self.xp.stack([sines[1:, :-1] - sines[1:, 1:], sines[1:, 1:] - sines[:-1, 1:]])

    def wrap_halo(self, psi: Array) -> Array:
        """Fill the halo of a half spinor that spans the whole lattice."""
        psi[:, 0], psi[:, -1] = psi[:, -2], psi[:, 1]
        psi[:, :, 0], psi[:, :, -1] = psi[:, :, -2], psi[:, :, 1]
        return psi

    def hopping_force(self, spinors: Array, phases: Array, kappa: float) -> Array:
        """−2κ Re y†γ5 (∂T/∂θ) x for each link, from the components of x and y with a halo, (4, T0 + 2, T1 + 2)."""
        x_up, x_down, y_up, y_down = spinors[:, 1:, 1:]
        here, forces = (slice(-1), slice(-1)), []
        for mu, turn, ahead in ((0, -1, (slice(1, None), slice(-1))), (1, 1j, (slice(-1), slice(1, None)))):
            # 1 ∓ γ_μ projects on (up ± turn·down), and γ5 flips the sign of y's lower component.
            forward = (y_up - turn * y_down)[here].conj() * (x_up + turn * x_down)[ahead]
            backward = (y_up + turn * y_down)[ahead] * (x_up - turn * x_down)[here].conj()
            forces.append(2 * kappa * (phases[mu] * (forward + backward)).imag)
        return self.xp.stack(forces)
