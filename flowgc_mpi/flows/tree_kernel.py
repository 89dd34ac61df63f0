"""The tree flow's draw and density for the CPU, compiled: on a small lattice Torch's calls cost more than their work.

`TreeFlow.forward` and `inverse` define the flow. This is the same arithmetic in the same order, so with Torch's tables
and square root the links are equal to the bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.backend.compiled import kernel
from flowgc_mpi.flows.spline import FLOOR, TURN
from flowgc_mpi.flows.tree_plan import FLUXES, TreePlan


class Tables(NamedTuple):
    """A plan's `Geometry` and splines. `density` and `mass` are (replicas, rows, knots + 1)."""

    plaquettes: np.ndarray
    crossed: np.ndarray
    signs: np.ndarray
    cuts: np.ndarray
    first_rows: np.ndarray
    shares: np.ndarray
    density: np.ndarray
    mass: np.ndarray


@kernel(_nrt=False)
def _wrap(angle: float) -> float:
    return angle - TURN * np.rint(angle / TURN)


@kernel(_nrt=False)
def _cumulative_fluxes(tables: Tables, links: np.ndarray, fluxes: np.ndarray) -> None:
    columns, fluxes[0] = links.shape[2] - 1, 0.0
    for k in range(len(tables.plaquettes)):
        x0, x1 = divmod(np.uint32(tables.plaquettes[k]), np.uint32(columns))
        fluxes[k + 1] = fluxes[k] + (links[0, x0, x1] + links[1, x0 + 1, x1] - links[0, x0, x1 + 1] - links[1, x0, x1])


@kernel(_nrt=False)
def _condition(tables: Tables, fluxes: np.ndarray, cut: int) -> tuple[int, float]:
    steps, start = FLUXES, fluxes[tables.cuts[0, cut]]
    flux = _wrap(fluxes[tables.cuts[2, cut]] - start) * (steps / TURN)
    nearest = np.rint(flux) if abs(flux) <= steps else 0.0  # a NaN must not become an index
    remainder = (flux - nearest) * (tables.shares[cut, 0] * (TURN / steps))
    return int(nearest) + tables.first_rows[cut, 0] + steps // 2, start + remainder - math.pi


@kernel()
def _prior(tables: Tables, free: np.ndarray, old: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Uniform free links, and their cumulative fluxes."""
    new, before, is_free = old.copy(), np.empty((len(old), len(tables.plaquettes) + 1)), free.ravel()
    for domain in range(len(old)):
        links, uniform = new[domain].ravel(), noise[domain].ravel()
        for link in range(len(links)):
            if is_free[link]:
                links[link] = (2 * uniform[link] - 1) * math.pi
        _cumulative_fluxes(tables, new[domain], before[domain])
    return new, before


@kernel()
def _locate(tables: Tables, before: np.ndarray, fluxes: np.ndarray, first: int, count: int) -> np.ndarray:
    """The squared density at the cuts of a layer, and what else the quantile needs, (5, domains, cuts)."""
    knots, parts = tables.mass.shape[2] - 1, np.empty((5, len(fluxes), count))
    width = TURN / knots
    for domain in range(len(fluxes)):
        replica = domain * len(tables.mass) // len(fluxes)
        for at in range(count):
            row, start = _condition(tables, fluxes[domain], first + at)
            mass, lift = before[domain, tables.cuts[1, first + at]] % TURN, TURN * row
            knot, span = 0, knots
            while span > 1:
                half = span // 2
                knot += half * (tables.mass[replica, row, knot + half] + lift <= mass + lift)
                span -= half
            left, right = tables.density[replica, row, knot], tables.density[replica, row, knot + 1]
            rest = mass - tables.mass[replica, row, knot]
            parts[0, domain, at] = max(left * left + (2 / width) * (right - left) * rest, FLOOR**2 / 4)
            parts[1, domain, at], parts[2, domain, at] = left, rest
            parts[3, domain, at], parts[4, domain, at] = start, knot * width
    return parts


@kernel()
def _place(tables: Tables, first: int, parts: np.ndarray, fluxes: np.ndarray, log_q: np.ndarray) -> None:
    """`parts[0]` is now the density."""
    for domain in range(len(fluxes)):
        for at in range(parts.shape[2]):
            density, left, rest = parts[0, domain, at], parts[1, domain, at], parts[2, domain, at]
            middle = tables.cuts[1, first + at]
            fluxes[domain, middle] = parts[3, domain, at] + (parts[4, domain, at] + 2 * rest / (left + density))
            log_q[domain] += np.log(density)


@kernel()
def _move(tables: Tables, free: np.ndarray, new: np.ndarray, before: np.ndarray, fluxes: np.ndarray) -> None:
    is_free = free.ravel()
    for domain in range(len(new)):
        links = new[domain].ravel()
        for k in range(len(tables.crossed)):
            links[tables.crossed[k]] += (fluxes[domain, k + 1] - before[domain, k + 1]) * tables.signs[k]
        for link in range(len(links)):
            if is_free[link]:
                links[link] = _wrap(links[link])


@kernel()
def _all_layers(tables: Tables, widths: np.ndarray, before: np.ndarray, fluxes: np.ndarray, log_q: np.ndarray) -> None:
    first = np.intp(0)
    for count in widths:
        parts = _locate(tables, before, fluxes, first, count)
        for domain in range(len(fluxes)):
            for at in range(count):
                parts[0, domain, at] = math.sqrt(parts[0, domain, at])
        _place(tables, first, parts, fluxes, log_q)
        first += count


def propose(
    tables: Tables, plan: TreePlan, old: np.ndarray, noise: np.ndarray, root: Callable[..., Any] | None = None
) -> tuple:
    """The new links and their ln q. `root` takes square roots in place, where a chain needs another's last bit."""
    new, before = _prior(tables, plan.free, old, noise)
    fluxes, log_q, first = before.copy(), np.zeros(len(old)), 0
    if root is None:
        _all_layers(tables, plan.widths, before, fluxes, log_q)
    else:
        for count in plan.widths.tolist():
            parts = _locate(tables, before, fluxes, first, count)
            root(parts[0])
            _place(tables, first, parts, fluxes, log_q)
            first += count
    _move(tables, plan.free, new, before, fluxes)
    return new, log_q


@kernel()
def log_prob(tables: Tables, links: np.ndarray) -> np.ndarray:
    log_q, fluxes, knots = np.zeros(len(links)), np.empty(len(tables.plaquettes) + 1), tables.mass.shape[2] - 1
    width = TURN / knots
    for domain in range(len(links)):
        replica = domain * len(tables.mass) // len(links)
        _cumulative_fluxes(tables, links[domain], fluxes)
        for cut in range(tables.cuts.shape[1]):
            row, start = _condition(tables, fluxes, cut)
            position = (fluxes[tables.cuts[1, cut]] - start) % TURN
            knot = min(int(position / width), knots - 1) if position >= 0 else 0
            left, right = tables.density[replica, row, knot], tables.density[replica, row, knot + 1]
            log_q[domain] += np.log(left + (right - left) * ((position - knot * width) / width))
    return log_q
