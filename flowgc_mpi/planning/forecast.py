"""A model of what an independent charge costs on some ranks. Its constants are fitted to docs/performance.md."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.fermions.critical import critical_mass
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.fermions.square_sides import AIM, FEWEST_ACROSS, rounded_up
from flowgc_mpi.joins.walk import frame_of
from flowgc_mpi.lattice.distributed import most_ranks, natural_cell
from flowgc_mpi.lattice.geometry import Pair, as_pair
from flowgc_mpi.observables.windows import LEAST_WAVELENGTHS
from flowgc_mpi.parameters.methods import Changes
from flowgc_mpi.parameters.parameters import SMALLEST_FOR_SQUARES
from flowgc_mpi.planning.masses import USUAL_PION, lightest_pion
from flowgc_mpi.theory import Quarks, Theory

PAPER_A, PAPER_B = 0.0030, 2.4062

# Times in LU: for each site, and for each site and unit of the shorter extent, which is the large joins.
_FIXED = 0.003
_STEP_SITE, _DETERMINANT_SITE, _DETERMINANT_JOINS = 3.0e-6, 0.6e-6, 1.4e-8
_SQUARE_JOINS = 2.0e-8  # for each site and unit of the side
_SWEEP_SITE, _SWEEP_JOINS, _OPEN_FRAME = 6.0e-6, 6.8e-8, 0.6
_WIDEST_MARGIN, _LONGEST_TILE = 256, 1024
_LARGEST_MEASURED_WHOLE = 1024**2  # sites, unless squares were asked for
_SMALLEST_SHARED = 90  # up to this extent, more ranks do not speed up the large joins
# The share of the charge's memory that a step erases where it is accepted.
_STEP_RENEWS, _SWEEP_RENEWS = 0.23, 0.87


def global_variance(
    volume: float, beta: float, m_ps: float, distance: float, a: float = PAPER_A, b: float = PAPER_B
) -> float:
    """The paper's model of the global step, σ² = A·V / (m_PS·β^1.5) · exp(−B·d·m_PS)."""
    return a * volume / (m_ps * beta**1.5) * math.exp(-b * distance * m_ps)


def acceptance_of(variance: float) -> float:
    return math.erfc(math.sqrt(variance / 8))


class Forecast(NamedTuple):
    settings: Changes
    acceptance: float
    cost: float  # the time for an independent charge, in LU


def _forecast(settings: Changes, time: float, acceptance: float, renewed: float) -> Forecast:
    """2·τ_int is (1 + ρ)/(1 − ρ), for the autocorrelation ρ after one step."""
    return Forecast(settings, acceptance, time * (2 / max(acceptance * renewed, 1e-12) - 1))


def square_for(size: Pair, m_ps: float) -> int:
    """The side that `auto` will probably choose, or 0. At side 16, 384² sites have an error of about 0.1."""
    side = 16 + math.log(0.1 * math.prod(size) / 384**2 / AIM) / (0.9 * m_ps)
    return rounded_up(side, size) if min(size) >= SMALLEST_FOR_SQUARES else 0


def window_side(definition: ChainDefinition, quarks: Quarks) -> int:
    """The side of the cores in which a run is measured, or 0 if it is measured whole.

    A core spans 20 wavelengths of the pion if it can, and half of it holds the window of the pion's fit.
    """
    size, beta, kind = definition.size, definition.beta, definition.options.get("determinant")
    if kind is None or (kind == "auto" and math.prod(size) <= _LARGEST_MEASURED_WHOLE):
        return 0
    masses, critical = quarks.masses, critical_mass(beta)
    if has_wilson_mass(quarks.fermions):  # below the critical mass, the pion gets heavier again
        masses = tuple(max(m0, 2 * critical - m0) for m0 in masses)
    m_ps = lightest_pion(Theory.of(beta, masses, [2] * len(masses), quarks.fermions)) or USUAL_PION / math.sqrt(beta)
    wanted = max(20 / m_ps, 24 * math.sqrt(beta) + 4)
    side = (rounded_up(wanted, size) or min(size) // FEWEST_ACROSS) // 4 * 4
    return side if side * m_ps >= LEAST_WAVELENGTHS and side >= 16 else 0


def _large_joins(size: Pair, m_ps: float, ranks: int) -> float:
    """The time of the large joins. The whole's follows Amdahl's law, with a serial part that shrinks with the size."""
    if side := square_for(size, m_ps):
        sites = math.ceil(size[0] // side * (size[1] // side) / ranks) * side**2
        return sites * (_DETERMINANT_SITE + _SQUARE_JOINS * side)
    serial = min(1.0, (_SMALLEST_SHARED / min(size)) ** 1.5)
    return _DETERMINANT_JOINS * math.prod(size) * min(size) * (serial + (1 - serial) / ranks)


def five_level(size: Pair, beta: float, m_ps: float, domain: int | Pair, block: int, ranks: int) -> Forecast:
    cells = most_ranks(size, (2 * block, 2 * block))
    sites = math.ceil(cells / ranks) * 4 * block**2
    time = _FIXED + _STEP_SITE * sites * math.sqrt(block / 16) + _large_joins(size, m_ps, ranks)
    acceptance = acceptance_of(global_variance(math.prod(size), beta, m_ps, block))
    # The tests of levels 2 and 3 reject more in a larger block.
    renewed = _STEP_RENEWS * min(1.0, math.sqrt(16 / block))
    return _forecast({"algorithm": "flowgc", "domain": domain, "block": block}, time, acceptance, renewed)


def sweep(size: Pair, beta: float, m_ps: float, domain: int | Pair, tiles: Pair, margin: int, ranks: int) -> Forecast:
    frame = frame_of(size, tiles, margin, domain)
    count = math.prod(tiles)
    joins = _SWEEP_JOINS * math.prod(frame.extents) * min(frame.extents) * (_OPEN_FRAME if count > 1 else 1.0)
    time = _FIXED + math.ceil(count / ranks) * (_SWEEP_SITE * frame.active.volume + joins)
    settings: Changes = {"algorithm": "sweep", "domain": domain}
    acceptance = 1.0
    if count > 1:
        time += _DETERMINANT_SITE * math.prod(size) / ranks + _large_joins(size, m_ps, ranks)
        # Margins add to the variance by their length, as the gaps between the five-level step's blocks do.
        length = sum(size[1 - mu] * tiles[mu] for mu in (0, 1) if tiles[mu] > 1)
        acceptance = acceptance_of(global_variance(2 * margin * length, beta, m_ps, margin))
        settings |= {"tiles": tiles, "margin": margin}
    settings["gaps"] = False
    return _forecast(settings, time, acceptance, _SWEEP_RENEWS * count * frame.active.volume / math.prod(size))


def tiled_sweeps(size: Pair, beta: float, m_ps: float, domain: int | Pair, ranks: int) -> Iterator[Forecast]:
    """The tiled sweeps that fit, and that give every rank a tile."""
    if ranks > most_ranks(size, natural_cell(size)):
        return
    both, unit = zip(size, as_pair(domain), strict=True), math.lcm(*as_pair(domain))
    counts = [[n for n in range(1, extent // side + 1) if n == 1 or extent % (n * side) == 0] for extent, side in both]
    for first, second in product(*counts):
        longest = max(size[0] // first, size[1] // second)
        if first * second >= max(ranks, 2) and longest <= _LONGEST_TILE:
            pitch = min(extent // count for extent, count in zip(size, (first, second), strict=True) if count > 1)
            for margin in range(unit, min(pitch - unit, _WIDEST_MARGIN) + 1, unit):
                yield sweep(size, beta, m_ps, domain, (first, second), margin, ranks)
