"""Conjugate gradients for the Wilson operator. Collective."""

from __future__ import annotations

import math

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.wilson import EVEN, ODD, WilsonOperator

MAX_ITERATIONS = 50_000


def solve_squared(operator: WilsonOperator, source: Array, tolerance: float, iterations: int = MAX_ITERATIONS) -> Array:
    """x with |Q² x − source| ≤ tolerance·|source|. It starts from zero, which keeps a trajectory reversible."""
    combine = operator.lattice.backend.combine
    x, residual, direction = operator.zeros(), source.copy(), source.copy()
    image = operator.zeros()
    start = norm = operator.dot(residual, residual)
    for _ in range(iterations):
        if norm <= tolerance**2 * start:
            return x
        operator.apply(direction, image)
        curvature = operator.dot(image, image)
        if not 0 < curvature < math.inf:
            raise NumericalError("the solver broke down: the Wilson operator is singular, or the links are not finite")
        combine(x, 1.0, direction, norm / curvature)
        combine(residual, 1.0, operator.apply(image, image), -norm / curvature)
        before, norm = norm, operator.dot(residual, residual)
        combine(direction, norm / before, residual, 1.0)
    raise NumericalError(
        f"the solver did not converge: after {iterations} iterations the residual is {math.sqrt(norm / start):.1e}, "
        f"not {tolerance:.0e}. The mass may be too close to the critical one."
    )


def solve(operator: WilsonOperator, source: Array, tolerance: float = 1e-11) -> Array:
    """D⁻¹ source for a full spinor (2, T0, T1)."""
    kappa = operator.kappa
    even, odd = (operator.half(source / operator.mass, parity) for parity in (EVEN, ODD))
    reduced = operator.hop(operator.zeros(), even, odd, EVEN, (1.0, -1.0, kappa, -kappa))
    even = operator.apply(solve_squared(operator, reduced, tolerance))
    return operator.full(even, operator.hop(operator.zeros(), odd, even, ODD, (1.0, 1.0, kappa, kappa)))
