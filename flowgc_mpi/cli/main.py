"""The entry point: messages, signals and exit statuses."""

from __future__ import annotations

import atexit
import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext

from flowgc_mpi.cli.output import Output
from flowgc_mpi.errors import WHAT_TO_DO, FlowgcError
from flowgc_mpi.libraries import shadowing_folder
from flowgc_mpi.parallel.launcher import detect_launch, is_first_process
from flowgc_mpi.parallel.signals import listening

_STOPPABLE = ("run", "train")


class _Messages(logging.Handler):
    has_warned = False

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        is_warning = record.levelno >= logging.WARNING
        self.has_warned |= is_warning
        tqdm.write(("warning: " if is_warning else "") + record.getMessage(), sys.stderr)


def _dispatch(arguments: Sequence[str]) -> int:
    from flowgc_mpi.cli.parser import parse

    # Help, and a mistake of a process that is alone, end here, before NumPy and MPI load.
    if {"-h", "--help", "--version"} & set(arguments) or detect_launch() is None:
        parse(arguments, speaks=is_first_process())
    from flowgc_mpi.parallel.communicator import world

    try:
        # With MPI started, no rank can exit, and so end the job, before rank 0 has printed an error.
        comm = world()
    except FlowgcError:
        time.sleep(0 if is_first_process() else 2)  # without a common world, waiting is all that can be done
        raise
    options = parse(arguments, speaks=comm.is_root)
    with comm.abort_on_failure():
        comm.require_alike("flowgc", {"the command": options.command.__name__})
        return options.command(options, comm) or 0


def _cause(error: BaseException) -> str:
    """The first error of a chain. NumPy wraps it in a page of advice."""
    return _cause(error.__cause__) if error.__cause__ else f"{type(error).__name__}: {error}"


def execute(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    log = logging.getLogger("flowgc")
    handler = _Messages()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        status = _dispatch(arguments)
        if handler.has_warned and is_first_process():
            print(WHAT_TO_DO, file=sys.stderr)
        return status
    except FlowgcError as error:
        if is_first_process():
            print(f"flowgc: error: {error}\n{WHAT_TO_DO}", file=sys.stderr, flush=True)
        return error.exit_status
    except ImportError as error:
        if not (folder := shadowing_folder(error)):
            raise
        if is_first_process():
            advice = "Take it out of PYTHONPATH, or start the command with tools/env"
            print(f"flowgc: error: a library in {folder} cannot be loaded. {advice}. {_cause(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("flowgc: interrupted", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)


def main() -> None:
    # BLAS would start a thread for each core of the node on every rank. --threads raises the count later.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    atexit.register(gc.freeze)  # or Python would look for garbage among all the libraries' objects before it ends
    output = Output()
    if detect_launch() is None:
        # h5py may load MPI, which must not take the variables of an srun's shell for a launch and wait for the others.
        os.environ["MPI4PY_RC_INITIALIZE"] = "0"
    stoppable = len(sys.argv) > 1 and sys.argv[1] in _STOPPABLE
    # A late signal must not turn a clean stop into a failure.
    with listening(then_ignored=(signal.SIGUSR1, signal.SIGTERM)) if stoppable else nullcontext():
        status = execute(sys.argv[1:])
    # What a run makes is in its folder. What any other command makes is its output.
    if (cause := output.lost()) and not stoppable:
        print(f"flowgc: error: cannot write the output: {cause}", file=sys.stderr)
        status = status or 1
    sys.exit(status)
