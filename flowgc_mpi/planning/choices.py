"""Settle what the user left open: as the folder has it, or else as suits the volume and the ranks."""

from __future__ import annotations

import math
from dataclasses import replace

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parameters.layout import as_flags
from flowgc_mpi.parameters.methods import Changes
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.planning import forecast
from flowgc_mpi.planning.masses import USUAL_PION, lightest_pion

_LARGE = 512**2  # sites. Up to here the defaults serve one rank well.
_SMALLEST_TILED = 128**2  # below this a sweep keeps its one tile, and so its chain, on any number of ranks
_WORTHWHILE = 1.2  # the least gain for which one tile is given up
_LEAST_ACCEPTANCE = 0.7


def _as_stored(p: Parameters, stored: ChainDefinition) -> Parameters:
    options = stored.options
    changes = {name: options[name] for name in p.unasked if name in options}
    if p.determinant == "auto":
        changes |= {"determinant": options.get("determinant", "whole"), "square": options.get("square")}
    return replace(p, **changes)


def _physics(p: Parameters) -> tuple[Pair, float, float]:
    return p.size, p.beta, lightest_pion(p.theory) or USUAL_PION / math.sqrt(p.beta)


def _block(p: Parameters) -> Changes:
    """The variance of the global test grows with the volume, and falls exponentially with the block."""
    if "block" not in p.unasked or math.prod(p.size) <= _LARGE or not p.theory.masses:
        return {}
    blocks = [block for block in range(p.block, 4 * p.block + 1, p.domain) if math.gcd(*p.size) % (2 * block) == 0]
    good = (
        one for one in blocks if forecast.five_level(*_physics(p), p.domain, one, 1).acceptance >= _LEAST_ACCEPTANCE
    )
    block = next(good, blocks[-1])
    return {} if block == p.block else {"block": block}


def _tiles(p: Parameters, ranks: int) -> Changes:
    volume, is_needed = math.prod(p.size), p.determinant == "squares"
    if "tiles" not in p.unasked or not (is_needed or volume > _LARGE or (ranks > 1 and volume >= _SMALLEST_TILED)):
        return {}
    tilings = forecast.tiled_sweeps(*_physics(p), p.domain, ranks)
    allowed = (one for one in tilings if "margin" in p.unasked or one.settings["margin"] == p.margin)
    best = min(allowed, key=lambda one: one.cost, default=None)
    if best and (is_needed or best.cost * _WORTHWHILE < forecast.sweep(*_physics(p), p.domain, (1, 1), 0, 1).cost):
        return {"tiles": best.settings["tiles"], "margin": best.settings["margin"]}
    if is_needed:
        raise InputError("squares need a sweep with tiles, and none fit this size. Give --tiles and --margin")
    return {}


def settled(parameters: Parameters, stored: ChainDefinition | None, ranks: int) -> tuple[Parameters, str]:
    """The parameters of the run, and a note on what was chosen. `stored` is its folder's, and `ranks` a chain's."""
    p = parameters
    if stored is None:
        changes = _block(p) if p.algorithm == "flowgc" else _tiles(p, ranks) if p.algorithm == "sweep" else {}
        return replace(p, **changes), f"chosen to suit the volume and the ranks: {as_flags(changes)}" if changes else ""
    domain = stored.options.get("domain", p.domain)
    is_alike = (stored.algorithm, stored.size, domain) == (p.algorithm, p.size, p.domain)
    return (_as_stored(p, stored) if is_alike else p), ""
