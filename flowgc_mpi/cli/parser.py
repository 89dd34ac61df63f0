"""The commands and their flags. Values stay text here; the code that takes them checks them."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from dataclasses import fields
from typing import IO, Any, NoReturn

from flowgc_mpi.cli import commands
from flowgc_mpi.cli.doctor import doctor
from flowgc_mpi.errors import InputError
from flowgc_mpi.simulation.options import suggestion, switch
from flowgc_mpi.simulation.parameters import Parameters
from flowgc_mpi.simulation.train import TrainingParameters
from flowgc_mpi.version import VERSION


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_options(parser: argparse.ArgumentParser, options: Any) -> None:
    """A flag for each field. One that is not given is left out of the result, so that it overrides nothing."""
    for item in fields(options):
        default = ",".join(map(str, item.default)) if isinstance(item.default, tuple) else str(item.default).lower()
        text = item.metadata["help"] + ("" if item.default is None else f" (default: {default})")
        bare: dict[str, Any] = {"nargs": "?", "const": "true"} if item.metadata["convert"] is switch else {}
        parser.add_argument(
            _flag(item.name), metavar=item.metadata["metavar"], help=text, default=argparse.SUPPRESS, **bare
        )
    parser.add_argument(
        "--status-file", metavar="FILE", help="write complete, paused or stopped here, for a batch script"
    )


def _add_hints(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", metavar="L[xL1]", help="the extents of a text file that is not square")
    parser.add_argument("--index", metavar="N", help="which field of a file that holds several")
    parser.add_argument("--time-axis", metavar="0|1", help="which direction of the file is time")


def build_parser(speaks: bool) -> argparse.ArgumentParser:
    """Only the rank that `speaks` prints help."""
    flags: set[str] = set()

    class Parser(argparse.ArgumentParser):
        def __init__(self, **settings: Any) -> None:
            # An abbreviation would stop working as soon as a later release added a similar flag.
            super().__init__(allow_abbrev=False, **settings)
            self._negative_number_matcher = re.compile(r"-(\d|\.\d|inf|nan)")  # argparse takes -1e-2 for a flag

        def error(self, message: str) -> NoReturn:
            unknown = re.match(r"unrecognized arguments: (--[\w-]+)", message)
            hint = f" Did you mean {suggestion(unknown[1], flags)}?" if unknown and unknown[1] not in flags else ""
            raise InputError(f"{message}.{hint} See {self.prog} --help.")

        def _print_message(self, message: str, file: IO[str] | None = None) -> None:  # type: ignore[override]
            if speaks:
                super()._print_message(message, file)

    parser = Parser(prog="flowgc", description="Ensembles of the two-flavour Wilson Schwinger model.")
    parser.add_argument("--version", action="version", version=f"flowgc_mpi {VERSION}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(action: Callable[..., int | None], json: bool = False) -> argparse.ArgumentParser:
        added = subparsers.add_parser(action.__name__, help=action.__doc__, description=action.__doc__)
        added.set_defaults(command=action)
        if json:
            added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    run = command(commands.run)
    run.add_argument("file", nargs="?", metavar="RUN.toml", help="a run file; flags override it")
    _add_options(run, Parameters)

    analyze = command(commands.analyze, json=True)
    analyze.add_argument(
        "runs", nargs="+", metavar="OUT", help="replicas are combined, and other runs stand side by side"
    )
    analyze.add_argument("--discard", type=int, default=0, metavar="N", help="leave out the first N steps")
    analyze.add_argument(
        "--fit-range", type=int, nargs=2, metavar=("FIRST", "LAST"), help="the times of the mass plateaus"
    )
    analyze.add_argument("--plot", metavar="FILE", help="draw an overview as .png, .pdf or .svg")
    analyze.add_argument("--csv", metavar="FILE", help="write the estimates as a table")
    analyze.add_argument("--pyerrors", metavar="FILE", help="write the observables as pyerrors' .json.gz")

    measure = command(commands.measure, json=True)
    measure.add_argument("path", metavar="FILE|OUT", help="a field of this code or another, or a run's folder")
    measure.add_argument("--m0", metavar="M", help="the bare mass; by default the one in the file")
    measure.add_argument("--kappa", metavar="K", help="the hopping parameter, in place of m0")
    measure.add_argument("--full", action="store_true", help="add correlators, the condensate and Wilson loops")
    measure.add_argument("--sources", default=4, metavar="N", help="wall sources for the correlators (default: 4)")
    measure.add_argument("--device", default="auto", metavar="NAME", help="auto, cpu or cuda (default: auto)")
    _add_hints(measure)

    export = command(commands.export)
    export.add_argument("source", metavar="FILE|OUT", help="one field, or a run's folder for all its saved fields")
    export.add_argument("target", metavar="NEW.npy")
    _add_hints(export)

    command(commands.verify).add_argument("out", metavar="OUT", help="a run's folder")
    _add_options(command(commands.train), TrainingParameters)

    plan = command(commands.plan, json=True)
    plan.add_argument("--size", required=True, metavar="L[xL1]", help="the extents")
    plan.add_argument("--beta", required=True, metavar="B", help="the gauge coupling")
    plan.add_argument("--m-ps", "--mps", required=True, metavar="M", help="the pseudoscalar mass in lattice units")
    plan.add_argument("--domain", metavar="l", help="the side of a domain; by default one that suits β")

    command(doctor)
    flags.update(flag for added in subparsers.choices.values() for flag in added._option_string_actions)
    return parser
