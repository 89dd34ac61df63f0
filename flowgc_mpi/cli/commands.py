"""What each command does. Its docstring is its help. Heavy libraries are imported by the command that needs them."""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from flowgc_mpi.cli import report
from flowgc_mpi.cli.progress import Progress, RunProgress
from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.parameters import Parameters
from flowgc_mpi.simulation.run import describe_step
from flowgc_mpi.simulation.run import run as run_chain
from flowgc_mpi.simulation.runfile import read_parameters
from flowgc_mpi.simulation.stopping import Outcome
from flowgc_mpi.simulation.train import TrainingParameters
from flowgc_mpi.simulation.train import train as train_flow
from flowgc_mpi.storage import atomic

_log = logging.getLogger("flowgc")


def _given(options: Namespace, parameters: Any) -> dict[str, Any]:
    return {item.name: getattr(options, item.name) for item in fields(parameters) if hasattr(options, item.name)}


def _conclude(options: Namespace, outcome: Outcome, place: str) -> None:
    if options.status_file:
        atomic.write_bytes(Path(options.status_file), f"{outcome.status}\n".encode())
    if outcome.stopped_by:
        print(f"Stopped by {outcome.stopped_by} at {place}, with a checkpoint. The same command continues.", flush=True)


def run(options: Namespace, comm: Communicator) -> None:
    """Start, resume or extend a run."""
    parameters = comm.on_root(lambda: read_parameters(options.file, **_given(options, Parameters)))
    with RunProgress(parameters) as progress:
        outcome = run_chain(parameters, comm=comm.mpi, on_step=progress.show_row)

    def summarise() -> None:
        _conclude(options, outcome, describe_step(outcome.step, parameters.thermalize))
        if not outcome.stopped_by and outcome.step > 0:
            from flowgc_mpi.analysis.ensemble import read_ensembles

            print(report.ensemble(read_ensembles([outcome.out])[0]), flush=True)

    comm.on_root(summarise)


def analyze(options: Namespace, comm: Communicator) -> None:
    """Estimate observables with their errors, and plot or export them. It does not disturb a running job."""

    def work() -> None:
        from flowgc_mpi.analysis import ensemble, export, plots

        ensembles = ensemble.read_ensembles(options.runs, options.discard, options.fit_range)
        if options.plot:
            plots.plot_overview(ensembles, Path(options.plot))
        if options.csv:
            export.write_csv(ensembles, Path(options.csv))
        if options.pyerrors:
            _log.info("wrote %s", export.write_pyerrors(ensembles, Path(options.pyerrors)))
        if options.json:
            for warning in (warning for found in ensembles for warning in found.summary["warnings"]):
                _log.warning("%s", warning)
        print(
            json.dumps(ensemble.as_json(ensembles), indent=1)
            if options.json
            else "\n\n".join(map(report.ensemble, ensembles))
        )

    comm.on_root(work)


def measure(options: Namespace, comm: Communicator) -> None:
    """Measure one field, or all the saved fields of a run for flowgc analyze."""
    from flowgc_mpi.simulation import measure as measuring

    common = {"sources": options.sources, "device": options.device, "comm": comm.mpi}
    single = {name: getattr(options, name) for name in ("m0", "kappa", "size", "index", "time_axis")}
    if Path(options.path).is_dir():
        if extra := [name for name, value in single.items() if value is not None]:
            raise InputError(f"{extra[0]} is for a single file, and {options.path} is a folder, whose run supplies it")
        with Progress("field") as progress:
            found: dict[str, Any] = {"measured": measuring.measure_run(options.path, on_field=progress.show, **common)}
    else:
        found = measuring.measure(options.path, full=options.full, **single, **common)
    if comm.is_root:
        print(json.dumps(found, indent=1) if options.json else report.values(found))


def export(options: Namespace, comm: Communicator) -> None:
    """Write link angles as a NumPy array: (2, L0, L1) for a file, (N, 2, L0, L1) for a run."""
    from flowgc_mpi.simulation.measure import make_hints
    from flowgc_mpi.storage.folder import RunFolder
    from flowgc_mpi.storage.foreign import export_npy

    def work() -> None:
        source, hints = Path(options.source), make_hints(options.size, options.index, options.time_axis)
        sources = RunFolder(source).configs() if source.is_dir() else [source]
        if not sources:
            raise InputError(f"{source} has no saved fields")
        print(f"wrote {options.target}, of shape {export_npy(sources, Path(options.target), hints, source.is_dir())}")

    comm.on_root(work)


def verify(options: Namespace, comm: Communicator) -> None:
    """Check the checksum of every file of a run, and recompute each field's plaquette and charge."""
    from flowgc_mpi.simulation.verify import verify as verify_run

    count, problems = comm.on_root(lambda: verify_run(Path(options.out)))
    if problems:
        raise FlowgcError("\n  ".join([f"{options.out} does not pass the check:", *problems]))
    if comm.is_root:
        print(f"all {count} files of {options.out} are intact")


def train(options: Namespace, comm: Communicator) -> None:
    """Train a coupling flow, or resume its training."""
    parameters = TrainingParameters(**_given(options, TrainingParameters))
    with Progress("era", every=0) as progress:
        total = parameters.periodic_eras + parameters.eras
        outcome = train_flow(
            parameters, comm=comm.mpi, on_era=lambda era: progress.show(era["era"], total, report.era(era))
        )
    comm.on_root(lambda: _conclude(options, outcome, f"epoch {outcome.step}"))
    if comm.is_root and not outcome.stopped_by:
        print(f"The model is in {outcome.out}. Give that file to flowgc run as --flow.")


def plan(options: Namespace, comm: Communicator) -> None:
    """Predict the global acceptance and the memory for each block size, and recommend one."""
    from flowgc_mpi.simulation.plan import plan as make_plan

    found = make_plan(options.size, options.beta, options.m_ps, options.domain)
    if comm.is_root:
        print(json.dumps(found, indent=1) if options.json else report.plan(found))
