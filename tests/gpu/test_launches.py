"""Launches and host reads of a step, counted on the stand-in. The CPU's kernels stand in for ours, for speed."""

from collections import Counter

import pytest
from gpu.fake_cupy import FakeCupy
from helpers import chains_of
from torch.utils._python_dispatch import TorchDispatchMode

from flowgc_mpi import TreeFlow
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.backend.cuda import CudaBackend


class TorchLaunches(TorchDispatchMode):
    def __init__(self, launches):
        super().__init__()
        self.launches = launches

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not function.is_view and "empty" not in str(function):
            self.launches[str(function)] += 1
        return function(*args, **kwargs or {})


class CountedBackend(CudaBackend):
    """It does all that the CUDA back end does around a program's launch, and then takes the CPU's results."""

    def evaluate(self, formula, geometry, *matrices, sites=False):
        before = self.xp.launches["run_program"]
        results = super().evaluate(formula, geometry, *matrices, sites=sites)
        if self.xp.launches["run_program"] == before:
            return results
        outputs, log_det = CpuBackend().evaluate(formula, geometry, *(m.memory for m in matrices), sites=sites)
        return list(map(self.xp.ndarray, outputs)), self.xp.ndarray(log_det)


@pytest.fixture
def count(monkeypatch):
    def launches_and_reads(replicas, **values):
        cupy = FakeCupy(lambda *_: None)
        chains = chains_of(replicas, CountedBackend(cupy, 0), thermalize=0, **values)
        with monkeypatch.context() as patch:
            patch.setattr(TreeFlow, "_kernel_tables", lambda *_: None)  # which serve the CPU alone
            cupy.launches, cupy.downloads = Counter(), []
            with TorchLaunches(cupy.launches):
                chains.advance()
        return cupy.launches.total(), len(cupy.downloads)

    return launches_and_reads


def test_a_five_level_step_at_the_papers_size(count):
    launches, reads = count(1, size=128, domain=8, block=16, beta=8.45, m0=0.0)
    print(f"{launches} launches and {reads} host reads")
    assert launches < 1000


@pytest.mark.parametrize("values", [{"instantons": 1}, {"algorithm": "sweep"}], ids=str)
def test_more_replicas_bring_no_more(count, values):
    """One replica needs no selection among replicas, and scans in one direction, where a batch has both."""
    one, few, many = (count(replicas, size=16, **values) for replicas in (1, 16, 64))
    print(one, few, many)
    assert many == few and many[0] < 2.2 * one[0]
