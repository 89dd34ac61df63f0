"""D of several fields at one mass, factorised, with a check on everything that it gives. Collective.

There is no pivoting between regions, so a nearly singular one costs digits. The joins report that for ln det D, the
residual shows it for a solve, and gauge invariance for the local quantities. Then the tree is built again with
absorbing walls.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.determinant import SINGULAR, as_result
from flowgc_mpi.fermions.hopping import antiperiodic, apply_dirac, site_signs
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.joins.kept import KeptTree
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import BOUNDARIES
from flowgc_mpi.parallel.streams import Purpose, Streams

SOURCES_AT_ONCE = 32
_SUSPECT_INVERSE = 1e6  # an entry of a K⁻¹ beyond this may mean a zero mode
_LARGEST_INVERSE = 1e13  # of ‖D⁻¹‖. Rounding leaves a zero mode at about 1e-15.
_GOOD_RESIDUAL, _WORST_RESIDUAL, _REFINEMENTS = 1e-12, 1e-9, 2
_GOOD_DIVERGENCE, _POOR_DIVERGENCE = 1e-12, 1e-9


class Locals(NamedTuple):
    diagonal: Array  # D⁻¹(x,x), (fields, n, n, T0, T1)
    force: Array  # ∂ ln|det D| / ∂θ, (fields, 2, T0, T1)


def _divergence(lattice: Lattice, force: Array) -> tuple[np.ndarray, np.ndarray]:
    """The norm of each field's divergence, which vanishes by gauge invariance, and the norm of its force."""
    around = lattice.with_halo(force)
    divergence = force[:, 0] - around[:, 0, :-2, 1:-1] + force[:, 1] - around[:, 1, 1:-1, :-2]
    return np.sqrt(lattice.sum(divergence[:, None] * divergence[:, None])), np.sqrt(lattice.sum(force * force))


class Factorisation:
    """`links` are the patches (fields, 2, T0, T1), and `log_det` is complex (fields,)."""

    def __init__(
        self, lattice: Lattice, links: Array, m0: float, boundary: str = BOUNDARIES[0], fermions: Fermions = WILSON
    ) -> None:
        self.lattice, self.m0, self.fermions, self._backend = lattice, m0, fermions, lattice.backend
        fermions.check((m0,), lattice.size)
        self.signed_links = antiperiodic(lattice, links) if boundary == BOUNDARIES[0] else links
        self._operator = Operators(fermions, (m0,))
        with np.errstate(all="ignore"):
            self._tree = KeptTree(lattice, self.signed_links, self._operator.reflecting)
            if not np.isfinite(self._tree.log_det).all() or self._tree.has_inverse_above(_SUSPECT_INVERSE):
                self._absorb()
                if self._tree.has_inverse_above(_SUSPECT_INVERSE) and self._has_zero_mode():
                    raise NumericalError(f"D has no inverse: {SINGULAR}")
        self.log_det = as_result(self._tree.log_det, fermions)

    def _absorb(self) -> bool:
        """Change to absorbing walls. Returns False if the tree has them already."""
        if self._tree.sites is self._operator.absorbing:
            return False
        del self._tree  # so that two trees are never held
        self._tree = KeptTree(self.lattice, self.signed_links, self._operator.absorbing)
        return True

    def _has_zero_mode(self) -> bool:
        """Whether D is singular.

        For noise b of unit variance, |D⁻¹b| estimates the Frobenius norm of D⁻¹, however far a mode is spread.
        """
        n, xp = self.fermions.components, self._backend.xp
        noise = self.lattice.noise(Streams(0, 0), Purpose.START, 2 * n)
        sources = xp.stack([(noise[:n] + 1j * noise[n:])[..., None] / math.sqrt(2)] * len(self.signed_links))
        return not (self._norms(self._tree.solve(xp.ascontiguousarray(sources))) < _LARGEST_INVERSE).all()

    @cached_property
    def locals(self) -> Locals:
        while True:
            result = Locals(*self._tree.pass_down())
            divergence, force = _divergence(self.lattice, result.force)
            # On real links the force vanishes with all its errors. That checks nothing, so it does not pass.
            if (divergence < _GOOD_DIVERGENCE * force).all() or not self._absorb():
                break
        error = (divergence / np.hypot(1, force)).max()
        if not error <= _POOR_DIVERGENCE and self.lattice.comm.is_root:
            logging.getLogger("flowgc").warning(
                "D is nearly singular at m0 = %g, so D⁻¹(x,x) and the force have lost digits: "
                "they break gauge invariance by %.0e",
                self.m0,
                error,
            )
        return result

    def trace(self, matrix: np.ndarray) -> Array:
        """Re tr(matrix·D⁻¹(x,x)), as (fields, T0, T1)."""
        diagonal = self.locals.diagonal
        terms = (complex(matrix[a, b]) * diagonal[:, b, a] for a, b in np.argwhere(matrix).tolist())
        return sum(terms, 0 * diagonal[:, 0, 0]).real

    def condensate(self) -> Array:
        """Each site's derivative of a flavour's ln|det D| by the twist if there is one, and else by the mass."""
        fermions = self.fermions
        if fermions.twist is None:
            return self.trace(fermions.mass / fermions.tastes)
        return self.trace(1j * fermions.gamma) * self._backend.xp.asarray(site_signs(fermions, self.lattice.patch)[2])

    def _apply(self, psi: Array) -> Array:
        return apply_dirac(self.lattice, self.fermions, self.m0, self.signed_links, psi)

    def _norms(self, spinors: Array) -> np.ndarray:
        """The norm of each column of each field."""
        pairs = self._backend.xp.ascontiguousarray(spinors).view(float).reshape(len(spinors), -1, 2 * spinors.shape[-1])
        squares = self._backend.to_host(self._backend.xp.einsum("fxc,fxc->fc", pairs, pairs))
        return np.sqrt(self.lattice.comm.sum(squares[:, ::2] + squares[:, 1::2]))

    def _residual(self, sources: Array, solutions: Array) -> float:
        """|b − Dψ| / (|b| + |ψ|) of one mixture of the normalised columns, which costs as little as one of them."""
        norms = self._norms(sources)
        weights = np.exp(1j * np.arange(norms.shape[1]) ** 2) / np.where(norms > 0, norms, 1.0)
        mixture = self._backend.xp.asarray(weights[:, :, None])
        b, psi = (
            (v.reshape(len(v), -1, v.shape[-1]) @ mixture).reshape(*v.shape[:-1], 1) for v in (sources, solutions)
        )
        missed = self._norms(b - self._apply(psi))
        return float((missed / np.maximum(self._norms(b) + self._norms(psi), 1e-300)).max())

    def solve(self, sources: Array) -> Array:
        """ψ with D ψ = b, for complex sources (fields, n, T0, T1, columns). A large residual is refined away."""
        xp, count = self._backend.xp, sources.shape[-1]
        if count > SOURCES_AT_ONCE:
            starts = range(0, count, SOURCES_AT_ONCE)
            return xp.concatenate([self.solve(sources[..., at : at + SOURCES_AT_ONCE]) for at in starts], axis=-1)
        sources = xp.ascontiguousarray(sources)
        solutions = self._tree.solve(sources)
        for _ in range(_REFINEMENTS):
            if self._residual(sources, solutions) <= _GOOD_RESIDUAL:
                return solutions
            solutions += self._tree.solve(xp.ascontiguousarray(sources - self._apply(solutions)))
        residual = self._residual(sources, solutions)
        if not residual <= _GOOD_RESIDUAL and self._absorb():
            return self.solve(sources)
        if not residual <= _WORST_RESIDUAL:
            raise NumericalError(f"a solve leaves the residual {residual:.0e}: {SINGULAR}")
        return solutions

    @cached_property
    def _opposite(self) -> Factorisation:
        """D with the opposite twist. The boundary's sign is in its links."""
        fermions = replace(self.fermions, twist=-(self.fermions.twist or 0))
        return Factorisation(self.lattice, self.signed_links, self.m0, "periodic", fermions)

    def _times_gamma(self, spinors: Array) -> Array:
        xp = self._backend.xp
        turned = xp.asarray(self.fermions.gamma.copy()) @ spinors.reshape(*spinors.shape[:2], -1)
        return turned.reshape(spinors.shape) * xp.asarray(site_signs(self.fermions, self.lattice.patch)[2, ..., None])

    def solve_adjoint(self, sources: Array) -> Array:
        """The solutions for D†, which is ΓDΓ with the opposite twist."""
        partner = self._opposite if self.fermions.twist else self
        return self._times_gamma(partner.solve(self._times_gamma(sources)))
