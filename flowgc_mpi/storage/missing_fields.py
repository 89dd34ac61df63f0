"""What a run once stored and no longer has. Nothing here is collective.

`save_every` may change from job to job, so the history records which steps were saved, as [first, last, stride].
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from flowgc_mpi.storage.history import History

_NAMED = 3  # stretches in one message


def _record(history: History) -> tuple[int, list[list[int]]]:
    """The step after which the record begins, and its ranges."""
    record = json.loads(history.attributes.get("saved", "{}"))
    return record.get("after", history.last_step), record.get("ranges", [])


def saving_interval(history: History) -> int:
    """The steps between saved fields with which the run began, or 0 if there is no record of any."""
    first, last, stride = next(iter(_record(history)[1]), (0, 0, 0))
    return first if first in (last, stride) else 0


def with_saved(history: History, steps: Iterable[int]) -> dict[str, str]:
    """The attribute that records these steps, which follow the history, beside the earlier ones."""
    after, ranges = _record(history)
    end = history.last_step
    ranges = [
        [first, min(last, end - (end - first) % stride), stride] for first, last, stride in ranges if first <= end
    ]
    for step in steps:
        if ranges and ranges[-1][0] == ranges[-1][1]:
            ranges[-1][1:] = step, step - ranges[-1][0]
        elif ranges and step == ranges[-1][1] + ranges[-1][2]:
            ranges[-1][1] = step
        else:
            ranges.append([step, step, 1])
    return {"saved": json.dumps({"after": min(after, end), "ranges": ranges})}


def _holes(present: Sequence[int]) -> set[int]:
    """The steps that a gap lacks, if the fields are equally spaced on both sides of it."""
    gaps = np.diff(present).tolist()
    return {
        step
        for start, before, gap, behind in zip(present[1:], gaps, gaps[1:], gaps[2:], strict=False)
        if before == behind and gap % before == 0
        for step in range(start + before, start + gap, before)
    }


def _stretches(lost: set[int], present: Sequence[int]) -> str:
    groups = [list(steps) for is_lost, steps in groupby(sorted({*lost, *present}), lost.__contains__) if is_lost]
    named = [f"{steps[0]} to {steps[-1]}" if len(steps) > 1 else f"{steps[0]}" for steps in groups]
    return ", ".join(named[:_NAMED]) + (", …" if len(named) > _NAMED else "")


def lost_fields(history: History, present: Sequence[int]) -> str:
    """The saved fields that are not among the ascending steps `present`, in words, or nothing."""
    after, ranges = _record(history)
    saved = {step for first, last, stride in ranges for step in range(first, min(last, history.last_step) + 1, stride)}
    guessed = {step for step in _holes(present) if step <= after}
    if not (lost := (saved | guessed) - set(present)):
        return ""
    doubt = ", unless a job saved none there" if guessed else ""
    return f"lacks {len(lost)} of its saved fields, at the steps {_stretches(lost, present)}{doubt}"
