"""The ranks of a job. Every method is collective unless it says otherwise."""

from __future__ import annotations

import socket
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.parallel.launcher import detect_launch

T = TypeVar("T")


class Communicator:
    """An mpi4py communicator, or a single process that needs no MPI library (`mpi` is None)."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @cached_property
    def hosts(self) -> list[str]:
        """The host of each rank. Collective on first use."""
        return self.allgather(socket.gethostname())

    @property
    def node_ranks(self) -> list[int]:
        """The ranks that share this rank's host. Collective on first use."""
        return [rank for rank, host in enumerate(self.hosts) if host == self.hosts[self.rank]]

    def broadcast(self, value: T) -> T:
        return value if self.size == 1 else self.mpi.bcast(value)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The elementwise sum of a host array over the ranks."""
        if self.size == 1:
            return values
        total = np.empty(values.shape, values.dtype)
        self.mpi.Allreduce(np.ascontiguousarray(values), total)
        return total

    def send(self, value: object, rank: int) -> None:
        """Send a small object to one rank. Not collective."""
        self.mpi.send(value, rank)

    def receive(self, rank: int) -> Any:
        """Receive what one rank sent with `send`. Not collective."""
        return self.mpi.recv(source=rank)

    def trade(self, rank: int, value: T) -> T:
        """Swap small objects with one rank. Not collective."""
        return self.mpi.sendrecv(value, rank, source=rank)

    def exchange(self, sends: Sequence[tuple[int, Any]], receives: Sequence[tuple[int, Any]]) -> None:
        """Send and fill contiguous buffers, given as (rank, buffer). Only the ranks that are named take part.

        Messages between two ranks are matched in the order in which they are listed.
        """
        requests = [self.mpi.Irecv(buffer, rank) for rank, buffer in receives]
        requests += [self.mpi.Isend(buffer, rank) for rank, buffer in sends]
        for request in requests:
            request.Wait()

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0 and give every rank its result, or raise its `FlowgcError` on every rank."""
        if self.size == 1:
            return action()
        outcome: tuple[Any, FlowgcError | None] = _outcome(action) if self.is_root else (None, None)
        result, error = self.broadcast(outcome)
        if error is not None:
            raise error
        return result

    def on_all(self, action: Callable[[], T]) -> T:
        """Run a local `action` on every rank. If it raises a `FlowgcError` on any of them, all raise it."""
        result, error = _outcome(action)
        for shared in self.allgather(error):
            if shared is not None:
                raise shared
        return result

    @contextmanager
    def abort_on_failure(self) -> Iterator[None]:
        """End the whole job on an exception that the other ranks may know nothing of, since they would wait forever."""
        try:
            yield
        except FlowgcError:
            raise
        except BaseException as error:
            if self.size > 1:
                report = f"{traceback.format_exc()}flowgc: rank {self.rank} failed, so the job ends: {error!r}\n"
                sys.stderr.write(report)
                sys.stderr.flush()
                self.mpi.Abort(1)
            raise


def _outcome(action: Callable[[], Any]) -> tuple[Any, FlowgcError | None]:
    try:
        return action(), None
    except FlowgcError as error:
        return None, error


def mpi_library() -> str:
    """The name and version of the MPI library that mpi4py loads. Not collective."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def world(mpi: Any = None) -> Communicator:
    """The given mpi4py communicator, or else all the processes that were launched together.

    A process that was started alone does not load MPI.
    """
    if mpi is not None:
        return Communicator(mpi)
    launch = detect_launch()
    if (launch is None or launch.size == 1) and "mpi4py.MPI" not in sys.modules:
        return Communicator()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py cannot load an MPI library ({str(error).splitlines()[0]}). "
            "Load the MPI module, or install the openmpi extra."
        ) from None
    comm = Communicator(MPI.COMM_WORLD)
    if launch is not None and launch.size not in (None, comm.size):
        raise InputError(
            f"{launch.launcher} started {launch.size} processes, but MPI sees a world of size {comm.size}: the "
            f"launcher does not match the library, {mpi_library()}. Use that library's own mpiexec, or srun --mpi=pmix."
        )
    return comm
