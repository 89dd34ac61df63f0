"""The training loop: start or resume the training of a coupling flow, and write the model."""

from __future__ import annotations

import logging
import shutil
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from flowgc_mpi.backend.select import gpu_of_rank, torch_trouble
from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.signals import listening
from flowgc_mpi.parallel.stopping import Outcome, Watch
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.parameters.options import comparable
from flowgc_mpi.parameters.training import TrainingParameters
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.folder import set_aside
from flowgc_mpi.storage.lock import locked
from flowgc_mpi.storage.provenance import differing

if TYPE_CHECKING:
    from mpi4py import MPI
    from torch import Tensor

    from flowgc_mpi.training.trainer import Trainer

_log = logging.getLogger("flowgc")


class Era(TypedDict):
    """How the flow does after one era."""

    era: int
    periodic: bool
    loss: float
    effective_sample_size: float
    acceptance: float
    core_seconds: float  # since the training began


@dataclass
class _Progress:
    """What the state of a training records beside its tensors."""

    eras: list[Era] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)  # of the era that has begun
    core_seconds: float = 0.0


def _device(choice: str, comm: Communicator) -> str:
    """A GPU only if each rank can really run a kernel on its own."""
    import torch

    if choice == "cpu":
        return choice
    gpus = torch.cuda.device_count()
    gpu = gpu_of_rank(comm, max(gpus, 1))
    trouble = comm.first_of(torch_trouble(gpu) if gpus else "Torch finds no GPU")
    if trouble and choice == "cuda":
        raise InputError(f"device cuda cannot be used: {trouble}")
    if trouble and gpus and comm.is_root:
        _log.info("taking the CPU, since %s", trouble)
    return "cpu" if trouble else f"cuda:{gpu}"


def _trainer(p: TrainingParameters, comm: Communicator) -> Trainer:
    import torch

    from flowgc_mpi.flows.coupling import Architecture, CouplingFlow
    from flowgc_mpi.flows.weights import load_model
    from flowgc_mpi.training.trainer import Schedule, Trainer

    device = _device(p.device, comm)
    if p.batch < comm.size:
        raise InputError(f"{comm.size} ranks are too many for a batch of {p.batch}")
    if p.start in ("guided", "identity"):
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(p.seed)  # torch.manual_seed would reseed the caller's GPUs too
            architecture = Architecture(p.domain, p.layers, p.hidden, p.kernel, p.knots, p.masks)
            flow = CouplingFlow(architecture, p.beta, guided=p.start == "guided")
    else:
        flow = comm.on_all(lambda: load_model(Path(p.start), p.domain).flow)
        flow.beta = p.beta
    schedule = Schedule(p.periodic_eras, p.eras, p.epochs, p.batch, p.learning_rate, p.seed)
    return Trainer(flow, schedule, comm, torch.device(device))


def _stored(path: Path, p: TrainingParameters) -> tuple[dict[str, Tensor], _Progress]:
    from flowgc_mpi.flows.weights import unpack

    tensors, description = unpack(path)
    if different := differing(description.get("training", {}), p.definition()):
        raise InputError(f"{path} holds another training: {different}. Use its parameters, or another --out.")
    return tensors, _Progress(description["eras"], description.get("losses", []), description["core_seconds"])


def _last_state(path: Path, p: TrainingParameters) -> tuple[dict[str, Tensor], _Progress] | None:
    for version in atomic.versions_of(path):
        try:
            return _stored(version, p)
        except DamagedFileError as error:
            _log.warning("%s. It is kept as %s.", error, set_aside(version).name)
    return None


def train(
    parameters: TrainingParameters, *, comm: MPI.Comm | None = None, on_era: Callable[[Era], None] | None = None
) -> Outcome:
    """Train the model `parameters.out`. Until it is done, its state lies in the folder OUT.training. Collective.

    Args:
        parameters: the flow, its schedule and its file
        comm: the ranks that share each batch; by default all that were launched
        on_era: is called on rank 0 with the era, the loss, the effective sample size and the acceptance

    Example:
        >>> flowgc_mpi.train(flowgc_mpi.TrainingParameters(beta=6.28, out="model.safetensors"), on_era=print)
    """
    p, ranks = parameters, world(comm)
    out, folder = Path(p.out), Path(f"{p.out}.training")
    with listening(), ranks.abort_on_failure():
        ranks.require_alike("train", comparable(p))
        watch = Watch(ranks, folder / "STOP", p.max_time, p.checkpoint_every)
        trainer = _trainer(p, ranks)
        if ranks.on_root(lambda: out.exists() and bool(_stored(out, p))):
            return Outcome(out, trainer.schedule.total, None)
        with limited_threads(ranks, p.threads), locked(ranks, folder / ".lock"):
            reason = _advance(trainer, p, folder / "state.safetensors", watch, on_era if ranks.is_root else None)
        if reason is None and ranks.is_root:
            shutil.rmtree(folder, ignore_errors=True)
        return Outcome(out, trainer.epoch, reason)


def _advance(
    trainer: Trainer, p: TrainingParameters, state: Path, watch: Watch, on_era: Callable[[Era], None] | None
) -> str | None:
    from flowgc_mpi.flows.weights import pack, pack_model

    comm = trainer.comm
    progress, notes = _Progress(), {"training": p.definition()}
    comm.on_root(lambda: atomic.remove_partials(state.parent, "*"))
    if last := comm.on_root(lambda: _last_state(state, p)):
        trainer.restore(last[0])
        progress = last[1]
    if comm.is_root:
        _log.info(
            "training from epoch %d of %d; ranks: %d, device: %s",
            trainer.epoch,
            trainer.schedule.total,
            comm.size,
            trainer.device,
        )
    while trainer.epoch < trainer.schedule.total:
        reason, due = watch.poll()
        if reason or due:
            comm.on_root(
                lambda: atomic.write_bytes(state, pack(trainer.tensors(), notes | asdict(progress)), keep_previous=True)
            )
            watch.checkpointed()
        if reason:
            return reason
        started = time.perf_counter()
        periodic = trainer.periodic
        progress.losses.append(trainer.step())
        progress.core_seconds += (time.perf_counter() - started) * comm.size
        if trainer.epoch % p.epochs == 0:
            quality = trainer.evaluate()
            era = Era(
                era=trainer.epoch // p.epochs,
                periodic=periodic,
                loss=sum(progress.losses) / p.epochs,
                effective_sample_size=quality.effective_sample_size,
                acceptance=quality.acceptance,
                core_seconds=progress.core_seconds,
            )
            progress.eras.append(era)
            progress.losses = []
            if on_era:
                on_era(era)
    result = {
        "eras": progress.eras,
        "core_seconds": progress.core_seconds,
        "acceptance": progress.eras[-1]["acceptance"],
        "command": p.command(),
    }
    comm.on_root(lambda: atomic.write_bytes(Path(p.out), pack_model(trainer.flow, notes | result)))
    return None
