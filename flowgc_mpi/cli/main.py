"""The entry point: messages, signals and exit statuses."""

from __future__ import annotations

import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext

from flowgc_mpi.errors import FlowgcError
from flowgc_mpi.parallel.launcher import is_first_process
from flowgc_mpi.parallel.signals import listening

_STOPPABLE = ("run", "train")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), sys.stderr)


def _dispatch(arguments: Sequence[str]) -> int:
    from flowgc_mpi.cli.parser import build_parser
    from flowgc_mpi.parallel.communicator import world

    try:
        # With MPI started, no rank can exit, and so end the job, before rank 0 has printed an error.
        comm = world()
    except FlowgcError:
        time.sleep(0 if is_first_process() else 2)  # without a common world, waiting is all that can be done
        raise
    options = build_parser(comm.is_root).parse_args(arguments)
    with comm.abort_on_failure():
        return options.command(options, comm) or 0


def execute(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    log, handler = logging.getLogger("flowgc"), _Messages()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        return _dispatch(arguments)
    except FlowgcError as error:
        if is_first_process():
            print(f"flowgc: error: {error}", file=sys.stderr, flush=True)
        return error.exit_status
    except KeyboardInterrupt:
        print("flowgc: interrupted", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)


def main() -> None:
    # BLAS would start a thread for each core of the node on every rank. --threads raises the count later.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    stoppable = len(sys.argv) > 1 and sys.argv[1] in _STOPPABLE
    if stoppable:
        # These handlers return when the listening ends, so that a late signal cannot turn a clean stop into a failure.
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    with listening() if stoppable else nullcontext():
        status = execute(sys.argv[1:])
    sys.exit(status)
