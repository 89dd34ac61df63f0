"""The ports of a region: the links that cross its boundary, in the order of its matrix's rows.

Two regions are joined over the links that both list, so one rule covers blocks, rings and the closing of the torus.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.lattice.geometry import Box, Pair

_SPAN = 1 << 24  # more than any extent, so that a link (μ, x0, x1) has the code (μ·_SPAN + x0)·_SPAN + x1
OPEN: Pair = (_SPAN, _SPAN)  # the period of a direction that never closes


class Form(NamedTuple):
    """What kind of matrix a region has: each port has so many consecutive rows."""

    channels: int = 1
    hermitian: bool = True
    trusted: int = 3  # a join is imprecise if the norm of 1 − K passes this power of ten

    def rows(self, ports: np.ndarray) -> np.ndarray:
        """The rows of the ports with these numbers."""
        return (ports[:, None] * self.channels + np.arange(self.channels)).ravel()


@dataclass(frozen=True, eq=False)
class Seam:
    """The rows that a join of matrices A and B sums out (inner, in matching order) and keeps (outer, ascending)."""

    inner_a: np.ndarray
    inner_b: np.ndarray
    outer_a: np.ndarray
    outer_b: np.ndarray
    hermitian: bool = True
    trusted: int = Form().trusted


class Ports(bytes):
    """A list of links, each coded as one integer. Bytes compare by value and hash once, as the caches need."""

    __slots__ = ()

    @property
    def links(self) -> np.ndarray:
        return np.frombuffer(self, np.int64)


NO_PORTS = Ports()


def _encode(mu: np.ndarray, x0: np.ndarray, x1: np.ndarray, period: Pair) -> Ports:
    codes = (mu * _SPAN + x0 % period[0]) * _SPAN + x1 % period[1]
    return Ports(codes.astype(np.int64).tobytes())


def _decode(ports: Ports) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rest, x1 = np.divmod(ports.links, _SPAN)
    mu, x0 = np.divmod(rest, _SPAN)
    # Coordinates in the upper half of the span stand for negative ones.
    return mu, np.where(x0 < _SPAN // 2, x0, x0 - _SPAN), np.where(x1 < _SPAN // 2, x1, x1 - _SPAN)


# The links from the site at the origin towards +0, +1, −0 and −1.
SITE_PORTS = _encode(np.array([0, 1, 0, 1]), np.array([0, 0, -1, 0]), np.array([0, 0, 0, -1]), OPEN)


@cache
def placed(ports: Ports, offset: Pair, period: Pair) -> Ports:
    """The ports of the same region moved by `offset`, on a lattice of the given period."""
    mu, x0, x1 = _decode(ports)
    return _encode(mu, x0 + offset[0], x1 + offset[1], period)


@cache
def boundary(box: Box, period: Pair) -> Ports:
    """The links through the four sides of a box, in no particular order."""
    (x0, x1), (n0, n1) = box.origin, box.extents
    links = [(0, edge, x) for edge in (x0 - 1, x0 + n0 - 1) for x in range(x1, x1 + n1)]
    links += [(1, x, edge) for edge in (x1 - 1, x1 + n1 - 1) for x in range(x0, x0 + n0)]
    mu, first, second = np.array(links).T
    return _encode(mu, first, second, period)


@cache
def restriction(ports: Ports, keep: Ports) -> tuple[np.ndarray, Ports]:
    """The rows of `ports` that `keep` lists too, and their ports."""
    rows = np.flatnonzero(np.isin(ports.links, keep.links))
    return rows, Ports(ports.links[rows].tobytes())


def _outer_rows(ports: Ports, shared: np.ndarray, keep: Ports | None) -> np.ndarray:
    outer = ~np.isin(ports.links, shared)
    if keep is not None:
        outer &= np.isin(ports.links, keep.links)
    return np.flatnonzero(outer)


@cache
def _seam(*rows: bytes) -> Seam:
    """Equal seams are one object, so that they share their programs."""
    inner_a, inner_b, outer_a, outer_b = (np.frombuffer(part, np.intp).copy() for part in rows)
    return Seam(inner_a, inner_b, outer_a, outer_b)


@cache
def in_form(seam: Seam, form: Form) -> Seam:
    """A seam between ports, as the rows of matrices of that form."""
    inner_a, inner_b, outer_a, outer_b = map(form.rows, (seam.inner_a, seam.inner_b, seam.outer_a, seam.outer_b))
    return Seam(inner_a, inner_b, outer_a, outer_b, form.hermitian, form.trusted)


@cache
def seam_between(a: Ports, b: Ports, keep: Ports | None = None) -> tuple[Seam, Ports]:
    """How regions with ports `a` and `b` are joined, and the ports of their union.

    Outer ports that `keep` does not list are dropped, which puts a Dirichlet boundary there.
    """
    shared, inner_a, inner_b = np.intersect1d(a.links, b.links, assume_unique=True, return_indices=True)
    order = np.argsort(inner_a)
    outer_a, outer_b = _outer_rows(a, shared, keep), _outer_rows(b, shared, keep)
    seam = _seam(*(rows.tobytes() for rows in (inner_a[order], inner_b[order], outer_a, outer_b)))
    return seam, Ports(a.links[outer_a].tobytes() + b.links[outer_b].tobytes())
