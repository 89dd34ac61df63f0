"""Conjugate gradients, for HMC. Measurements use the direct solves of `factorisation`. Collective."""

from __future__ import annotations

import math

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.even_odd import EvenOddOperator

MAX_ITERATIONS = 50_000


def _iterate(operator: EvenOddOperator, source: Array, tolerance: float, iterations: int) -> tuple[Array, float, int]:
    """x, the squared residual relative to the source's, and the iterations that it took. NaN is a breakdown."""
    combine = operator.lattice.backend.combine
    x = operator.zeros()
    residual = source.copy()
    direction = source.copy()
    image = operator.zeros()
    start = norm = operator.dot(residual, residual)
    for done in range(iterations):
        if norm <= tolerance**2 * start:
            return x, 0.0, done
        operator.schur(direction, image)
        curvature = operator.dot(image, image)
        if not 0 < curvature < math.inf:
            return x, math.nan, done
        combine(x, 1.0, direction, norm / curvature)
        combine(residual, 1.0, operator.schur(image, image), -norm / curvature)
        before, norm = norm, operator.dot(residual, residual)
        combine(direction, norm / before, residual, 1.0)
    return x, norm / start, iterations


def solve_squared(
    operator: EvenOddOperator, source: Array, tolerance: float, iterations: int = MAX_ITERATIONS
) -> tuple[Array, int]:
    """x with |Ĥ²x − source| ≤ tolerance·|source|, and the iterations. Its start at zero keeps HMC reversible."""
    lattice, compiled = operator.lattice, None
    if lattice.comm.size == 1:
        problem = (source, operator.half_links, operator.kappa, lattice.grid)
        compiled = lattice.backend.conjugate_gradients(*problem, tolerance, iterations)
    x, missed, done = compiled or _iterate(operator, source, tolerance, iterations)
    if math.isnan(missed):
        raise NumericalError("the solver broke down: the Wilson operator is singular, or the links are not finite")
    if missed:
        raise NumericalError(
            f"the solver did not converge: after {iterations} iterations the residual is {math.sqrt(missed):.1e}, "
            f"not {tolerance:.0e}. The mass may be too close to the critical one."
        )
    return x, done
