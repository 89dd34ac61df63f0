"""The arrays that a file holds, and the choice of the ones that are meant."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple, Protocol

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.numbered_names import family_of, natural_order

Slices = tuple[slice, ...]
_LISTED = 6  # names in one message


class Array(Protocol):
    """An array that need not be in memory. It is read with one slice for each axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, slices: Slices, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Contents:
    """All that a file holds."""

    arrays: Mapping[str, Array]
    unreadable: Mapping[str, str] = field(default_factory=dict)  # the reason for each name
    aliases: Mapping[str, str] = field(default_factory=dict)  # further names of the arrays
    notes: tuple[str, ...] = ()  # of bytes that are in no array
    is_appended: bool = False  # the arrays were written one after another, and their names are only their numbers
    is_reversed: bool = False  # the axes stand in the reverse of the order in which the writer indexed them
    may_be_column_major: bool = False


class Wanted(NamedTuple):
    """What is looked for in a file."""

    name: str  # the usual one
    spellings: str  # a regular expression for that name
    fits: Callable[[Array], bool]
    is_single: Callable[[Array], bool]  # whether an array is one item, so that numbered ones form a list
    needs_name: bool  # whether another array could fit just as well


class Choice(NamedTuple):
    arrays: dict[str, Array]
    words: str  # which they are; nothing for the one array of a .npy file
    notes: tuple[str, ...]  # of what was left out and could have been meant


def listed(names: Iterable[object]) -> str:
    words = list(map(str, names))
    more = f" and {len(words) - _LISTED} more" if len(words) > _LISTED else ""
    return ", ".join(words[:_LISTED]) + more or "none"


def whole(array: Array) -> np.ndarray:
    return np.asarray(array[tuple(slice(0, extent) for extent in array.shape)])


def _described(contents: Contents, names: Iterable[str]) -> str:
    return listed(f"{name} {contents.arrays[name].shape}" for name in names)


def _named(file: object, contents: Contents, pattern: str) -> list[str]:
    """The array of this name, or else those that match it or lie in a group that does."""
    pattern = pattern.strip("/")
    names = [*contents.arrays, *contents.aliases, *contents.unreadable]
    found = [name for name in names if name == pattern]
    found = found or [name for name in names if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}/*")]
    if not found:
        raise InputError(f"{file} has no array {pattern}. It has: {_described(contents, contents.arrays)}")
    return found


def _guessed(file: object, contents: Contents, wanted: Wanted) -> list[str]:
    every = {**contents.arrays, **{alias: contents.arrays[name] for alias, name in contents.aliases.items()}}
    if wanted.name in every or wanted.name in contents.unreadable:
        return [wanted.name]
    if len(contents.arrays) + len(contents.unreadable) == 1:
        return [*contents.arrays, *contents.unreadable]
    fitting = [name for name, array in contents.arrays.items() if wanted.fits(array)]
    if contents.is_appended and fitting:
        return fitting
    usual = re.compile(f"(.*/)?({wanted.spellings})(/.*)?", re.IGNORECASE)
    if lost := [name for name in contents.unreadable if usual.fullmatch(name) or not fitting]:
        return lost
    names = [contents.aliases.get(name, name) for name in every if usual.fullmatch(name) and wanted.fits(every[name])]
    names = list(dict.fromkeys(names)) or ([] if wanted.needs_name else fitting)
    families = {family_of(name) for name in names}
    if len(names) == 1 or (len(families) == 1 and all(wanted.is_single(every[name]) for name in names)):
        return [*names, *(name for name in contents.unreadable if family_of(name) in families)]
    advice = f" Choose one as in {file}:{(names or fitting)[0]}" if fitting else ""
    if len(families) == 1:
        advice += f", or all of them in turn as in '{file}:{families.pop()}'"
    if any(re.search(r"(?i)(\b|_)im(ag)?$", name) for name in names):
        advice = " Join the parts of complex links as real + 1j * imaginary, and save that array"
    raise InputError(
        f"{file} must hold one array, or one that is named {wanted.name}. "
        f"It has: {_described(contents, contents.arrays)}.{advice}"
    )


def choose(file: object, contents: Contents, wanted: Wanted, pattern: str | None = None) -> Choice:
    """The arrays that the user's pattern names, or without one those that can only be meant, in natural order."""
    names = _named(file, contents, pattern) if pattern else _guessed(file, contents, wanted)
    names = [names[place] for place in natural_order(names)]
    for name in names:
        if name in contents.unreadable:
            raise InputError(f"the array {name} of {file} {contents.unreadable[name]}")
    arrays = {name: contents.arrays[contents.aliases.get(name, name)] for name in names}
    if len(arrays) > 1:
        arrays = {name: array for name, array in arrays.items() if wanted.fits(array)} or arrays
    first, last = next(iter(arrays)), next(reversed(arrays))
    if contents.is_appended:
        words = f"{len(arrays)} arrays that were appended" if len(arrays) > 1 else ""
    else:
        words = f"the {len(arrays)} arrays {first} to {last}" if len(arrays) > 1 else f"the array {first}"
    notes = list(contents.notes)
    taken = {contents.aliases.get(name, name) for name in arrays}
    others = [name for name in contents.arrays if name not in taken]
    if not pattern and not wanted.needs_name:
        if rivals := [name for name in others if contents.is_appended or wanted.fits(contents.arrays[name])]:
            notes.append(
                f"{file} holds further arrays, which are left out: {_described(contents, rivals)}. "
                f"To take one of them, name it as in {file}:{rivals[0]}"
            )
        if contents.unreadable and wanted.name not in arrays:
            notes.append(f"{file} holds further arrays, which cannot be read: {listed(contents.unreadable)}")
    return Choice(arrays, words, tuple(notes))
