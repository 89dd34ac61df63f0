"""The reference of the commands, from their parser."""

from __future__ import annotations

import argparse
from collections.abc import Iterable

from flowgc_mpi.cli.parser import build_parser
from flowgc_mpi.parameters.declared import ObservableOptions, RunOptions
from flowgc_mpi.parameters.options import Recorded, options_of

_INTRODUCTION = """# Commands and options

`flowgc COMMAND --help` prints the same text. An option of `run` is also a key of a [run file](running.md#run-files)
and a keyword of `Parameters`, with `_` in the place of `-`.
"""


def _row(action: argparse.Action) -> str:
    names = action.metavar if isinstance(action.metavar, tuple) else (action.metavar,)
    usage = " ".join(filter(None, [", ".join(action.option_strings), *names]))
    meaning, _, default = (action.help or "").partition(" (default: ")
    cells = (f"`{usage}`", default and f"`{default[:-1]}`", meaning)
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"


def _table(actions: Iterable[argparse.Action]) -> str:
    rows = "".join(map(_row, actions))
    return rows and "| Argument | Default | Meaning |\n|---|---|---|\n" + rows


def _run_tables(actions: list[argparse.Action]) -> list[str]:
    """The options of `run`, grouped by whether a resumed run may change them."""
    measuring = {item.name for item in options_of(ObservableOptions)}
    chain = {item.name for item in options_of(RunOptions) if item.metadata["recorded"] != Recorded.NEVER} - measuring
    return [
        "### The chain\n\nA resume with another value of one of these options is refused.\n",
        _table(action for action in actions if action.dest in chain),
        "### The job\n\nThese options may change from job to job.\n",
        _table(action for action in actions if action.dest not in chain | measuring),
        "### The measurements\n\nThese options may change too.\n",
        _table(action for action in actions if action.dest in measuring),
    ]


def page() -> str:
    # argparse has no public way to list its arguments.
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    parts = [_INTRODUCTION]
    for name, parser in commands.choices.items():
        actions = [action for action in parser._actions if action.dest != "help"]
        parts += [f"## flowgc {name}\n\n{parser.description}\n"]
        parts += _run_tables(actions) if name == "run" else [_table(actions)]
    return "\n".join(filter(None, parts))
