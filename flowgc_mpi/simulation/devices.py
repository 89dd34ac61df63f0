"""The choice of `--device auto` between a GPU that works and the CPU. Everything here is collective."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from flowgc_mpi.algorithms.determinants import Determinants, Square
from flowgc_mpi.backend.base import Backend
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.chain import Blueprint, Chains, Snapshot, lattice_for
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.checkpoints import ChainState
from flowgc_mpi.storage.folder import RunFolder

_TRIAL_STEP = -(2**40)  # no chain has the random numbers of this step, and no check of the squares is due in it
_MOST_TRIALS, _ENOUGH_SECONDS = 4, 20.0  # the first step also records its programs, which only a long step can hide

_log = logging.getLogger("flowgc")


def _trial_step(
    blueprint: Blueprint, group: Communicator, backend: Backend, seeds: Sequence[int], start: np.ndarray
) -> Callable[[], object]:
    """A step of chains that are thrown away. They tune nothing, and call none of the user's updates."""
    trial = copy(blueprint)
    p = trial.parameters = replace(blueprint.parameters, tune=False)
    trial.flow, trial.proposals = deepcopy(blueprint.flow), []  # a network would stay on the device
    lattice, links = lattice_for(p, group, backend), backend.xp.asarray(start)
    determinants = Determinants(lattice, p.theory.operators, [Square(p) for _ in seeds])
    if p.algorithm == "none":  # an update costs a determinant
        return partial(determinants, links)
    each = zip(seeds, links, determinants(links), determinants.squares, strict=True)
    starts = [Snapshot(seed, _TRIAL_STEP, own, ChainState(value), square.side) for seed, own, value, square in each]
    return Chains(trial, lattice, starts).advance


def step_seconds(
    blueprint: Blueprint, group: Communicator, backends: Sequence[Backend], seeds: Sequence[int]
) -> list[float]:
    """The time of a step of these replicas on each back end: the best of a few, each by the group's slowest rank."""
    start = backends[0].to_host(blueprint.start.links(lattice_for(blueprint.parameters, group, backends[0]), seeds))

    def best(step: Callable[[], object]) -> float:
        times: list[float] = []
        while len(times) < _MOST_TRIALS and sum(times) < _ENOUGH_SECONDS:
            started = perf_counter()
            step()  # it ends by reading its results, so a GPU has finished
            times.append(max(group.allgather(perf_counter() - started)))
        return min(times)

    return [best(_trial_step(blueprint, group, backend, seeds, start)) for backend in backends]


def choose_faster(ranks: Communicator, out: Path, seconds: Sequence[float]) -> None:
    """Note in the run's folder which device is faster, given this rank's `seconds` on the GPU and on the CPU."""
    gpu, cpu = np.max(ranks.allgather(list(seconds)), axis=0)

    def note() -> None:
        name = "GPU" if gpu < cpu else "CPU"
        _log.info("a step takes %.3g s on the GPU and %.3g s on the CPU, so the run takes the %s", gpu, cpu, name)
        atomic.write_bytes(RunFolder(out).faster_device, b"cuda\n" if gpu < cpu else b"cpu\n")

    ranks.on_root(note)


def is_cpu_faster(ranks: Communicator, out: Path) -> bool:
    """Whether the run's timing, if it had one, was in favour of the CPU."""
    path = RunFolder(out).faster_device

    def read() -> bool:
        noted = path.read_bytes() if path.is_file() else b""
        if b"cpu" not in noted and b"cuda" not in noted:
            _log.info(
                "%s names no faster device, so this stored run takes the GPU without a timing; see --device", path
            )
        return b"cpu" in noted

    return ranks.on_root(read)
