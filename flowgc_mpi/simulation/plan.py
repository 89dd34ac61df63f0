"""Choose a block size from the paper's model of the global step, σ² = A·V / (m_PS·β^1.5) · exp(−B·d·m_PS)."""

from __future__ import annotations

import math
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.simulation.options import converted, real
from flowgc_mpi.simulation.parameters import BETA, DOMAIN, SIZE, Parameters
from flowgc_mpi.simulation.resources import memory_per_rank, most_ranks

PAPER_A, PAPER_B = 0.0030, 2.4062
_GOOD_ACCEPTANCE = 0.9
_DOMAIN_PER_ROOT_BETA = 2.0  # in a smaller domain a unit of flux costs so much action that the charge slows down


def global_variance(
    volume: float, beta: float, m_ps: float, distance: float, a: float = PAPER_A, b: float = PAPER_B
) -> float:
    return a * volume / (m_ps * beta**1.5) * math.exp(-b * distance * m_ps)


def plan(size: Any, beta: Any, m_ps: Any, domain: Any = None) -> dict[str, Any]:
    """The expected global acceptance and memory for each block size that fits, and the one to take."""
    size, beta, m_ps = converted("size", SIZE, size), converted("beta", BETA, beta), converted("m_ps", real(0), m_ps)
    if domain is None:
        least = _DOMAIN_PER_ROOT_BETA * math.sqrt(beta)
        domain = next((side for side in (8, 16) if side >= least), 32) if min(size) > 8 else 4
    domain, blocks = converted("domain", DOMAIN, domain), []
    for block in range(domain, min(*size, 16 * domain) // 2 + 1, domain):
        if all(extent % (2 * block) == 0 for extent in size):
            parameters = Parameters(size=size, beta=beta, m0=0.0, domain=domain, block=block)
            variance = global_variance(math.prod(size), beta, m_ps, block)
            blocks.append(
                {
                    "block": block,
                    "variance": variance,
                    "acceptance": math.erfc(math.sqrt(variance / 8)),
                    "memory_gb": memory_per_rank(parameters, 1) / 1e9,
                    "most_ranks": most_ranks(parameters),
                }
            )
    if not blocks:
        raise InputError(
            f"no block fits size {size[0]}x{size[1]}: extents must be multiples of 2·domain = {2 * domain}"
        )
    # Larger blocks lose acceptance at levels 2 and 3, so the smallest that is good enough wins.
    best = next((row for row in blocks if row["acceptance"] >= _GOOD_ACCEPTANCE), blocks[-1])
    sweep = Parameters(size=size, beta=beta, m0=0.0, domain=domain, algorithm="sweep")
    return {
        "domain": domain,
        "blocks": blocks,
        "recommended_block": best["block"],
        "sweep_memory_gb": memory_per_rank(sweep, 1) / 1e9,
    }
