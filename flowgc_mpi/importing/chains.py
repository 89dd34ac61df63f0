"""Which of the imported fields form which chain.

Chains that ran side by side may be stored step by step or chain by chain, and a shape does not say which. The fields
do: along a chain, the plaquette and the charge change less than from one chain to another.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis.lags import interleaving_lag
from flowgc_mpi.errors import InputError
from flowgc_mpi.importing.sources import Sources
from flowgc_mpi.lattice.gauge import inner_plaquettes, wrap
from flowgc_mpi.storage.stacks import Filling

_log = logging.getLogger("flowgc")
_CERTAIN = 3.5  # standard deviations
_WATCHED = 4  # the side of the square of plaquettes that are followed one by one
_MOST_CHAINS_A_STEP = 4  # (a, b, …) with b > 4a is a chains rather than a steps, unless the fields say otherwise


class Arrangement(NamedTuple):
    chains: list[np.ndarray]  # the numbers of each chain's fields, which ascend
    words: str


def _of_tables(blocks: Sequence[tuple[int, ...]]) -> list[Arrangement]:
    """The ways to read arrays with two counting axes, the likelier first. Each array continues the one before."""
    if any(len(block) != 2 for block in blocks):
        raise InputError("some arrays hold chains side by side, and others do not. Import the two kinds apart.")
    starts = np.cumsum([0, *map(math.prod, blocks)])
    tables = [start + np.arange(math.prod(block)).reshape(block) for start, block in zip(starts, blocks, strict=False)]
    options = []
    if len({block[1] for block in blocks}) == 1:
        options.append(Arrangement(list(np.concatenate(tables).T), "stored as [step][chain]"))
    if len({block[0] for block in blocks}) == 1:
        options.append(Arrangement(list(np.concatenate(tables, axis=1)), "stored as [chain][step]"))
    if not options:
        raise InputError(f"the arrays hold different numbers of chains: their fields are counted by {set(blocks)}")
    is_wide = blocks[0][1] > _MOST_CHAINS_A_STEP * sum(block[0] for block in blocks)
    return options[::-1] if is_wide else options


def _of_list(sources: Sources, count: int) -> list[Arrangement]:
    """The ways to read one list as so many chains, the likelier first."""
    numbers = np.arange(sources.count)
    if 2 * count > sources.count:
        raise InputError(f"{sources.count} fields are too few for --chains {count}")
    options = [Arrangement([numbers[chain::count] for chain in range(count)], "stored by turns")]
    if parts := sources.parts(count):
        options.insert(0, Arrangement(parts, "one in each folder, file or array"))
    elif sources.count % count == 0:
        options.append(Arrangement(np.split(numbers, count), "stored one after another"))
    else:
        _log.warning("%d fields are no multiple of %d chains, so the last step is not whole", sources.count, count)
    return options


def _observables(sources: Sources) -> np.ndarray:
    """The mean plaquette, the charge and a few single plaquettes in each place, or NaN."""
    values = np.full((sources.count, 2 + math.prod(min(extent, _WATCHED) for extent in sources.size)), np.nan)
    for numbers, fields in sources.batches(np.flatnonzero(sources.fillings == Filling.FIELD)):
        angles = inner_plaquettes(np.pad(fields, ((0, 0), (0, 0), (0, 1), (0, 1)), "wrap"))
        charges = np.rint(wrap(angles).sum(axis=(1, 2)) / (2 * np.pi))
        single = np.sin(angles[:, :_WATCHED, :_WATCHED]).reshape(len(fields), -1)
        values[numbers] = np.column_stack([np.cos(angles).mean(axis=(1, 2)), charges, single])
    return values


def _jumps(arrangement: Arrangement, values: np.ndarray) -> np.ndarray:
    """The sizes of the steps along the chains, without the first third, which may be unthermalised."""
    jumps = np.concatenate([abs(np.diff(values[chain[len(chain) // 3 :]], axis=0)) for chain in arrangement.chains])
    jumps = jumps[np.isfinite(jumps).all(axis=1)]
    return np.column_stack([jumps[:, :2], jumps[:, 2:].mean(axis=1)])


def _is_smoother(one: Arrangement, other: Arrangement, values: np.ndarray) -> bool:
    ours, theirs = _jumps(one, values), _jumps(other, values)
    if min(len(ours), len(theirs)) < 2:
        return False
    error = np.concatenate([ours, theirs]).std(axis=0) * math.sqrt(1 / len(ours) + 1 / len(theirs))
    return bool((theirs.mean(axis=0) - ours.mean(axis=0) > _CERTAIN * error).any())


def _arranged(sources: Sources, count: int | None) -> Arrangement:
    if any(len(block) == 2 and min(block) > 1 for block in sources.blocks):
        options = _of_tables(sources.blocks)
    elif count not in (None, 1):
        options = _of_list(sources, count or 1)
    elif len(sources.blocks) > 1 and {block[:1] for block in sources.blocks} == {(1,)} and len(sources.blocks[0]) == 2:
        options = _of_tables(sources.blocks)[:1]  # one step of all the chains in each array
    else:
        return Arrangement([np.arange(sources.count)], "")
    allowed = [option for option in options if count in (None, len(option.chains))]
    if not allowed:
        counts = " or ".join(str(len(option.chains)) for option in options)
        raise InputError(f"--chains is {count}, but by their shape the arrays hold {counts} chains")
    if len(options) == 1:
        return allowed[0]
    values, first = _observables(sources), allowed[0]
    other = options[1] if first is options[0] else options[0]
    advice = f"they are {len(other.chains)} chains, {other.words}, give --chains {len(other.chains)}"
    if _is_smoother(other, first, values):
        # One chain of HMC can swing, so that each field resembles the second before it. Unequal parts outweigh that.
        if len(set(map(len, first.chains))) > 1 and len(allowed) > 1:
            _log.warning(
                "the chains are taken to be %s, but their fields are more alike if they are %s. If they are, join "
                "the fields into one array.",
                *(first.words, other.words),
            )
            return first
        if len(allowed) > 1:
            return other._replace(words=f"{other.words}, as their autocorrelation shows")
        _log.warning("the fields are more alike across the chains than along them. If %s.", advice)
    elif count is None and len(other.chains) != len(first.chains) and not _is_smoother(first, other, values):
        return first._replace(words=f"{first.words}; if {advice}")
    return first


def _written(chain: np.ndarray, fillings: np.ndarray, may_start_cold: bool) -> np.ndarray:
    """The chain without its unwritten places. Constant fields before all the others are a cold start."""
    is_field = fillings[chain] == Filling.FIELD
    is_cold = np.logical_and.accumulate(fillings[chain] == Filling.CONSTANT)
    return chain[is_field | (is_cold & may_start_cold & (is_field.any() or len(fillings) == 1))]


def arrange(sources: Sources, count: int | None, are_samples: bool) -> Arrangement:
    """The chains in the files, of which the user may have given the `count`. Independent samples form one list."""
    whole = Arrangement([np.arange(sources.count)], "") if are_samples else _arranged(sources, count)
    chains = [_written(chain, sources.fillings, not are_samples) for chain in whole.chains]
    chains = [chain for chain in chains if len(chain)]
    if not chains:
        raise InputError(f"{sources.name(0)} was never written: it holds zeros or another fill value")
    if len(lost := np.setdiff1d(np.arange(sources.count), np.concatenate(chains))):
        _log.warning(
            "%d of %d fields were never written, and are left out: they hold zeros or another fill value. "
            "The first is %s.",
            *(len(lost), sources.count, sources.name(lost[0])),
        )
    if (cold := max(int((sources.fillings[chain] == Filling.CONSTANT).sum()) for chain in chains)) > 1:
        _log.warning(
            "the first %d fields of a chain are zeros or constant, and are kept as a cold start. If they were never "
            "written, analyze with --discard %d.",
            *(cold, cold),
        )
    return Arrangement(chains, whole.words)


def interleaving(plaquettes: np.ndarray, charges: np.ndarray, chains: int) -> str:
    """A warning if one of so many chains seems to be several that take turns."""
    lags = [lag for series in (charges, charges**2, plaquettes) if (lag := interleaving_lag(series))]
    if not lags:
        return ""
    count = chains * min(lags)
    return (
        f"the fields are not in the order of one chain: each resembles the one {min(lags)} steps before it, as if "
        f"{count} chains had run side by side. The errors would be too small. Import them with --chains {count}."
    )
