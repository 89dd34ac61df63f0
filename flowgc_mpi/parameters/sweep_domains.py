"""The domain of a sweep, and its number of determinant tests, where they are not given.

The flow samples the pure gauge theory, so the variance σ² of a determinant test grows with the domain's area. A domain
with σ² ≈ 1 is renewed by a few tests, and a smaller one would only add joins. The constants are fitted to the
acceptance of light quarks. The benchmark's part `defaults` checks the choice.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import product

from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parameters.declared import LARGEST_DOMAIN
from flowgc_mpi.theory import Theory

PAPER_DOMAIN = 8
_SMALLEST_AREA, _LARGEST_AREA, _MOST_HITS = 16, 128, 12


def least_domain(beta: float) -> float:
    """The side below which a unit of flux costs so much action that the charge slows down."""
    return 2 * math.sqrt(beta)


def mismatch(side: float, ideal: float) -> float:
    """How badly a side suits. Too small is worse than too large."""
    return abs(math.log(side / ideal)) * (1.5 if side < ideal else 1.0)


def _left_over(size: Pair, domain: Pair) -> float:
    """The share of the lattice that whole domains do not cover."""
    return 1 - math.prod(extent // side * side / extent for extent, side in zip(size, domain, strict=True))


def square_sides(size: Pair, beta: float) -> list[int]:
    """The sides of square domains, for tiles and for flows that know no other shape. The best comes first."""
    ideal = max(PAPER_DOMAIN, least_domain(beta))
    # One domain that nearly spans the torus would be rejected too often.
    sides = range(3, max(min(min(size) // 2, LARGEST_DOMAIN), 3) + 1)
    fits = all(extent % PAPER_DOMAIN == 0 and extent > PAPER_DOMAIN for extent in size)
    return [PAPER_DOMAIN] * fits + sorted(
        sides, key=lambda side: mismatch(side, ideal) + 4 * _left_over(size, (side, side))
    )


def _variances(size: Pair, beta: float, flavours: int) -> tuple[float, float]:
    """What a plaquette adds to σ²: by the quark loops in the bulk, and by those that wind around the short side."""
    return 0.016 * flavours / beta, 1.5 * flavours / min(size) ** 3


@lru_cache(256)
def _best_extents(size: Pair, beta: float, flavours: int) -> Pair:
    bulk, winding = _variances(size, beta, flavours)
    # The Polyakov lines of a short lattice move only within a domain, which is worth a lower acceptance.
    largest = max(_LARGEST_AREA, 2 * least_domain(beta) ** 2)
    ideal = max(1 / max(bulk + winding / 3, 1 / largest), _SMALLEST_AREA)

    def badness(domain: Pair) -> float:
        """Roughly the logarithm of the cost of an independent field."""
        frozen = sum(1 / side for side, extent in zip(domain, size, strict=True) if side < extent)
        return 0.3 * mismatch(math.prod(domain), ideal) ** 2 + 2 * _left_over(size, domain) + frozen

    rows, columns = (range(2, min(extent, LARGEST_DOMAIN) + 1) for extent in size)
    return min(product(rows, columns), key=badness)


def domain_for(size: Pair, theory: Theory) -> int | Pair:
    """The domain of a sweep on one tile, without gaps."""
    first, second = _best_extents(size, theory.beta, theory.flavours)
    return first if first == second else (first, second)


def is_tiny(size: Pair, beta: float) -> bool:
    """Whether the flux varies so little that the Polyakov lines need holonomy hits to get around their circle."""
    return math.prod(size) < 12 * beta


def hits_for(size: Pair, theory: Theory, domain: Pair) -> int:
    """The number of determinant tests after which few domains are as they were."""
    variance = math.prod(domain) * sum(_variances(size, theory.beta, theory.flavours))
    spare = min(min(size) / 128, 1)  # beside the joins of a wide lattice, one more test costs little
    return min(max(int(1 + 3 * variance + spare), 2), _MOST_HITS)
