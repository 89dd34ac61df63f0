"""`run`: start, resume or extend the chains in a folder."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from flowgc_mpi.backend.allocator import keep_freed_memory
from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.parallel.communicator import world
from flowgc_mpi.parallel.signals import listening
from flowgc_mpi.parallel.stopping import Outcome, Watch
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.options import comparable
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.planning.choices import folder_of, settled
from flowgc_mpi.planning.resources import batch_limit
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.records import StepRow
from flowgc_mpi.simulation.job import Job
from flowgc_mpi.storage.checkpoints import stored_definition
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.replicas import read_replicas

if TYPE_CHECKING:
    from mpi4py import MPI


def run(
    parameters: Parameters, *, comm: MPI.Comm | None = None, on_step: Callable[[StepRow], None] | None = None
) -> Outcome:
    """Bring the run in `parameters.out` to `parameters.steps` steps, or stop it cleanly with a checkpoint. Collective.

    Args:
        parameters: the theory, the algorithm, and what to store
        comm: the ranks that share the work; by default all that were launched
        on_step: is called on rank 0 with the row of each step, those of the thermalisation (step ≤ 0) included

    Example:
        >>> flowgc_mpi.run(flowgc_mpi.Parameters(size=32, beta=3.0, m0=0.1, steps=200, out="runs/first")).step
        200
    """
    ranks = world(comm)
    with listening(), ranks.abort_on_failure(), plugin_scope():
        ranks.require_alike("run", comparable(parameters))
        parameters = replace(parameters, out=ranks.on_root(lambda: folder_of(parameters)))
        out = Path(parameters.out)
        watch = Watch(ranks, RunFolder(out).stop_file, parameters.max_time, parameters.checkpoint_every)
        if parameters.replicas is None and (listed := ranks.on_root(lambda: read_replicas(out))):
            parameters = replace(parameters, replicas=listed.number)
        stored = ranks.on_root(lambda: stored_definition(out))
        parameters, note = settled(parameters, stored, max(ranks.size // (parameters.replicas or 1), 1))
        limit = batch_limit(parameters, ranks, parameters.replicas or 1)
        backend = select_backend(parameters.device, ranks, parameters.cuda_aware_mpi)
        keep_freed_memory()
        with limited_threads(ranks, parameters.threads) as threads, backend.active():
            return Job(parameters, ranks, backend, threads, watch, on_step).run(limit, note)
