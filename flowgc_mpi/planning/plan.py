"""flowgc plan: the mass, the block size and the algorithm for a lattice and a number of ranks."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import fermions_named, name_or_own, refuse_kappa
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.parallel.memory import node_memory
from flowgc_mpi.parameters.declared import BETA, SIZE, domain_extents
from flowgc_mpi.parameters.layout import as_flags
from flowgc_mpi.parameters.methods import Changes
from flowgc_mpi.parameters.options import converted, integer, real
from flowgc_mpi.parameters.parameters import Parameters, mass_from
from flowgc_mpi.parameters.sweep_domains import least_domain
from flowgc_mpi.planning import forecast, masses
from flowgc_mpi.planning.forecast import acceptance_of, global_variance
from flowgc_mpi.planning.resources import memory_per_rank

_GOOD_ACCEPTANCE = 0.9


class Masses(TypedDict):
    m0: float
    mu: NotRequired[float]
    m_ps: float
    critical_mass: float | None
    estimated: str | None  # which of m0 and m_ps was not given
    roughness: str | None


class Block(TypedDict):
    """The five-level step with one side of its blocks."""

    block: int
    variance: float
    acceptance: float
    memory_gb: float  # on one rank
    most_ranks: int


class Choice(Changes):
    """Settings for the ranks. `gain` compares the time for an independent charge with the sweep's on one rank."""

    replicas: NotRequired[int]
    flags: str
    acceptance: float
    gain: float
    memory_gb: NotRequired[float]  # on each rank


class Plan(Masses):
    """What `flowgc plan --json` prints."""

    determinant: str
    square: int | None
    domain: int | Pair
    blocks: list[Block]
    recommended_block: int | None
    sweep_memory_gb: float
    sweep_fits: bool
    ranks: int
    choices: list[Choice]
    recommended: Choice | None


def _bare_masses(beta: float, m_ps: float, kind: str, mu: float | None) -> tuple[float, float | None]:
    """m0 and μ for a pion's mass. Twisted quarks without a μ get maximal twist."""
    if kind == "staggered":
        return masses.staggered_mass(beta, m_ps), mu
    largest = masses.maximal_twist(beta, m_ps)
    if kind == "twisted" and mu is None:
        return masses.critical_mass(beta), largest
    if abs(mu or 0) > largest:
        usable = f"--mu {0.995 * largest:.3g}"  # so that the rounding cannot take it beyond
        raise InputError(f"mu = {mu:g} alone makes the pion heavier than {m_ps:g}. This would work: {usable}.")
    return masses.wilson_mass(beta, m_ps, mu or 0), mu


def _masses(beta: float, extent: int, m_ps: Any, m0: float | None, kind: Any, mu: float | None) -> Masses:
    """The given mass and the estimated one. Staggered quarks have m_c = 0."""
    critical = 0.0 if kind == "staggered" else masses.critical_mass(beta)
    estimated = "m0" if m0 is None else "m_ps" if m_ps is None else None
    m_ps = None if m_ps is None else converted("m_ps", real(1e-9, 1e3), m_ps)
    if m0 is None and not m_ps:
        raise InputError("plan needs a mass: give --m-ps or --m0")
    if estimated and not isinstance(kind, str):
        raise InputError(f"plan cannot convert the masses of {kind.name} quarks: give both --m-ps and --m0")
    if m0 is None:
        m0, mu = _bare_masses(beta, m_ps, kind, mu)
    fermions_named(kind, mu).check((m0,), (2, 2))
    if not m_ps and (m0 > critical or mu):
        m_ps = masses.staggered_pion(beta, m0) if kind == "staggered" else masses.wilson_pion(beta, m0, mu or 0)
    elif not m_ps:
        usable = masses.wilson_mass(beta, masses.USUAL_PION / math.sqrt(beta))
        raise InputError(
            f"m0 = {m0:g} is not above the critical mass, which is about {critical:.4f} at β = {beta:g}, so the pion's "
            f"mass cannot be estimated. This would work: --m0 {usable:.4f}."
        )
    roughness = estimated and masses.roughness(beta, m_ps, extent, m0 < critical - 0.1 * abs(mu or 0))
    known = critical if isinstance(kind, str) else None
    results = Masses(m0=m0, m_ps=m_ps, critical_mass=known, estimated=estimated, roughness=roughness)
    return results if mu is None else {**results, "mu": mu}


def _blocks(sweep: Parameters, domain: int | Pair, m_ps: float) -> list[Block]:
    if isinstance(domain, tuple) or domain < 3:
        return []
    rows = []
    for block in range(domain, min(*sweep.size, 16 * domain) // 2 + 1, domain):
        if all(extent % (2 * block) == 0 for extent in sweep.size):
            parameters = replace(sweep, algorithm="flowgc", domain=domain, gaps=True, block=block, _unasked=())
            variance = global_variance(math.prod(sweep.size), sweep.beta, m_ps, block)
            memory = memory_per_rank(parameters, 1) / 1e9
            rows.append(
                Block(
                    block=block,
                    variance=variance,
                    acceptance=acceptance_of(variance),
                    memory_gb=memory,
                    most_ranks=parameters.cells,
                )
            )
    return rows


def _choices(sweep: Parameters, domain: int | Pair, blocks: list[Block], m_ps: float, ranks: int) -> list[Choice]:
    """The best settings of each algorithm for one chain on all the ranks, the cheapest first.

    Only those count that fit nodes like this one.
    """
    physics = (sweep.size, sweep.beta, m_ps)
    alone = forecast.sweep(*physics, sweep.domain, (1, 1), 0, 1)
    kinds = [
        [*([alone] if ranks == 1 else []), *forecast.tiled_sweeps(*physics, domain, ranks)],
        [forecast.five_level(*physics, domain, row["block"], ranks) for row in blocks if row["most_ranks"] >= ranks],
    ]
    on_a_node = min(ranks, os.cpu_count() or 1)

    def memory(one: forecast.Forecast) -> float:
        return memory_per_rank(replace(sweep, **Changes(gaps=True) | one.settings, _unasked=()), ranks)

    def fits(one: forecast.Forecast) -> bool:
        return on_a_node * memory(one) <= node_memory()

    cheapest = (next(filter(fits, sorted(kind, key=lambda one: one.cost)), None) for kind in kinds)
    best = sorted(filter(None, cheapest), key=lambda one: one.cost)
    return [
        {
            **one.settings,
            "flags": as_flags(one.settings),
            "acceptance": one.acceptance,
            "gain": alone.cost / one.cost,
            "memory_gb": memory(one) / 1e9,
        }
        for one in best
    ]


def plan(
    size: Any,
    beta: Any,
    m_ps: Any,
    domain: Any = None,
    m0: Any = None,
    kappa: Any = None,
    ranks: Any = 1,
    fermions: Any = "wilson",
    mu: Any = None,
) -> Plan:
    """The plan for two flavours."""
    size, beta = converted("size", SIZE, size), converted("beta", BETA, beta)
    ranks = converted("ranks", integer(1, 10**6), ranks)
    given = domain and converted("domain", domain_extents, domain)
    kind, mu = name_or_own(fermions), None if mu is None else converted("mu", real(), mu)
    results = _masses(beta, min(size), m_ps, mass_from(m0, kappa), kind, mu)
    refuse_kappa(fermions_named(kind, results.get("mu")), kappa)
    domain = given or (next((side for side in (8, 16) if side >= least_domain(beta)), 32) if min(size) > 8 else 4)
    physics = {"size": size, "beta": beta, "m0": results["m0"], "fermions": kind, "mu": results.get("mu")}
    sweep = Parameters(**physics, algorithm="sweep", domain=given, gaps=False)
    if not given and any(extent % (2 * domain) for extent in size):
        domain = Parameters(**physics).layout_with_flowgc_first().domain
    blocks = _blocks(sweep, domain, results["m_ps"])
    # Larger blocks lose acceptance at levels 2 and 3, so the smallest that is good enough wins.
    good = [row for row in blocks if row["acceptance"] >= _GOOD_ACCEPTANCE] or blocks[-1:]
    choices = _choices(sweep, domain, blocks, results["m_ps"], ranks)
    alone = Changes(algorithm="sweep", domain=sweep.domain, gaps=False)
    flags = as_flags({**alone, "replicas": ranks})
    as_replicas: Choice = {**alone, "replicas": ranks, "flags": flags, "acceptance": 1.0, "gain": float(ranks)}
    fits_alone = memory_per_rank(sweep, 1) <= node_memory()
    square = forecast.square_for(size, results["m_ps"])
    return {
        **results,
        "determinant": "squares" if square else "whole",
        "square": square or None,
        "domain": domain,
        "blocks": blocks,
        "recommended_block": good[0]["block"] if good else None,
        "sweep_memory_gb": memory_per_rank(sweep, 1) / 1e9,
        "sweep_fits": fits_alone,
        "ranks": ranks,
        "choices": choices,
        "recommended": choices[0]
        if choices and (choices[0]["gain"] >= 1 or not fits_alone)
        else as_replicas
        if fits_alone
        else None,
    }
