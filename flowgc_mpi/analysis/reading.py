"""Read run folders, and group their replicas into ensembles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flowgc_mpi.analysis.ensemble import Ensemble, Replica
from flowgc_mpi.errors import InputError
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage.missing_fields import saving_interval
from flowgc_mpi.storage.replicas import chain_folders, stored_chains
from flowgc_mpi.tables import length, select


def _read_replicas(path: Path, discard: int) -> tuple[list[Replica], int]:
    """The replicas that have steps left, and how many have none."""
    replicas = []
    for chain in stored_chains(path):
        history, series = chain.history, chain.series
        if history.last_step > discard:
            kept = [one._replace(table=select(one.table, one.table["step"] > discard)) for one in series]
            steps = select(history.steps, slice(discard, None))
            measured = [one for one in kept if length(one.table)]
            number = 0 if chain.folder.path == path else chain.folder.number
            own = [one.table["step"] for one in history.series[:1]]
            intervals = (*(int(at[0]) for at in own if at[-1] == at[0] or at[1] == 2 * at[0]), saving_interval(history))
            replicas.append(
                Replica(chain.folder.path, number, history.definition, history.settings, steps, measured, intervals)
            )
    if not replicas:
        raise InputError(f"{path} has no production steps " + (f"after step {discard}" if discard else "yet"))
    return replicas, len(chain_folders(path)) - len(replicas)


def _pairs_within(values: np.ndarray, ordered: np.ndarray, distance: float) -> int:
    return int((np.searchsorted(ordered, values + distance) - np.searchsorted(ordered, values - distance)).sum())


def _refuse_shared_fields(replicas: list[Replica]) -> None:
    """Overlapping imports have more equal plaquettes than chance gives, also if one has fewer digits."""
    seen = np.zeros(0)
    for replica in replicas:
        own = np.unique(replica.steps["plaquette"])
        for rounding in (1e-13, 1e-7):
            equal = _pairs_within(own, seen, rounding)
            by_chance = (_pairs_within(own, seen, 11 * rounding) - equal) / 10
            if equal > by_chance + 7 * by_chance**0.5 + 4:
                raise InputError(
                    f"{replica.path} shares about {equal - by_chance:.0f} fields with the runs before it, "
                    "so they are not independent replicas"
                )
        seen = np.union1d(seen, own)


def read_ensembles(runs: Sequence[str | os.PathLike[str]], discard: int = 0) -> list[Ensemble]:
    """The ensembles in these folders, without the first `discard` steps of each replica."""
    if not runs or discard < 0:
        raise InputError("discard must not be negative" if runs else "give at least one run folder")
    groups: dict[str, tuple[dict[str, Replica], list[str]]] = {}
    for path in map(path_of, runs):
        replicas, empty = _read_replicas(path, discard)
        for replica in replicas:
            by_seed, notes = groups.setdefault(replica.definition.ensemble, ({}, []))
            if other := by_seed.get(replica.label):
                raise InputError(
                    f"{other.path} and {replica.path} have the same seed, so they are not independent replicas"
                )
            by_seed[replica.label] = replica
        if empty:
            notes.append(f"{empty} replicas of {path} have no steps to analyse, and are left out")
    ensembles = [Ensemble(list(by_seed.values()), notes) for by_seed, notes in groups.values()]
    names = [ensemble.name for ensemble in ensembles]
    for number, ensemble in enumerate(ensembles, 1):
        if ensemble.definition.is_imported:
            _refuse_shared_fields(ensemble.replicas)
        if names.count(ensemble.name) > 1:
            ensemble.name += f"_{number}"
            ensemble.label += f" ({ensemble.replicas[0].path.name})"
    return ensembles
