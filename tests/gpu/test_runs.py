"""Whole runs on two and on four ranks through the CUDA code path, on the stand-in for CuPy."""

import importlib.util
import inspect
import json
import operator
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gpu.fake_cupy import FakeCupy
from helpers import SHORT, assert_refused, assert_same_chain, flags, launch, require, run_short

from flowgc_mpi import InputError
from flowgc_mpi.backend import select
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.training import train as training

BASE = SHORT | {"size": 16, "thermalize": 2, "steps": 4, "save_every": 2}
RUNS = {
    "flowgc": BASE | {"size": (64, 32), "domain": 8, "block": 16, "thermalize": 1, "steps": 2, "n2": 2},
    "aware": BASE | {"cuda_aware_mpi": True, "hmc_every": 4, "md_steps": 1, "m0": 2.0},
    "sweep": BASE | {"algorithm": "sweep", "tiles": (2, 1), "margin": 4, "start": "cold"},
    "gc2": BASE | {"size": 8, "algorithm": "gc2", "windings": 1, "measure_every": 4, "sources": 1, "start": "hot"},
    "replicas": BASE
    | {"size": 8, "algorithm": "sweep", "replicas": 4, "instantons": 1, "m0": (0.1, 0.2), "flavours": (1, 1)},
    "staggered": BASE
    | {"size": (12, 6), "fermions": "staggered", "domain": 3, "block": 3, "measure_every": 4, "sources": 1},
    "twisted": BASE
    | {
        "size": 8,
        "algorithm": "sweep",
        "fermions": "twisted",
        "mu": 0.1,
        "measure_every": 4,
        "sources": 1,
        "overlap_index": True,
    },
    "short": BASE | {"size": (2, 8), "algorithm": "sweep", "domain": (2, 4)},
    "squares": BASE | {"size": (24, 16), "determinant": "squares", "square": 7, "thermalize": 0, "steps": 1, "m0": 9.0},
    "moved": BASE,
}
ON_FOUR = BASE | {"cuda_aware_mpi": True, "steps": 2, "measure_every": 2, "sources": 1, "momenta": 1}


def run_on_stand_in(host_library, plan, ranks, device="cuda"):
    program = [Path(__file__).with_name("run_on_stand_in.py")]
    result = launch(
        host_library, json.dumps([{**values, "device": device} for values in plan]), ranks=ranks, program=program
    )
    assert result.status == 0 and "device: cuda" in result.err, result.err
    return result.err


@pytest.fixture(scope="module")
def runs(host_library, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    run_short(folder / "moved", **BASE | {"steps": 1})
    run_on_stand_in(host_library, [values | {"out": str(folder / name)} for name, values in RUNS.items()], 2)
    return folder


def report(runs, name, rank=0):
    return json.loads((runs / f"{name}.{rank}.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_the_history_is_that_of_the_cpu_which_can_continue_it(runs, tmp_path, name):
    longer = RUNS[name] | {"steps": RUNS[name]["steps"] + 1}
    assert report(runs, name)["steps"]
    outs = (
        run_short(out, **longer).out / ("replica0003" if name == "replicas" else "") for out in (runs / name, tmp_path)
    )
    assert_same_chain(*outs)


@pytest.mark.slow
def test_four_ranks_share_their_joins(host_library, tmp_path):
    run_on_stand_in(host_library, [ON_FOUR | {"out": str(tmp_path / "four")}], 4)
    assert_same_chain(tmp_path / "four", run_short(tmp_path / "one", **ON_FOUR).out)


def test_the_ranks_agree_on_the_device_by_the_slowest(host_library, tmp_path):
    """In the script, a step takes 3 s on any CPU, and 1 s on the GPU, except for 1 + m0 on that of rank 1."""
    short = BASE | {"size": 8, "thermalize": 0, "steps": 1, "algorithm": "sweep", "replicas": 2}
    plan = [short | {"m0": m0, "out": str(tmp_path / str(m0))} for m0 in (1.0, 4.0)]
    messages = run_on_stand_in(host_library, plan, 2, "auto")
    assert re.findall(r"takes (\d) s on the GPU and 3 s on the CPU, so the run takes the (...)", messages) == [
        ("2", "GPU"),
        ("5", "CPU"),
    ]
    for rank in (0, 1):
        assert report(tmp_path, "1.0", rank)["steps"][-1] and not report(tmp_path, "4.0", rank)["steps"][-1]


def test_each_rank_takes_its_own_gpu(runs):
    assert [report(runs, "flowgc", rank)["devices"] for rank in (0, 1)] == [[0], [1]]


def test_only_halos_reduced_matrices_and_decisions_reach_the_host(runs):
    # Half of the patch's matrix and of the other's, half of K, the neighbours' blocks, and the shift there and back.
    allowed = 16 * (64**2 + 32 * 64 + 2 * 32**2 + 48**2) + 2 * 8 * 2 * 32 * 32 + 4096
    for rank in (0, 1):
        assert report(runs, "flowgc", rank)["device_messages"] == 0
        assert all(len(sizes) <= 32 and sum(sizes) <= allowed for sizes in report(runs, "flowgc", rank)["steps"])


def test_cuda_aware_mpi_brings_only_numbers_to_the_host(runs):
    found = report(runs, "aware")
    assert found["device_messages"] > 0 and max(max(sizes) for sizes in found["steps"]) <= 8 * 16


def signature_of(function):
    """Compiled functions state theirs in the first line of the docstring, with C types before the names."""
    try:
        return inspect.signature(function)
    except ValueError:
        listed = function.__doc__.partition("(")[2].partition(")")[0]
        parameters = []
        for item in filter(None, listed.split(", ")):
            declared, equals, _ = item.partition("=")
            parameters.append(declared.partition(":")[0].split()[-1] + "=None" * bool(equals))
        return inspect.signature(eval(f"lambda {', '.join(parameters)}: None"))


def test_each_call_fits_the_signature_in_the_real_cupy(runs):
    require(importlib.util.find_spec("cupy"), "the nvrtc extra")
    import cupy

    calls = report(runs, "moved")["calls"]
    assert {"einsum", "ndarray.take", "from_dlpack", "RawKernel.__call__"} <= {name for name, _, _ in calls}
    for name, count, keywords in calls:
        real = operator.attrgetter(name)(cupy)
        if isinstance(real, cupy.ufunc):
            assert count == real.nin and not keywords, name
        elif callable(real) and not name.startswith("ndarray.__"):  # an operator has only to exist
            signature_of(real).bind(*[None] * count, **dict.fromkeys(keywords))


def test_the_stand_in_is_as_strict_as_cupy():
    array = FakeCupy(None).zeros(3)
    for mistake in (np.asarray, np.cos, lambda a: a + np.ones(3), lambda a: np.ones(3) * a, lambda a: float(a.sum())):
        with pytest.raises(TypeError):
            mistake(array)


@pytest.mark.parametrize(("cupy", "words"), [(None, "CuPy is not installed"), (FakeCupy(None, devices=0), "no GPU")])
def test_cuda_says_what_is_missing_and_auto_takes_the_cpu(flowgc, tmp_path, monkeypatch, cupy, words):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    assert_refused(flowgc("run", *flags(SHORT | {"device": "cuda"}), "--out", tmp_path / "run"), words)
    assert not (tmp_path / "run").exists()
    assert "device: cpu" in flowgc("run", *flags(SHORT | {"device": "auto"}), "--out", tmp_path / "run").err


def failing(name):
    def fail(*_, **__):
        raise RuntimeError(f"{name} is missing")

    return fail


@pytest.mark.parametrize("broken", ["NVRTC", "Torch"])
def test_a_gpu_that_cannot_run_a_kernel_is_passed_over_with_the_reason(flowgc, tmp_path, monkeypatch, broken):
    monkeypatch.setitem(sys.modules, "cupy", FakeCupy(failing("NVRTC")))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)  # as with a driver that is too old
    if broken == "NVRTC":
        monkeypatch.setattr(select, "torch_trouble", lambda device: "")
    else:
        ones = torch.ones
        monkeypatch.setattr(
            torch, "ones", lambda *shape, **where: (failing("a driver") if "device" in where else ones)(*shape, **where)
        )
    words = "NVRTC is missing" if broken == "NVRTC" else "Torch cannot run a kernel"
    result = flowgc("run", *flags(SHORT | {"device": "auto"}), "--out", tmp_path / "run")
    assert result.status == 0 and "device: cpu" in result.err and words in result.err
    assert_refused(flowgc("run", *flags(SHORT | {"device": "cuda"}), "--out", tmp_path / "run"), words)
    if broken == "Torch":
        assert training._device("auto", Communicator()) == "cpu"


def test_an_mpi_that_is_not_cuda_aware_is_refused(monkeypatch):
    two = SimpleNamespace(size=2, allgather=lambda value: [value, False])
    monkeypatch.setattr(select, "cuda_backend", lambda *_: ("a back end", ""))
    monkeypatch.setattr(select, "mpi_takes_device_memory", lambda: True)
    monkeypatch.setattr(select, "mpi_library", lambda: "some MPI")
    with pytest.raises(InputError, match="some MPI does not report"):
        select.select_backend("cuda", two, cuda_aware_mpi=True)
