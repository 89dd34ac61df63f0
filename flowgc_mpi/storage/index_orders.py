"""Whether some numbers are gauge fields in the index order and the unit in which they were read.

A wrong order scrambles the plaquettes. So if another order gives far smoother fields, the numbers are refused, and
that order is named. Small fields are judged together. A hot field is rough in every order, and passes.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.gauge import inner_plaquettes
from flowgc_mpi.lattice.geometry import Pair

_log = logging.getLogger("flowgc")
_CORNER = 96  # the side of the corner by which an order is judged
_LEAST_GAIN = 0.1
_ANGLE_BINS = 1 << 15  # links in one bin count as equal
KEEP_ORDER = "To insist on the first order, give --keep-order (keep_order=True)."
_SUSPECT, _CERTAIN = 3.5, 5  # standard deviations
_JUDGED_SITES, _MOST_JUDGED = 1 << 13, 256


class IndexOrder(NamedTuple):
    """The flat numbers have the given shape. `axes` says where μ and the directions of μ = 0 and μ = 1 stand in it."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, extents: Pair, axes: tuple[int, ...]) -> IndexOrder:
        return cls(tuple((2, *extents)[axes.index(place)] for place in range(3)), axes)

    @property
    def extents(self) -> Pair:
        return self.shape[self.axes[1]], self.shape[self.axes[2]]

    def exchanged(self) -> IndexOrder:
        """The order in which the two directions have each other's axis, as a column-major writer leaves them."""
        return IndexOrder(self.shape, (self.axes[0], self.axes[2], self.axes[1]))

    def links(self, values: np.ndarray) -> np.ndarray:
        """The fields (n, 2, L0, L1) of the numbers of n fields."""
        return values.reshape(-1, *self.shape).transpose(0, *(axis + 1 for axis in self.axes))

    def labels(self) -> list[str]:
        return [("mu", "x0", "x1")[self.axes.index(place)] for place in range(3)]

    def order(self) -> str:
        return "".join(f"[{label}]" for label in self.labels())

    def recipe(self, is_list: bool) -> str:
        shape = (-1, *self.shape) if is_list else self.shape
        axes = (0, *(axis + 1 for axis in self.axes)) if is_list else self.axes
        return f"values.reshape{shape}" + (f".transpose{axes}" if self.axes != (0, 1, 2) else "")


class Sample(NamedTuple):
    """The angles of some fields, one field a row, with the order that their file suggests."""

    values: np.ndarray
    order: IndexOrder
    may_be_column_major: bool = False


def fields_to_judge(sites: int) -> int:
    return min(max(_JUDGED_SITES // sites, 3), _MOST_JUDGED)


def rectangles(sites: int) -> list[Pair]:
    low = [n for n in range(2, math.isqrt(sites) + 1) if sites % n == 0]
    return sorted({pair for n in low for pair in ((n, sites // n), (sites // n, n))})


def _all_orders(sites: int) -> Iterator[IndexOrder]:
    return (IndexOrder.of(extents, axes) for extents in rectangles(sites) for axes in permutations(range(3)))


class _Smoothness(NamedTuple):
    plaquette: float  # the mean of the plaquettes that tell of the order, or 1 if none does
    noise: float  # of the plaquette of as many scrambled fields
    share: float = 1.0  # of the plaquettes that tell of the order

    @property
    def evidence(self) -> float:
        """The plaquette with which an order challenges the one that was taken."""
        return self.plaquette * self.share

    def margin(self, deviations: float = _CERTAIN) -> float:
        return max(_LEAST_GAIN, deviations * self.noise)


def _tells_of_order(links: np.ndarray) -> np.ndarray:
    """Whether each inner plaquette has three different links.

    An axial gauge makes half of the links equal. Plaquettes of those alone are smooth in any order.
    """
    bins = np.rint(links * (_ANGLE_BINS / (2 * math.pi))) % _ANGLE_BINS
    sides = bins[:, 0, :-1, :-1], bins[:, 1, 1:, :-1], bins[:, 0, :-1, 1:], bins[:, 1, :-1, :-1]
    return np.sum([one == other for one, other in combinations(sides, 2)], axis=0) <= 1


def _smoothness(fields: np.ndarray, unit: float = 1.0) -> _Smoothness:
    """Fields of a chain that resemble the one before count for less: with the correlation ρ, (1 − ρ)/(1 + ρ) each."""
    x0, x1 = (np.arange(min(extent, _CORNER) + 1) % extent for extent in fields.shape[2:])
    links = unit * fields[:, :, x0[:, None], x1]
    cosines, tells = np.cos(inner_plaquettes(links)), _tells_of_order(links)
    if not (share := float(tells.mean())):
        return _Smoothness(1.0, math.inf, 0.0)
    changes = np.diff(cosines, axis=0)[tells[1:]]
    loss = min(float((changes**2).mean()), 1) if len(changes) else 0.0  # 1 − ρ, if scrambled
    independent = 1 + (len(fields) - 1) * loss / (2 - loss)
    noise = math.sqrt(0.5 / (cosines[0].size * share * independent))
    return _Smoothness(float(cosines[tells].mean()), noise, share)


class Contest(NamedTuple):
    """The plaquettes of the same numbers as the fields that were taken, and as a rival's fields."""

    taken: float
    rival: float
    is_certain: bool  # that the rival is smoother
    is_likely: bool


def contest(taken: np.ndarray, rival: np.ndarray) -> Contest:
    """The contest of two sets of fields (n, 2, L0, L1). Either may still have its directions exchanged."""
    ours = max((_smoothness(fields) for fields in (taken, taken.swapaxes(2, 3))), key=lambda one: one.plaquette)
    theirs = max((_smoothness(fields) for fields in (rival, rival.swapaxes(2, 3))), key=lambda one: one.evidence)
    noise = min(ours.noise, theirs.noise)  # smooth fields resemble each other, which overstates their ρ
    gain = theirs.evidence - max(ours.plaquette, 0)
    is_certain, is_likely = (gain > _Smoothness(0, noise).margin(least) for least in (_CERTAIN, _SUSPECT))
    return Contest(ours.plaquette, theirs.plaquette, is_certain, is_likely)


def better_order(values: np.ndarray, taken: IndexOrder | None) -> IndexOrder | None:
    """The best order, if it is far better than the one that was taken. A row is one field."""
    present = _smoothness(taken.links(values)) if taken else _Smoothness(0.0, 0.0)
    if (least := present.plaquette + present.margin()) >= 1:
        return None
    scores = {order: _smoothness(order.links(values)) for order in _all_orders(values.shape[1] // 2)}
    noise = 2 * present.noise if taken else math.inf  # smooth fields resemble each other, which overstates their ρ
    clear = {
        order: score.evidence
        for order, score in scores.items()
        if score.evidence > max(least, _Smoothness(0, min(score.noise, noise)).margin())
    }
    best = max(clear, key=clear.__getitem__, default=None)
    # In a fixed gauge other orders can be about as smooth as the true one, and the column-major one is the likeliest.
    if best and taken and clear.get(taken.exchanged(), -1) > clear[best] - _LEAST_GAIN:
        return taken.exchanged()
    return best


def refuse_degrees(name: object, fields: np.ndarray) -> None:
    """Most of the fields must look so, since one hot field may by chance."""
    if 2 * (np.abs(fields).max(axis=(1, 2, 3)) > 5 * math.pi).sum() <= len(fields):
        return
    if np.quantile(np.abs(inner_plaquettes(fields[..., :_CORNER, :_CORNER])), 0.9) <= 2 * math.pi:
        return  # the links of an axial gauge are sums of plaquettes, and may be large in radians too
    radians, degrees = _smoothness(fields), _smoothness(fields, math.pi / 180).plaquette
    if radians.plaquette < 0.6 * radians.margin() and degrees > radians.plaquette + radians.margin():
        raise InputError(
            f"{name} seems to hold degrees: as such its plaquette is {degrees:.3f}, and as radians "
            f"{radians.plaquette:.3f}. Convert it with numpy.deg2rad. If it is a hot field in radians, reduce it "
            "modulo 2π."
        )


def _comparison(values: np.ndarray, taken: IndexOrder, better: IndexOrder) -> str:
    before, after = (_smoothness(order.links(values)).plaquette for order in (taken, better))
    return (
        f"Read as {taken.order()} its plaquette is {before:.3f}, and as {better.order()} with the extents "
        f"{better.extents[0]}x{better.extents[1]} it is {after:.3f}."
    )


def refuse_order(name: object, values: np.ndarray, taken: IndexOrder, better: IndexOrder) -> InputError:
    return InputError(
        f"{name} seems to be in another index order. {_comparison(values, taken, better)} With its angles as the flat "
        f"array `values`, save {better.recipe(len(values) > 1)} with numpy.save, and give that file. " + KEEP_ORDER
    )


def settled_order(name: object, sample: Sample, doubts: bool = True) -> IndexOrder:
    """The order in which to read the sample's file. With `doubts`, weak evidence against it draws a warning."""
    values, taken = sample.values, sample.order
    if not len(values):
        return taken
    refuse_degrees(name, taken.links(values))
    better = better_order(values, taken) or taken
    if better == taken.exchanged() and sample.may_be_column_major:
        _log.warning(
            "%s is read in the index order %s, as row-major and column-major codes see each other's arrays. %s",
            *(name, better.order(), _comparison(values, taken, better)),
        )
    elif better != taken:
        raise refuse_order(name, values, taken, better)
    elif doubts:
        present, other = (_smoothness(order.links(values)) for order in (taken, taken.exchanged()))
        if other.evidence > max(present.plaquette + present.margin(2), present.margin(_SUSPECT)):
            _log.warning(
                "%s may be in a column-major index order, but has too few sites to be sure. %s The first is taken.",
                *(name, _comparison(values, taken, taken.exchanged())),
            )
    return better
