"""The commands and their flags. Values stay text here; the code that takes them checks them."""

from __future__ import annotations

import argparse
import io
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext, redirect_stdout
from dataclasses import fields
from functools import partial
from typing import Any, NoReturn

from flowgc_mpi.cli import commands
from flowgc_mpi.errors import InputError
from flowgc_mpi.parameters.declared import ImportOptions, MeasureOptions, RunOptions, channels, functions
from flowgc_mpi.parameters.options import flag, suggestion, switch
from flowgc_mpi.parameters.training import TrainingParameters
from flowgc_mpi.version import VERSION

_NEGATIVE_NUMBER = re.compile(r"-(\d|\.\d|inf|nan)")


class _Parser(argparse.ArgumentParser):
    """A parser that knows its flags, and raises its errors."""

    def __init__(self, **settings: Any) -> None:
        self.flags: set[str] = set()
        # An abbreviation would stop working as soon as a later release added a similar flag.
        super().__init__(allow_abbrev=False, **settings)

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        self.flags.update(name for name in names if name.startswith("--"))
        return super().add_argument(*names, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def add_options(self, options: Any) -> None:
        """A flag for each field. One that is not given is left out of the result, so that it overrides nothing."""
        for item in fields(options):
            default = ",".join(map(str, item.default)) if isinstance(item.default, tuple) else str(item.default).lower()
            text = item.metadata["help"] + ("" if item.default in (None, ()) else f" (default: {default})")
            add = partial(self.add_argument, metavar=item.metadata["metavar"], help=text, default=argparse.SUPPRESS)
            if item.metadata["convert"] is switch:
                add(flag(item.name), nargs="?", const="true")
            else:
                add(flag(item.name), action="append" if item.metadata["convert"] in (functions, channels) else "store")

    def add_job_files(self) -> None:
        self.add_argument(
            "--status-file", metavar="FILE", help="write complete, paused or stopped here, for a batch script"
        )
        self.add_argument(
            "--running-file", metavar="FILE", help="is there while the job works, and stays if it is killed"
        )

    def add_hints(self, index: bool = True) -> None:
        self.add_argument("--size", metavar="L[xL1]", help="the extents of a text file that is not square, time first")
        if index:
            self.add_argument("--index", metavar="N", help="which field of several, from 0")
        self.add_argument("--time-axis", metavar="0|1", help="which direction of the file is time")
        self.add_argument(
            "--keep-order", action="store_true", default=None, help="keep the file's index order, however rough"
        )


def _describe_analyze(analyze: _Parser) -> None:
    times = {"type": int, "nargs": 2, "metavar": ("FIRST", "LAST")}
    analyze.add_argument(
        "runs", nargs="+", metavar="OUT", help="replicas are combined, and runs of one theory are compared"
    )
    analyze.add_argument("--discard", type=int, default=0, metavar="N", help="leave out the first N steps")
    analyze.add_argument("--fit-range", **times, help="the times of the plateaus of the pion and the PCAC mass")
    analyze.add_argument("--eta-fit-range", **times, help="the times of the η's fits; by default they follow from β")
    analyze.add_argument("--theta", type=float, metavar="ANGLE", help="also reweight to this vacuum angle, in radians")
    analyze.add_argument("--theta-scan", metavar="N", help="also reweight to each of θ = π/N, 2π/N, …, π")
    analyze.add_argument("--sectors", action="store_true", help="also print P(Q) and the observables in each sector")
    analyze.add_argument("--plot", metavar="FILE", help="draw an overview as .png, .pdf or .svg")
    analyze.add_argument("--csv", metavar="FILE", help="write the estimates as a table")
    analyze.add_argument("--pyerrors", metavar="FILE", help="write the observables as pyerrors' .json.gz")


def _describe_measure(measure: _Parser) -> None:
    measure.add_argument("path", metavar="FILE|OUT", help="a field of this code or another, or a run's folder")
    measure.add_argument("--full", action="store_true", help="for a file: add the correlators, the loops and the rest")
    measure.add_options(MeasureOptions)
    measure.add_hints()


def _describe_plan(plan: _Parser) -> None:
    plan.add_argument("--size", required=True, metavar="L[xL1]", help="the extents")
    plan.add_argument("--beta", required=True, metavar="B", help="the gauge coupling")
    plan.add_argument("--m-ps", "--mps", metavar="M", help="the pseudoscalar mass in lattice units")
    plan.add_argument("--m0", metavar="M", help="the bare mass, in place of --m-ps")
    plan.add_argument("--kappa", metavar="K", help="the hopping parameter, in place of m0")
    plan.add_argument("--fermions", default="wilson", metavar="KIND", help="as for run (default: wilson)")
    plan.add_argument("--mu", metavar="MU", help="the twisted mass; with --m-ps, by default the one at maximal twist")
    plan.add_argument("--domain", metavar="l", help="the side of a domain; by default one that suits β")
    plan.add_argument("--ranks", default=1, metavar="N", help="the ranks that one chain is to use (default: 1)")


def build_parser() -> _Parser:
    parser = _Parser(prog="flowgc", description="Ensembles of the lattice Schwinger model, and their measurement.")
    parser.add_argument("--version", action="version", version=f"flowgc_mpi {VERSION}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(action: Callable[..., int | None], json: bool = False) -> _Parser:
        added = subparsers.add_parser(action.__name__.rstrip("_"), help=action.__doc__, description=action.__doc__)
        added.set_defaults(command=action, parser=added)
        if json:
            added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    run = command(commands.run)
    run.add_argument("file", nargs="?", metavar="RUN.toml", help="a run file; flags override it")
    run.add_options(RunOptions)
    run.add_job_files()
    _describe_analyze(command(commands.analyze, json=True))
    _describe_measure(command(commands.measure, json=True))
    importing = command(commands.import_)
    importing.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="files, a folder, a quoted pattern or @LIST; FILE:NAME chooses an array",
    )
    importing.add_options(ImportOptions)
    importing.add_hints(index=False)
    export = command(commands.export)
    export.add_argument("source", metavar="FILE|OUT", help="one field, or a run's folder for all its saved fields")
    export.add_argument("target", metavar="NEW.npy|NEW.npz", help="the file to write")
    export.add_argument("--thin", default=1, metavar="N", help="take every Nth saved field of each replica")
    export.add_hints()
    command(commands.verify).add_argument("out", metavar="OUT", help="a run's folder")
    train = command(commands.train)
    train.add_options(TrainingParameters)
    train.add_job_files()
    _describe_plan(command(commands.plan, json=True))
    command(commands.init).add_argument("folder", metavar="DIR", help="where to write them; it is made if need be")
    command(commands.doctor)
    return parser


def _with_numbers_attached(arguments: Sequence[str]) -> list[str]:
    """argparse would take -1e-2 or -0.1,0.2 for a flag, unless it is written as --m0=-1e-2."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and _NEGATIVE_NUMBER.match(word) and not word[1:].isdecimal():
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def parse(arguments: Sequence[str], speaks: bool) -> argparse.Namespace:
    """The parsed arguments. Only the rank that `speaks` prints help."""
    with nullcontext() if speaks else redirect_stdout(io.StringIO()):
        options, unknown = build_parser().parse_known_args(_with_numbers_attached(arguments))
    if unknown:
        word = unknown[0].partition("=")[0]
        hint = f". Did you mean {suggestion(word, options.parser.flags)}?" if word.startswith("-") else "."
        raise InputError(f"unrecognized arguments: {' '.join(unknown)}{hint} See {options.parser.prog} --help.")
    return options
