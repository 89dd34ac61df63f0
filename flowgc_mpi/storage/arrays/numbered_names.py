"""Names of files and arrays that hold numbers, and their natural order."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal

# The hyphen of conf-3 is no sign, and that of conf_-3 is one.
_NUMBER = re.compile(r"((?:(?<![^_=/:])-)?\d+(?:\.\d+)?(?:e[-+]\d{1,3}(?!\d))?)")


def family_of(name: str) -> str:
    """The pattern of all names that differ from this one only in their numbers."""
    return _NUMBER.sub("*", name)


def _are_counters(numbers: set[str]) -> bool:
    """Whether the dots part two counters, as in 1.9 and 1.10. Decimals are padded with zeros only to one width."""
    fractions = [number.partition(".")[2] for number in numbers if "." in number]
    is_padded = any(len(fraction) > 1 and fraction.endswith("0") for fraction in fractions)
    return is_padded and len(set(map(len, fractions))) > 1 and all(map(str.isdigit, fractions))


def natural_order(names: Sequence[str]) -> list[int]:
    """The places of the names, sorted so that conf_9 comes before conf_10, and t_0.25 before t_0.5."""
    split = [_NUMBER.split(name) for name in names]  # texts and numbers by turns
    numbers_after: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for parts in split:
        for k in range(1, len(parts), 2):
            numbers_after[tuple(parts[:k:2])].add(parts[k])
    counters = {texts for texts, numbers in numbers_after.items() if _are_counters(numbers)}

    def key(place: int) -> list[str | list[Decimal]]:
        parts = split[place]
        return [
            list(map(Decimal, part.split(".") if tuple(parts[:k:2]) in counters else [part])) if k % 2 else part
            for k, part in enumerate(parts)
        ]

    return sorted(range(len(names)), key=key)
