"""The even-odd preconditioned Wilson operator of HMC.

With κ = 1/(2·m0 + 4) and T the hopping term, D = (2 + m0)(1 − κT). On the even sites, Ĥ = γ5 (1 − κ² T_eo T_oe) is
Hermitian, and det D ∝ det Ĥ. A half spinor holds the sites of one parity with a halo, as (2, T0 + 2, T1/2 + 2). A
full spinor is (2, T0, T1). Everything here is collective.
"""

from __future__ import annotations

from functools import lru_cache

from flowgc_mpi.backend.base import Array, Scales
from flowgc_mpi.fermions.hopping import antiperiodic
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Box
from flowgc_mpi.lattice.transfer import Transfer

EVEN, ODD = 0, 1


@lru_cache(maxsize=1)
def _half_halo(lattice: Lattice) -> Transfer:
    halves = [Box((x0, x1 // 2), (n0, n1 // 2)) for (x0, x1), (n0, n1) in lattice.patches]
    sides = [
        [Box((x, x1), (1, n1)) for x in (x0 - 1, x0 + n0)] + [Box((x0, x), (n0, 1)) for x in (x1 - 1, x1 + n1)]
        for (x0, x1), (n0, n1) in halves
    ]
    frames = [half.grown((1, 1), (1, 1)) for half in halves]
    return Transfer(lattice.comm, lattice.backend, (lattice.size[0], lattice.size[1] // 2), halves, frames, sides)


class EvenOddOperator:
    """The operator of one gauge field. The lattice's cells must have even extents."""

    def __init__(self, lattice: Lattice, links: Array, m0: float) -> None:
        self.lattice, self.kappa = lattice, 1 / (2 * m0 + 4)
        self._backend = lattice.backend
        self._xp = lattice.backend.xp
        self._halo = _half_halo(lattice)
        self._phases = self._xp.exp(1j * antiperiodic(lattice, links))
        self.half_links = [self._with_halo(self.half(self._phases, parity)) for parity in (EVEN, ODD)]
        self._odd = self.zeros()

    def _with_halo(self, half: Array) -> Array:
        if self.lattice.comm.size == 1:
            return self._backend.wrap_halo(half)
        return self._halo(half[:, 1:-1, 1:-1], half)

    def zeros(self) -> Array:
        n0, n1 = self.lattice.patch.extents
        return self._xp.zeros((2, n0 + 2, n1 // 2 + 2), complex)

    def half(self, full: Array, parity: int) -> Array:
        half = self.zeros()
        for row in (0, 1):
            half[:, 1 + row : -1 : 2, 1:-1] = full[:, row::2, (row + parity) % 2 :: 2]
        return half

    def full(self, even: Array, odd: Array) -> Array:
        full = self._xp.empty((2, *self.lattice.patch.extents), complex)
        for parity, half in ((EVEN, even), (ODD, odd)):
            for row in (0, 1):
                full[:, row::2, (row + parity) % 2 :: 2] = half[:, 1 + row : -1 : 2, 1:-1]
        return full

    def dot(self, a: Array, b: Array) -> float:
        """Re a†b of half spinors."""
        cell = self.lattice.cell
        dots = self._backend.to_host(self._backend.cell_dots(a, b, (cell[0], cell[1] // 2)))
        return self._backend.total(self.lattice.all_cells(dots.ravel()))

    def hop(self, out: Array, base: Array, psi: Array, parity: int, scales: Scales) -> Array:
        """`Backend.hop` onto the sites of `parity`, after the halo exchange of `psi`."""
        self._backend.hop(out, base, self._with_halo(psi), self.half_links, parity, scales)
        return out

    def schur(self, psi: Array, out: Array | None = None) -> Array:
        """Ĥ psi. `out` may be `psi`."""
        odd = self.hop(self._odd, psi, psi, ODD, (0.0, 0.0, self.kappa, self.kappa))
        return self.hop(self.zeros() if out is None else out, psi, odd, EVEN, (1.0, -1.0, -self.kappa, self.kappa))

    def force(self, x: Array, y: Array) -> Array:
        """2 Re y† (∂Ĥ/∂θ) x for each link, (2, T0, T1). It is −∂S/∂θ of S = φ†Ĥ⁻²φ when x = Ĥ⁻²φ and y = Ĥ x."""
        kappa = self.kappa
        x, y = (self.full(v, self.hop(self._odd, v, v, ODD, (0.0, 0.0, kappa, kappa))) for v in (x, y))
        return self._backend.hopping_force(self.lattice.with_halo(self._xp.concatenate([x, y])), self._phases, kappa)
