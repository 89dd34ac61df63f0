"""Count what a step asks of a GPU, on the stand-in. As a script, it prints the table of docs/gpu.md."""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

from gpu.fake_cupy import FakeCupy, TorchDevices
from gpu.host_kernels import Library, compile_for_host
from helpers import chains_of
from torch.utils._python_dispatch import TorchDispatchMode

from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.backend.cuda import CudaBackend

PAPER = {"size": 128, "domain": 8, "block": 16, "beta": 8.45, "m0": 0.0}


class Counts(NamedTuple):
    launches: int
    host_reads: int
    serial_iterations: int  # in our own kernels, which run one after the other


class TorchLaunches(TorchDispatchMode):
    def __init__(self, launches):
        super().__init__()
        self.launches = launches

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view and "empty" not in str(function):
            self.launches[str(function)] += 1
        return function(*args, **kwargs or {})


class CountedBackend(CudaBackend):
    """The CUDA back end, with the CPU's results in place of those of `run_program`, for speed.

    `counter` is the library that was compiled to count. Without it, the serial iterations are left at 0.
    """

    def __init__(self, library, counter=None):
        super().__init__(FakeCupy(self._launch), 0)
        self._library, self._counter, self._known, self.iterations = Library(library), counter, {}, 0

    def _launch(self, name, grid, block, arguments, shared):
        if self._counter:
            key = (name, grid, block, *(value.tobytes() for value in arguments if value.dtype.kind == "i"))
            if key not in self._known:
                self._counter(name, grid, block, [value.copy() for value in arguments], shared)
                self._known[key] = self._counter.serial_iterations
            self.iterations += self._known[key]
        if name != "run_program":
            self._library(name, grid, block, arguments, shared)

    def evaluate(self, formula, geometry, *matrices, sites=False):
        outputs, log_det = super().evaluate(formula, geometry, *matrices, sites=sites)
        results = CpuBackend().evaluate(formula, geometry, *(m.memory for m in matrices), sites=sites)
        for ours, theirs in zip((*outputs, log_det), (*results[0], results[1]), strict=True):
            ours.memory[...] = theirs
        return outputs, log_det

    def count(self, job):
        self.xp.launches, self.xp.downloads, self.iterations = Counter(), [], 0
        with TorchLaunches(self.xp.launches):
            job()
        return Counts(self.xp.launches.total(), len(self.xp.downloads), self.iterations)

    def count_step(self, replicas=1, **values):
        return self.count(chains_of(replicas, self, thermalize=0, **values).advance)


def main():
    TorchDevices.install(setattr)
    steps = {
        "Five-level, 128²": PAPER,
        "Five-level, 32²": PAPER | {"size": 32},
        "Sweep, 128²": PAPER | {"algorithm": "sweep", "block": None},
    }
    with tempfile.TemporaryDirectory() as plain, tempfile.TemporaryDirectory() as counting:
        backend = CountedBackend(compile_for_host(Path(plain)), Library(compile_for_host(Path(counting), count=True)))
        print("| Step | Launches | Host reads | Serial iterations |\n|---|---|---|---|")
        for name, values in steps.items():
            print("| {} | {} | {} | {} |".format(name, *backend.count_step(**values)), flush=True)


if __name__ == "__main__":
    main()
