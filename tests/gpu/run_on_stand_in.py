"""Run chains with --device cuda on the stand-in for CuPy. Arguments: the compiled kernels, and a JSON list of runs.

Each rank leaves a report beside each run's folder.
"""

import json
import logging
import sys
from pathlib import Path

from fake_cupy import TINY, FakeCupy, TorchDevices
from host_kernels import Library

import flowgc_mpi
from flowgc_mpi.backend import select
from flowgc_mpi.joins import reduction
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.simulation import devices
from flowgc_mpi.simulation.chain import Chains

logging.basicConfig(level=logging.WARNING)
logging.getLogger("flowgc").setLevel(logging.INFO)


cupy = sys.modules["cupy"] = FakeCupy(Library(sys.argv[1]), devices=2, **TINY)
TorchDevices.install(setattr)
select.torch_trouble = lambda device: ""
select.mpi_takes_device_memory = lambda: True
reduction.LEAST_WORK, reduction.FEWEST_ROWS = 1, 4  # so that these small joins are shared
advance, exchange, steps, device_messages = Chains.advance, Communicator.exchange, [], []


clock = [0.0]
devices.perf_counter = lambda: clock[0]


def counted_advance(chain):
    on_gpu = 1 + world().rank * chain.theory.masses[0]
    clock[0] += on_gpu if chain.lattice.backend.name == "cuda" else 3
    before = len(cupy.downloads)
    row = advance(chain)
    steps.append(cupy.downloads[before:])
    return row


def cuda_aware_exchange(comm, sends, receives):
    """What a CUDA-aware MPI does, after a check that the stream has been synchronised."""

    def memory(buffer):
        if not isinstance(buffer, cupy.ndarray):
            return buffer
        assert not cupy.busy, "device memory went to MPI while kernels were queued"
        device_messages.append(buffer.shape)
        return buffer.memory

    exchange(comm, *([(rank, memory(buffer)) for rank, buffer in messages] for messages in (sends, receives)))


Chains.advance, Communicator.exchange = counted_advance, cuda_aware_exchange
for values in json.loads(sys.argv[2]):
    flowgc_mpi.run(flowgc_mpi.Parameters(**values))
    report = {
        "devices": sorted(cupy.used),
        "steps": steps,
        "device_messages": len(device_messages),
        "calls": sorted(cupy.calls),
    }
    Path(f"{values['out']}.{world().rank}.json").write_text(json.dumps(report))
    steps.clear()
    device_messages.clear()
