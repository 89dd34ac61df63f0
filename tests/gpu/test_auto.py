"""`--device auto` with a GPU: a new run takes the faster device. The clock is a stand-in too."""

import sys

import numpy as np
import pytest
from gpu.fake_cupy import TINY, FakeCupy
from gpu.host_kernels import Library
from helpers import SHORT, assert_same_chain, flags, run_short

from flowgc_mpi.backend import select
from flowgc_mpi.simulation import devices
from flowgc_mpi.storage.folder import RunFolder

VALUES = SHORT | {"size": 8, "thermalize": 2, "steps": 2}


@pytest.fixture
def with_gpu(host_library, monkeypatch):
    """Install a GPU whose launches put the clock forward or back. Each reading of the clock takes a second."""

    def install(seconds_a_launch):
        cupy, readings = FakeCupy(Library(host_library), **TINY), []

        def clock():
            readings.append(None)
            return len(readings) + seconds_a_launch * cupy.launches.total()

        monkeypatch.setitem(sys.modules, "cupy", cupy)
        monkeypatch.setattr(select, "torch_trouble", lambda device: "")
        monkeypatch.setattr(devices, "perf_counter", clock)
        return readings

    return install


@pytest.mark.parametrize(("seconds_a_launch", "device", "name"), [(1e-4, "cpu", "CPU"), (-1e-4, "cuda", "GPU")])
def test_the_faster_device_is_taken_once_and_makes_its_own_chain(
    flowgc, with_gpu, tmp_path, seconds_a_launch, device, name
):
    def run(folder, **changes):
        return flowgc("run", *flags(VALUES | {"device": "auto"} | changes), "--out", tmp_path / folder).err

    with_gpu(seconds_a_launch)
    first = run("auto", steps=1)
    assert f"1 s on the CPU, so the run takes the {name}" in first and f"device: {device}" in first
    readings = with_gpu(-seconds_a_launch)
    assert f"device: {device}" in run("auto") and f"device: {device}" in run("named", device=device)
    assert not readings
    auto, named = (RunFolder(tmp_path / folder).read_history().steps for folder in ("auto", "named"))
    for column in ("plaquette", "log_det", "delta_level1"):
        np.testing.assert_array_equal(auto[column], named[column])


@pytest.mark.parametrize("algorithm", ["none", "flowgc"])
def test_the_timing_calls_no_update_of_the_user(with_gpu, tmp_path, algorithm):
    calls = []

    def update(links, random):
        calls.append(None)
        return links + 0.1 * random.normal(size=links.shape), 0.0

    values = VALUES | {"algorithm": algorithm, "update": [update]}
    plain, expected = run_short(tmp_path / "cpu", **values | {"device": "cpu"}), len(calls)
    readings = with_gpu(1e-4)
    assert_same_chain(plain.out, run_short(tmp_path / "auto", **values | {"device": "auto"}).out)
    assert readings and len(calls) == 2 * expected


def test_a_stored_run_that_was_never_timed_says_why_it_takes_the_gpu(flowgc, with_gpu, tmp_path):
    flowgc("run", *flags(VALUES | {"device": "cpu", "steps": 1}), "--out", tmp_path)
    readings = with_gpu(1e-4)
    log = flowgc("run", *flags(VALUES | {"device": "auto"}), "--out", tmp_path).err
    assert "takes the GPU without a timing" in log and "device: cuda" in log and not readings
