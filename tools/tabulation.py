"""The tables that the tools print."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from flowgc_mpi.analysis.means import Uncertain


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"


def with_uncertainty(result: Mapping[str, Any]) -> str:
    """An estimate of the JSON, in the notation 0.94084(7), with its systematic error too if it has one."""
    return Uncertain(result["value"], result["error"]).with_systematic(result.get("systematic_error"))
