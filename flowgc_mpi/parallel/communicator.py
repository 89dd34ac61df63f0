"""The ranks of a job. Every method is collective unless it says otherwise."""

from __future__ import annotations

import ctypes
import os
import socket
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flowgc_mpi.errors import FlowgcError, InputError
from flowgc_mpi.parallel.launcher import detect_launch

T = TypeVar("T")


class Kept(NamedTuple):
    value: Any
    release: Callable[[], None]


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

    @cached_property
    def _unbounded(self) -> Any:
        """A communicator of these ranks for objects that hold fields. Before MPI 4, a plain message ends at 2 GiB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.mpi)

    def cache(self) -> dict[Any, Kept]:
        """What is made once for the mpi4py communicator, and released when that is freed. Not collective."""
        if self.mpi.Get_attr(_attribute_key()) is None:
            self.mpi.Set_attr(_attribute_key(), {})
        return self.mpi.Get_attr(_attribute_key())

    def duplicate(self) -> Communicator:
        """A communicator of these ranks, whose messages cannot match the caller's own."""
        if self.size == 1:
            return self
        made = self.cache()
        if "duplicate" not in made:
            twin = self.mpi.Dup()
            made["duplicate"] = Kept(twin, twin.Free)
            Communicator(twin).cache()["duplicate"] = Kept(twin, lambda: None)
        return Communicator(made["duplicate"].value)

    def split(self, groups: int) -> tuple[int, Communicator]:
        """The number of this rank's group, and its ranks. Groups are consecutive, and as equal as can be."""
        number = self.rank * groups // self.size
        if groups == 1 or groups == self.size:
            return number, self if groups == 1 else Communicator()
        made = self.cache()
        if groups not in made:
            group = self.mpi.Split(number)
            made[groups] = Kept(group, group.Free)
        return number, Communicator(made[groups].value)

    def require_alike(self, call: str, arguments: Mapping[str, Any]) -> None:
        """Refuse a collective call whose arguments, which must be plain values, are not the same on all ranks."""
        (first_call, first), *others = self.allgather((call, dict(arguments)))
        for rank, (other_call, other) in enumerate(others, 1):
            names = [name for name in first if repr(first[name]) != repr(other.get(name))]
            if other_call != first_call:
                difference = f"rank 0 calls {first_call} and rank {rank} calls {other_call}"
            elif names:
                values = (f"{name} is {first[name]} on rank 0 and {other[name]} on rank {rank}" for name in names[:3])
                difference = "; ".join(values)
            else:
                continue
            raise InputError(
                f"all ranks must call {call} with the same arguments, but {difference}. "
                "For separate work on each rank, pass comm=MPI.COMM_SELF, or a communicator from Split."
            )

    def broadcast(self, value: T) -> T:
        return value if self.size == 1 else self.mpi.bcast(value)

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self.mpi.allgather(value)

    def first_of(self, text: str) -> str:
        """The text of the first rank that has one."""
        return next(filter(None, self.allgather(text)), "")

    def gather(self, value: T) -> list[T]:
        """The values of all ranks on rank 0, and none elsewhere."""
        return [value] if self.size == 1 else self.mpi.gather(value) or []

    def scatter(self, values: list[T]) -> T:
        """Rank 0 has one value for each rank."""
        return values[0] if self.size == 1 else self._unbounded.scatter(values if self.is_root else None)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The elementwise sum of a host array over the ranks."""
        if self.size == 1:
            return values
        total = np.empty(values.shape, values.dtype)
        self.mpi.Allreduce(np.ascontiguousarray(values), total)
        return total

    def send(self, value: object, rank: int) -> None:
        """Send an object to one rank. Not collective."""
        self._unbounded.send(value, rank)

    def receive(self, rank: int) -> Any:
        """Receive what one rank sent with `send`. Not collective."""
        return self._unbounded.recv(source=rank)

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


@cache
def _attribute_key() -> int:
    from mpi4py import MPI

    def release(_comm: Any, _key: int, made: dict[Any, Kept]) -> None:
        for kept in () if MPI.Is_finalized() else made.values():
            kept.release()

    return MPI.Comm.Create_keyval(delete_fn=release)


def _outcome(action: Callable[[], Any]) -> tuple[Any, FlowgcError | None]:
    try:
        return action(), None
    except FlowgcError as error:
        return None, error


def mpi_library() -> str:
    """The name and version of the MPI library that mpi4py loads. Not collective."""
    from mpi4py import MPI

    return " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def mpi_takes_device_memory() -> bool:
    """Whether the MPI library says that it is CUDA-aware. Not collective."""
    from mpi4py import MPI

    library = ctypes.CDLL(MPI.__file__)
    if hasattr(library, "MPIX_Query_cuda_support") and library.MPIX_Query_cuda_support():
        return True
    # Cray's MPICH, MVAPICH and Intel MPI are switched on by a variable, and may have no such function.
    switches = ("MPICH_GPU_SUPPORT_ENABLED", "MV2_USE_CUDA", "MVP_ENABLE_GPU", "I_MPI_OFFLOAD")
    return MPI.get_vendor()[0] != "Open MPI" and any(os.environ.get(name, "0") != "0" for name in switches)


def world(mpi: Any = None) -> Communicator:
    """The ranks of the given mpi4py communicator, or else all the processes that were launched together. Collective.

    A process that was started alone does not load MPI.
    """
    if mpi is not None:
        return Communicator(mpi).duplicate()
    launch = detect_launch()
    started = "mpi4py.MPI" in sys.modules and sys.modules["mpi4py.MPI"].Is_initialized()
    if (launch is None or launch.size == 1) and not started:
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
    return comm.duplicate()
