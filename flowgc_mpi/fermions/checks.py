"""What is checked when a user's own fermions are loaded. Nothing here is collective."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.fermions.base import Fermions, adjoint, is_close
from flowgc_mpi.fermions.hopping import sparse_dirac
from flowgc_mpi.fermions.plain import PlainDirac
from flowgc_mpi.fermions.wilson import GAMMA, GAMMA5

_SIZE, _MASS, _TOLERANCE = (4, 6), 0.37, 1e-8


def _algebraic_fault(fermions: Fermions) -> str | None:
    gamma, signs = fermions.gamma, fermions.signs
    if not is_close(gamma, adjoint(gamma)) or not is_close(gamma @ gamma, np.eye(len(gamma))):
        return "gamma must be Hermitian, and its square must be 1"
    if not np.isin(signs, (1, -1)).all():
        return "signs must all be 1 or -1"
    for name in ("on_site", "mass"):
        if not is_close(product := gamma @ getattr(fermions, name), adjoint(product)):
            return f"ΓD must be Hermitian, but gamma·{name} is not"
    for mu in (0, 1):
        turns = (signs[2] * np.roll(signs[2], 1, mu)).reshape(-1, 1, 1)  # Γ's sign at one end, times that at the other
        if not is_close(turns * (gamma @ fermions.backward[mu]), adjoint(gamma @ fermions.forward[mu])):
            return f"ΓD must be Hermitian, but gamma·backward[{mu}] is not the adjoint of gamma·forward[{mu}]"
    if not fermions.mass.any():
        return "mass is zero, so m0 would have no effect"
    if fermions.tastes > 1 and not fermions.is_chiral:
        return "tastes above 1 take a root of det D, which must be positive: D must be m0 plus an anti-Hermitian matrix"
    return None


def _dense_fault(fermions: Fermions) -> str | None:
    """Compare with the dense matrix, on one random field."""
    generator = np.random.default_rng(0)
    links, source = generator.uniform(-np.pi, np.pi, (2, *_SIZE)), generator.normal(size=(fermions.components, *_SIZE))
    dense, *shifted = (
        sparse_dirac(fermions, _MASS, np.roll(links, by, (1, 2))).toarray() for by in ((0, 0), (1, 0), (0, 1))
    )
    exact = np.linalg.slogdet(dense)[1]
    where = f"on a random {_SIZE[0]}x{_SIZE[1]} field at m0 = {_MASS}"
    try:
        dirac = PlainDirac(links, _MASS, "periodic", fermions)
        missed = np.abs(dense @ dirac.solve(source).ravel() - source.ravel()).max()
    except FlowgcError as error:
        return f"{where}, {error}"
    if not max(missed, abs(dirac.factorisation.log_det[0].real - exact)) < _TOLERANCE:
        return f"{where}, the joins differ from the dense matrix"
    if not all(abs(np.linalg.slogdet(matrix)[1] - exact) < _TOLERANCE for matrix in shifted):
        return "det D changes when the field is shifted by one site, and the algorithms shift it. See its signs"
    return None


@lru_cache(64)
def require_sound(fermions: Fermions) -> None:
    if fault := _algebraic_fault(fermions) or _dense_fault(fermions):
        raise InputError(f"the fermions {fermions.name} cannot be used: {fault}")


@lru_cache(64)
def has_doublers(fermions: Fermions) -> bool:
    """Whether one quark field holds several tastes, whatever its `tastes` says.

    An exact chiral symmetry forces that, and so does a direction without a Wilson term. ψ̄γ5ψ on one site is then a
    pion and not the η, and correlators have a part that alternates in time.
    """
    lacks_wilson_term = any(is_close(fermions.forward[mu], -fermions.backward[mu]) for mu in (0, 1))
    return fermions.period > 1 or fermions.is_chiral or lacks_wilson_term


def zones_of(fermions: Fermions) -> int:
    """How often the energies repeat as the momentum in space goes round. A doubler is as light at π as at 0."""
    return 2 if has_doublers(fermions) else 1


@lru_cache(64)
def has_spinors(fermions: Fermions) -> bool:
    """Whether the quark is one spinor with these γ matrices, as the axial and vector currents assume.

    Its free propagator at a momentum along μ must then be a − i·b·γ_μ, with b > 0.
    """
    if fermions.spins != 2 or has_doublers(fermions):
        return False
    for mu, gamma in enumerate(GAMMA):
        phases = np.exp(0.3j * (np.arange(2) == mu))[:, None, None]
        hops = (fermions.forward * phases + fermions.backward / phases).sum(axis=0)
        free = fermions.quark @ np.linalg.pinv(fermions.on_site + 0.1 * fermions.mass + hops) @ fermions.antiquark
        a, b = np.trace(free).real / 2, -np.trace(gamma @ free).imag / 2
        if not (b > 0 and np.allclose(free, a * np.eye(2) - 1j * b * gamma, atol=1e-9 * b)):
            return False
    return is_close(fermions.gamma @ fermions.antiquark, adjoint(fermions.quark) @ GAMMA5)
