"""What each command does. Its docstring is its help. Heavy libraries are imported by the command that needs them."""

from __future__ import annotations

import json
import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from flowgc_mpi.cli import report
from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.parameters.declared import MeasureOptions
from flowgc_mpi.parameters.options import converted, integer
from flowgc_mpi.parameters.training import TrainingParameters
from flowgc_mpi.paths import path_of
from flowgc_mpi.storage import atomic

if TYPE_CHECKING:
    from flowgc_mpi.parallel.communicator import Communicator
    from flowgc_mpi.parallel.stopping import Outcome

_log = logging.getLogger("flowgc")
_OWN = ("command", "parser", "threads", "max_time", "checkpoint_every")  # these may differ between ranks


def _given(options: Namespace, parameters: Any) -> dict[str, Any]:
    return {item.name: getattr(options, item.name) for item in fields(parameters) if hasattr(options, item.name)}


def _agree(options: Namespace, comm: Communicator) -> None:
    """Check what only rank 0 will use, before any work is done."""
    comm.require_alike("flowgc", {name: str(value) for name, value in vars(options).items() if name not in _OWN})
    comm.on_root(lambda: getattr(options, "status_file", None) and path_of(options.status_file))


@contextmanager
def _running(options: Namespace, comm: Communicator) -> Iterator[None]:
    """Keep the file by which a batch script tells a job that was killed from one that ended, well or badly."""
    path = comm.on_root(lambda: options.running_file and path_of(options.running_file))
    if path:
        comm.on_root(lambda: atomic.write_bytes(path, b""))
    try:
        yield
    finally:
        if path and comm.is_root:
            path.unlink(missing_ok=True)


def _conclude(options: Namespace, outcome: Outcome, place: str) -> None:
    if options.status_file:
        atomic.write_bytes(path_of(options.status_file), f"{outcome.status}\n".encode())
    if outcome.stopped_by:
        print(f"Stopped by {outcome.stopped_by} at {place}, with a checkpoint. The same command continues.", flush=True)


def run(options: Namespace, comm: Communicator) -> None:
    """Start, resume or extend a run."""
    from flowgc_mpi.cli.progress import RunProgress
    from flowgc_mpi.parallel.stopping import describe_step
    from flowgc_mpi.parameters.parameters import Parameters
    from flowgc_mpi.parameters.runfile import read_parameters
    from flowgc_mpi.simulation.run import run as run_chain

    _agree(options, comm)
    parameters = comm.on_root(lambda: read_parameters(options.file, **_given(options, Parameters)))
    with _running(options, comm), RunProgress(parameters) as progress:
        outcome = run_chain(parameters, comm=comm.mpi, on_step=progress.show_row)

    def summarise() -> None:
        _conclude(options, outcome, describe_step(outcome.step, parameters.thermalize))
        if not outcome.stopped_by and outcome.step > 0:
            from flowgc_mpi.analysis.summary import analyse_runs
            from flowgc_mpi.views.text import analyses_text

            print(analyses_text(analyse_runs([outcome.out])), flush=True)

    comm.on_root(summarise)


def analyze(options: Namespace, comm: Communicator) -> None:
    """Estimate observables with their errors, and plot or export them. It does not disturb a running job."""

    def work() -> None:
        from flowgc_mpi.analysis import comparison, summary
        from flowgc_mpi.views import export, plots, text
        from flowgc_mpi.views.json import as_json

        plot, table, fluctuations = (name and path_of(name) for name in (options.plot, options.csv, options.pyerrors))
        analyses = summary.analyse_runs(
            options.runs, options.discard, options.fit_range, options.eta_fit_range, options.theta, options.theta_scan
        )
        if plot:
            plots.plot_overview(analyses, plot)
        if table:
            export.write_csv(analyses, table)
        if fluctuations:
            _log.info("wrote %s", export.write_pyerrors(analyses, fluctuations))
        if options.json:
            for warning in (warning for analysis in analyses for warning in analysis.warnings):
                _log.warning("%s", warning)
            print(json.dumps(as_json(analyses), indent=1))
        else:
            print(text.analyses_text(analyses, options.sectors))
            for compared in comparison.comparisons(analyses):
                print(f"\n{text.comparison_text(compared)}")

    comm.on_root(work)


def measure(options: Namespace, comm: Communicator) -> None:
    """Measure one field, or all the saved fields of a run for flowgc analyze."""
    from flowgc_mpi.cli.progress import Progress
    from flowgc_mpi.measurement.one_field import measure as measure_field
    from flowgc_mpi.measurement.saved_fields import measure_run

    _agree(options, comm)
    common = _given(options, MeasureOptions) | {"comm": comm.mpi}
    hints = {name: getattr(options, name) for name in ("size", "index", "time_axis", "keep_order")}
    if comm.on_root(lambda: path_of(options.path).is_dir()):
        if extra := [name for name, value in hints.items() if value is not None]:
            raise InputError(f"{extra[0]} is for a single file, and {options.path} is a folder, whose run supplies it")
        with Progress("field") as progress:
            results: dict[str, Any] = {"measured": measure_run(options.path, on_field=progress.show, **common)}
    else:
        results = measure_field(options.path, full=options.full, **hints, **common)
    if comm.is_root:
        print(json.dumps(results, indent=1) if options.json else report.values(results))


def import_(options: Namespace, comm: Communicator) -> None:
    """Make a run of another code's chain, or of a flow's samples, for measure and analyze."""
    from flowgc_mpi.cli.progress import Progress
    from flowgc_mpi.importing.run import import_fields
    from flowgc_mpi.parameters.declared import ImportOptions
    from flowgc_mpi.storage.loading import make_hints

    def work() -> None:
        given, hints = (
            ImportOptions(**_given(options, ImportOptions)),
            make_hints(options.size, None, options.time_axis, options.keep_order),
        )
        with Progress("field") as progress:
            imported = import_fields(options.files, given, hints, progress.show)
        print(f"imported {imported.fields} fields into {given.out}, for flowgc measure and flowgc analyze")
        print(f"  read {imported.source}\n  took {imported.arrangement}")

    comm.on_root(work)


def export(options: Namespace, comm: Communicator) -> None:
    """Write link angles as a NumPy array: (2, L0, L1) for one field, (N, 2, L0, L1) for a run."""
    from flowgc_mpi.storage.export import export as export_fields
    from flowgc_mpi.storage.loading import make_hints

    def work() -> None:
        hints = make_hints(options.size, options.index, options.time_axis, options.keep_order)
        thin = converted("thin", integer(1), options.thin)
        target = path_of(options.target)
        print(f"wrote {target}, of shape {export_fields(path_of(options.source), target, hints, thin)}")

    comm.on_root(work)


def verify(options: Namespace, comm: Communicator) -> None:
    """Check the checksum of every file of a run, and recompute each field's plaquette and charge."""
    from flowgc_mpi.storage.verify import verify as verify_run

    count, problems = comm.on_root(lambda: verify_run(path_of(options.out)))
    if problems:
        raise FlowgcError("\n  ".join([f"{options.out} does not pass the check:", *problems]))
    if comm.is_root:
        print(f"all {count} files of {options.out} are intact")


def train(options: Namespace, comm: Communicator) -> None:
    """Train a coupling flow, or resume its training."""
    from flowgc_mpi.cli.progress import Progress
    from flowgc_mpi.training.train import train as train_flow

    _agree(options, comm)
    parameters = TrainingParameters(**_given(options, TrainingParameters))
    with _running(options, comm), Progress("era", every=0) as progress:
        total = parameters.periodic_eras + parameters.eras
        outcome = train_flow(
            parameters, comm=comm.mpi, on_era=lambda era: progress.show(era["era"], total, report.era(era))
        )
    comm.on_root(lambda: _conclude(options, outcome, f"epoch {outcome.step}"))
    if comm.is_root and not outcome.stopped_by:
        print(f"The model is in {outcome.out}. Give that file to flowgc run as --flow.")


def plan(options: Namespace, comm: Communicator) -> None:
    """Estimate the pion mass or the bare mass, and recommend an algorithm and its settings for some ranks."""
    from flowgc_mpi.planning.plan import plan as make_plan

    results = make_plan(
        options.size,
        options.beta,
        options.m_ps,
        options.domain,
        options.m0,
        options.kappa,
        options.ranks,
        options.fermions,
        options.mu,
    )
    if comm.is_root:
        print(json.dumps(results, indent=1) if options.json else report.plan(results))


def init(options: Namespace, comm: Communicator) -> None:
    """Write run files, SLURM templates, examples and notebooks that work without a checkout."""
    from flowgc_mpi.cli.starter import write_starter

    comm.on_root(lambda: print(write_starter(path_of(options.folder))))


def doctor(options: Namespace, comm: Communicator) -> int:
    """Report MPI, HDF5, ScaLAPACK, threads and GPUs, and say how to mend what is wrong."""
    from flowgc_mpi.cli.doctor import examine

    return examine(comm)
