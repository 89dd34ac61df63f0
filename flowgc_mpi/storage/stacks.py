"""The fields of one file, whatever its format, and the choice of their time direction."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import prod

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.storage.fields import FieldHeader
from flowgc_mpi.storage.index_orders import IndexOrder, Sample
from flowgc_mpi.storage.layouts import Layout

_log = logging.getLogger("flowgc")


@dataclass(frozen=True)
class Hints:
    """What a file may not say: its extents (L0, L1), which of its fields is meant, and which of its μ is time.

    With `keep_order`, the index order is the one that the file suggests, however rough that makes the fields.
    """

    size: Pair | None = None
    index: int | None = None
    time_axis: int | None = None
    keep_order: bool = False


class Filling(IntEnum):
    """What the place of a field holds. A sampler may make its array first, and be stopped before that is full."""

    FIELD = 0
    CONSTANT = 1  # one link throughout: a cold start, or a place that was never written
    UNWRITTEN = 2


class Stack(ABC):
    """The fields of a file or an array, numbered in the order in which they are stored."""

    blocks: tuple[tuple[int, ...], ...] = ((),)  # for each array, the extents of the axes that count its fields
    names: tuple[str, ...] = ("",)  # of those arrays
    layouts: Mapping[tuple[int, ...], Layout] = {}  # for each shape of those arrays
    notes: tuple[str, ...] = ()  # warnings of what else the file holds
    had_choice = False  # whether the file could have been read in another way

    @property
    def count(self) -> int:
        return sum(map(prod, self.blocks))

    @abstractmethod
    def read(self, first: int, last: int) -> np.ndarray:
        """The angles (n, 2, L0, L1) of the fields from first to last − 1."""

    @abstractmethod
    def account(self) -> str:
        """What is taken from the file, and in which index order."""

    def header(self, number: int) -> FieldHeader | None:
        """The header of a field of this code."""
        return None

    def fillings(self, first: int, last: int) -> np.ndarray:
        """The `Filling` of each of these places."""
        return np.full(last - first, Filling.FIELD)

    def sample(self) -> Sample | None:
        """Some fields by which to judge the index order. None if the format leaves no doubt of it."""
        return None

    def assume(self, orders: Mapping[IndexOrder, IndexOrder], is_settled: bool) -> None:  # noqa: B027
        """Replace the order that the file suggests. Unless that `is_settled`, the file's own fields can overrule it."""


def oriented(name: object, links: np.ndarray, writers_time: int, hints: Hints) -> np.ndarray:
    """Put time first. The writer's time gets there by a quarter turn, which keeps Q, and a named one by an exchange."""
    if hints.time_axis == 1:
        links = links[..., ::-1, :, :].swapaxes(-1, -2)
    elif hints.time_axis is None and writers_time == 1:
        _log.warning(
            "%s is turned by a quarter, because codes that write this layout put time last. "
            "If its first direction is time, give --time-axis 0 (time_axis=0).",
            name,
        )
        x = -np.arange(links.shape[-2])
        links = np.stack([links[..., 1, :, :][..., x, :], -links[..., 0, :, :][..., x - 1, :]], -3).swapaxes(-1, -2)
    if hints.size not in (None, links.shape[-2:]):
        raise InputError(
            f"{name} is a {links.shape[-2]}x{links.shape[-1]} field, not {'x'.join(map(str, hints.size or ()))}"
        )
    return np.ascontiguousarray(links)
