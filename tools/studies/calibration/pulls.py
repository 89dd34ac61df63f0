"""Pulls, (estimate − truth)/error, over independent ensembles. Honest errors give the mean 0 and the width 1."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

FEWEST_ENSEMBLES = 16  # that must give an estimate without a warning, for its pulls to be judged
TOLERANCE = 3  # standard errors

Estimates = dict[str, dict[str, Any]]


def estimates_in(node: Any, path: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """All the estimates in the JSON of `analyze`, each with a path such as sectors/1/plaquette."""
    if isinstance(node, dict) and isinstance(node.get("tau_int_error", ""), float | None):
        yield path, node
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from estimates_in(child, f"{path}/{key}" if path else str(key))


def estimates_of(summary: dict[str, Any]) -> Estimates:
    """All that `analyze` gives with an error, each with its `doubts`."""
    doubts = summary["doubts"]
    return {path: result | {"doubts": doubts.get(path)} for path, result in estimates_in(summary) if result["error"]}


def family(path: str) -> str:
    """The times of a correlator are judged together, as are the sectors and the Wilson loops."""
    return re.sub(r"/-?\d+(x\d+)?(?=/|$)", "/*", path)


class Pulls(NamedTuple):
    """The mean and the root mean square about it, each with its standard error."""

    given: int  # pulls
    ensembles: int
    mean: float
    mean_error: float
    width: float
    width_error: float

    @property
    def holds(self) -> bool:
        return abs(self.mean) <= TOLERANCE * self.mean_error and abs(self.width - 1) <= TOLERANCE * self.width_error


def pulls_of(
    ensembles: Sequence[Estimates], truth: Estimates, paths: Sequence[str], independent: bool = False
) -> Pulls | None:
    """Of those estimates that have no warning. None if there are too few.

    One ensemble's pulls are correlated, so the standard errors come from a jackknife over the ensembles. They are
    at least those of so many independent Gaussian pulls. A truth that is exact, or `independent` of the ensembles,
    shifts all pulls of an estimate together, which adds to the error of their mean.
    """
    sums, shifts = [], []
    for estimates in ensembles:
        given = [(estimates[p], truth[p]) for p in paths if p in estimates and not estimates[p]["doubts"]]
        if given:
            pulls = np.array([(ours["value"] - true["value"]) / ours["error"] for ours, true in given])
            sums.append([len(pulls), pulls.sum(), (pulls**2).sum()])
            shifts += [true["error"] / ours["error"] * (independent or "is_exact" in true) for ours, true in given]
    if len(sums) < FEWEST_ENSEMBLES:
        return None

    def moments(count: Any, total: Any, squares: Any) -> np.ndarray:
        return np.array([total / count, np.sqrt(squares / count - (total / count) ** 2)])

    totals = np.sum(sums, axis=0)
    mean, width = moments(*totals)
    mean_error, width_error = moments(*(totals - sums).T).std(axis=1) * np.sqrt(len(sums) - 1)
    mean_error = np.hypot(max(mean_error, totals[0] ** -0.5), np.mean(shifts))
    width_error = max(width_error, (2 * totals[0]) ** -0.5)
    return Pulls(int(totals[0]), len(sums), *map(float, (mean, mean_error, width, width_error)))


def by_family(ensembles: Sequence[Estimates], truth: Estimates, independent: bool = False) -> dict[str, Pulls]:
    families: dict[str, list[str]] = {}
    for path in truth:
        families.setdefault(family(path), []).append(path)
    found = {name: pulls_of(ensembles, truth, paths, independent) for name, paths in families.items()}
    return {name: pulls for name, pulls in found.items() if pulls}
