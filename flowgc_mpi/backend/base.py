"""The operations that each back end supplies. All else is array code that NumPy and CuPy run alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

# An array of the back end in use: numpy.ndarray or cupy.ndarray.
Array: TypeAlias = Any
Scales: TypeAlias = tuple[float, float, float, float]


@dataclass(frozen=True, eq=False)
class Seam:
    """The rows that a join of matrices A and B contracts (inner, in matching order) and keeps (outer, ascending)."""

    inner_a: np.ndarray
    inner_b: np.ndarray
    outer_a: np.ndarray
    outer_b: np.ndarray


@dataclass(frozen=True, eq=False)
class Recipe:
    """The joins that build a small block from its sites, in the order in which a stack machine does them.

    An entry is the index of a site, whose matrix is pushed, or a seam, which joins the top two matrices.
    """

    entries: tuple[int | Seam, ...]


class Backend(ABC):
    """`xp` is the array module. Results are only read on the host through `to_host`."""

    name: str
    xp: Any
    leaf_extent: int  # of the largest block that `blocks` builds

    @abstractmethod
    def describe(self) -> str:
        """The device, in words."""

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

    def prepare(self, dirac: bool) -> None:  # noqa: B027
        """Compile the kernels or load them from their cache; with `dirac`, those of the solver too."""

    @abstractmethod
    def blocks(self, links: Array, site: np.ndarray, recipe: Recipe) -> tuple[Array, Array]:
        """The matrices (B, n, n) and the products of det K (B,) of blocks with link angles (B, 2, sites).

        `site` is the 4×4 matrix of a site with unit links. Its ports 0 and 1 take the phases of the site's own links.
        """

    @abstractmethod
    def restrict(self, matrices: Array, rows: np.ndarray) -> Array:
        """The submatrices of `matrices` (B, n, n) on the given ascending rows and the same columns."""

    @abstractmethod
    def join(self, a: Array, b: Array, seam: Seam) -> tuple[Array, Array]:
        """S and the complex ln det K for each pair of Hermitian matrices. With K = 1 − A_ii B_ii,

            S = ⎡ A_oo + A_oi B_ii K⁻¹ A_io      (B_oi K⁻¹ A_io)†          ⎤
                ⎣ B_oi K⁻¹ A_io                  B_oo + B_oi K⁻¹ A_ii B_io ⎦

        S must be Hermitian to the bit, with a real diagonal. The formula relies on that, and at a negative mass any
        remainder grows from level to level.
        A back end may leave the upper triangles of its matrices undefined. If K is singular, ln det K is not finite.
        """

    @abstractmethod
    def seam_rows(self, a: Array, b: Array, seam: Seam, rows: range) -> Array:
        """Some rows of K, (B, len(rows), n), so that two ranks can share the last and largest product."""

    @abstractmethod
    def log_det(self, matrices: Array) -> Array:
        """The complex ln det of `matrices` (B, n, n), which may be overwritten."""

    @abstractmethod
    def hop(self, out: Array, base: Array, psi: Array, links: Sequence[Array], parity: int, scales: Scales) -> None:
        """out = diag(s0, s1)·base + diag(s2, s3)·H psi on the sites of one parity. `base` may be `out`.

        H is the hopping term, D = 2 + m0 − H/2. Spinors have shape (2, T0 + 2, T1/2 + 2), with a halo that must be
        current in `psi`. `links` holds the phases U_0 and U_1 of the even and of the odd sites, in that shape too.
        """

    def cell_dots(self, a: Array, b: Array, cell: tuple[int, int]) -> Array:
        """Re a†b of two spinors over each cell of extents `cell`, halos left out."""
        products = (a[:, 1:-1, 1:-1].conj() * b[:, 1:-1, 1:-1]).real
        _, rows, columns = products.shape
        return products.reshape(2, rows // cell[0], cell[0], columns // cell[1], cell[1]).sum(axis=(0, 2, 4))

    def combine(self, y: Array, keep: float, x: Array, gain: float) -> None:
        """y = keep·y + gain·x."""
        y *= keep
        y += gain * x
