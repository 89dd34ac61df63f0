"""Tables: columns of equal length, by name. What a row lacks is NaN, never zero."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from flowgc_mpi.theory import Quarks

Table: TypeAlias = dict[str, np.ndarray]


def as_table(rows: Sequence[Mapping[str, object]]) -> Table:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def select(table: Table, rows: slice | np.ndarray) -> Table:
    """Some rows of a table. Like a slice, a choice of all the rows copies nothing."""
    if isinstance(rows, np.ndarray) and len(rows) == length(table):
        is_all = rows.all() if rows.dtype == bool else np.array_equal(rows, np.arange(len(rows)))
        rows = slice(None) if is_all else rows
    return {name: column[rows] for name, column in table.items()}


def stacked(tables: Sequence[Table]) -> Table:
    """The rows of all the tables, with all their columns."""
    tables = [table for table in tables if length(table)] or [max(tables, key=len)]
    if len(tables) == 1:
        return dict(tables[0])
    examples = {name: column for table in tables for name, column in table.items()}

    def part(table: Table, name: str) -> np.ndarray:
        return table[name] if name in table else np.full((length(table), *examples[name].shape[1:]), np.nan)

    return {name: np.concatenate([part(table, name) for table in tables]) for name in examples}


class SeriesKind(NamedTuple):
    """What a series holds. Values of different kinds are kept apart."""

    name: str  # of the observable
    quarks: Quarks | None = None  # None if it needs only the gauge field
    settings: frozenset[tuple[str, int]] = frozenset()  # what else its values depend on, by name
    code: str | None = None  # the version of a user's function; None for our own observables

    def is_version_of(self, other: SeriesKind) -> bool:
        """Whether both are values of one function of a user's, which may have been edited in between."""
        return self.code is not None and self._replace(code=other.code) == other

    def setting(self, name: str) -> int:
        """The value of one of the `settings`, or 0."""
        return dict(self.settings).get(name, 0)


class Series(NamedTuple):
    """The values of one observable with one set of settings.

    Besides its own columns, the table has each field's `step`, and its `plaquette`, by which its chain is known.
    For a user's function, `chosen` is the time at which this version of it was last asked for.
    """

    kind: SeriesKind
    table: Table
    chosen: float = 0.0

    @property
    def key(self) -> Hashable:
        """A value that is equal for series that belong together. A user's function can change its shape unedited."""
        return self.kind, np.shape(self.table.get("value", ()))[1:]

    def until(self, step: int) -> Series:
        return self._replace(table=select(self.table, self.table["step"] <= step))


def merged(series: Iterable[Series]) -> list[Series]:
    """One series of each kind, the one that was chosen or else added to last at the end.

    Of two rows for one step, the one with more sources is kept, or else the later one.
    """
    kinds: dict[Hashable, list[Series]] = {}
    for one in series:
        if length(one.table):
            kinds[one.key] = [*kinds.pop(one.key, []), one]
    result = []
    for parts in kinds.values():
        table = stacked([part.table for part in parts])
        steps = table["step"]
        sources = np.nan_to_num(table.get("sources", 0 * table["step"]))
        order = np.lexsort((np.arange(len(steps)), sources, steps))
        last_of_step = np.append(np.diff(steps[order]) > 0, True)
        chosen = max(part.chosen for part in parts)
        result.append(parts[0]._replace(table=select(table, order[last_of_step]), chosen=chosen))
    return sorted(result, key=lambda one: one.chosen)
