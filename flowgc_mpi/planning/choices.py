"""Settle what the user left open: as the folder has it, or else as suits the volume and the ranks."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parameters.layout import as_flags
from flowgc_mpi.parameters.methods import Changes
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.parameters.sweep_domains import square_sides
from flowgc_mpi.planning import forecast
from flowgc_mpi.planning.masses import USUAL_PION, lightest_pion
from flowgc_mpi.storage.checkpoints import stored_definition

_LARGE = 512**2  # sites. Up to here the defaults serve one rank well.
_SMALLEST_TILED = 128**2  # below this a sweep keeps its one tile, and so its chain, on any number of ranks
_WORTHWHILE = 1.2  # the least gain for which one tile is given up
_LEAST_ACCEPTANCE = 0.7


def folder_of(p: Parameters) -> str:
    """The run's folder. Up to release 0.4 flowgc came before the sweep, and gave its name to the usual folder."""
    former = p.usual_out("flowgc")
    if {"algorithm", "out"} <= p.unasked and Path(former).is_dir():
        own = stored_definition(Path(p.out))
        if p.layout_with_flowgc_first().algorithm == "flowgc" and not (own and "gaps" in own.options):
            return former
    return p.out


def _as_stored(p: Parameters, stored: ChainDefinition) -> Parameters:
    """The parameters with the stored choices. If those do not fit, the refusal will name the difference."""
    values = {"gaps": True, "holonomies": 0, **stored.options}
    if stored.algorithm in ("flowgc", "sweep"):  # no other is ever chosen
        values["algorithm"] = stored.algorithm
    changes = {name: values[name] for name in (*p.unasked, *["n2"] * (p.n2 is None)) if name in values}
    if p.determinant == "auto":
        changes |= {"determinant": values.get("determinant", "whole"), "square": values.get("square")}
    try:
        return replace(p, **changes, _unasked=())
    except InputError:
        return p


def _physics(p: Parameters) -> tuple[Pair, float, float]:
    return p.size, p.beta, lightest_pion(p.theory) or USUAL_PION / math.sqrt(p.beta)


def _block(p: Parameters) -> Changes:
    """The variance of the global test grows with the volume, and falls exponentially with the block."""
    if "block" not in p.unasked or math.prod(p.size) <= _LARGE or not p.theory.masses:
        return {}
    assert isinstance(p.domain, int)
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
    is_open = "domain" in p.unasked and p.flow == "tree"
    domain = square_sides(p.size, p.beta)[0] if is_open else p.domain
    tilings = forecast.tiled_sweeps(*_physics(p), domain, ranks)
    allowed = (one for one in tilings if "margin" in p.unasked or one.settings["margin"] == p.margin)
    best = min(allowed, key=lambda one: one.cost, default=None)
    if best and (is_needed or best.cost * _WORTHWHILE < forecast.sweep(*_physics(p), p.domain, (1, 1), 0, 1).cost):
        tiling = Changes(tiles=best.settings["tiles"], margin=best.settings["margin"])
        return tiling if domain == p.domain else tiling | {"domain": domain, "gaps": p.gaps}
    if is_needed:
        raise InputError("squares need a sweep with tiles, and none fit this size. Give --tiles and --margin")
    return {}


def settled(parameters: Parameters, stored: ChainDefinition | None, ranks: int) -> tuple[Parameters, str]:
    """The parameters of the run, and a note on what was chosen. `stored` is its folder's, and `ranks` a chain's."""
    p = parameters
    if stored:
        return _as_stored(p, stored), ""
    changes = _block(p) if p.algorithm == "flowgc" else _tiles(p, ranks) if p.algorithm == "sweep" else {}
    notes = [] if "domain" in changes else [p.layout_note]  # which names the domain of a single tile
    notes += [f"chosen to suit the volume and the ranks: {as_flags(changes)}"] if changes else []
    return replace(p, **changes, _unasked=()), "; ".join(filter(None, notes))
