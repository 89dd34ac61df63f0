"""The run loop: start, resume or extend the chain in a folder."""

from __future__ import annotations

import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.signals import listening
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.simulation.parameters import Parameters
from flowgc_mpi.simulation.resources import check_resources
from flowgc_mpi.simulation.stopping import Outcome, Watch
from flowgc_mpi.storage.folder import RunFolder, locked

if TYPE_CHECKING:
    from flowgc_mpi.simulation.chain import Chain
    from flowgc_mpi.simulation.recorder import Recorder

_log = logging.getLogger("flowgc")

Observer = Callable[[dict[str, Any]], None]


def run(parameters: Parameters, *, comm: Any = None, on_step: Observer | None = None) -> Outcome:
    """Bring the run in `parameters.out` to `parameters.steps` steps, or stop it cleanly with a checkpoint.

    Collective over `comm`, an mpi4py communicator, or by default over all the processes that were launched.
    `on_step` is called on rank 0 with the row of each step, those of the thermalisation (step ≤ 0) included.
    """
    ranks, folder = world(comm), RunFolder(Path(parameters.out))
    with listening(), ranks.abort_on_failure():
        watch = Watch(ranks, folder.stop_file, parameters.max_time, parameters.checkpoint_every)
        check_resources(parameters, ranks)
        backend = select_backend(parameters.device, ranks, parameters.cuda_aware_mpi)
        # Torch takes seconds to load, so whatever can be refused without it comes first.
        from flowgc_mpi.simulation.chain import Chain

        with limited_threads(ranks, parameters.threads) as threads:
            chain = Chain(parameters, ranks, backend)
            with _opened(chain, folder, ranks) as recorder:
                if ranks.is_root:
                    _announce(chain, threads)
                reason = _advance(recorder, watch, ranks.size * threads, on_step if ranks.is_root else None)
        return Outcome(folder.path, chain.step, reason)


@contextmanager
def _opened(chain: Chain, folder: RunFolder, comm: Communicator) -> Iterator[Recorder]:
    """Hold the folder, with the chain at its checkpoint."""
    from flowgc_mpi.simulation.recorder import Recorder

    given = chain.parameters.seed
    seed, recorder = comm.broadcast(secrets.randbits(48) if given is None else given), Recorder(chain, folder)
    # A starting file that cannot be used must be refused before the folder is made.
    begun = comm.on_root(lambda: not folder.path.is_dir()) and chain.begin(seed)
    with locked(comm, folder.path / ".lock"):
        if recorder.resume():
            if comm.is_root:
                _log.info("resuming %s at %s", folder.path, describe_step(chain.step, chain.parameters.thermalize))
        elif not begun:
            chain.begin(seed)
        comm.on_root(folder.tidy)
        recorder.checkpoint()
        yield recorder


def describe_step(step: int, thermalize: int) -> str:
    return f"step {step}" if step >= 0 else f"thermalisation step {step + thermalize} of {thermalize}"


def _announce(chain: Chain, threads: int) -> None:
    p, lattice = chain.parameters, chain.lattice
    ranks = lattice.comm.size
    flow = f", flow {chain.flow_identity.split(':')[0]}, n1 = {p.n1}" if chain.flow_identity else ""
    _log.info("%s on %d×%d at β = %g, m0 = %g%s, seed %d", p.algorithm, *p.size, p.beta, p.m0, flow, chain.seed)
    _log.info(
        "ranks: %d, threads a rank: %d, device: %s, output: %s", ranks, threads, lattice.backend.describe(), p.out
    )
    if p.algorithm == "sweep" and math.prod(p.tiles) < ranks:
        _log.warning("the sweep has fewer tiles than ranks, so some ranks are idle; see --tiles")


def _advance(recorder: Recorder, watch: Watch, cores: int, on_step: Observer | None) -> str | None:
    """Step until the run is complete or must stop, and return the reason for a stop."""
    from flowgc_mpi.simulation.measure import measurement_row

    chain, p, reason = recorder.chain, recorder.chain.parameters, None
    while chain.step < p.steps:
        reason, due = watch.poll()
        if reason:
            break
        if due:
            recorder.checkpoint()
            watch.checkpointed()
        started = time.perf_counter()
        row = chain.advance()
        row |= {"seconds": time.perf_counter() - started, "cores": cores}
        if chain.step > 0:
            recorder.rows.append(row)
            if p.measure_every and chain.step % p.measure_every == 0:
                links = chain.state.links
                recorder.measurements.append(
                    measurement_row(chain.lattice, links, p.m0, chain.seed, chain.step, p.sources)
                )
            if p.save_every and chain.step % p.save_every == 0:
                recorder.save_config()
        if on_step:
            on_step(row)
    recorder.checkpoint()
    return reason
