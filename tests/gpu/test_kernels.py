"""The kernels against the CPU back end: on the host, under AddressSanitizer, and on a GPU where there is one."""

import importlib.util
import re
import subprocess
import sys

import numpy as np
import pytest
import reference
from gpu.fake_cupy import FakeCupy
from gpu.host_kernels import Library, Sanitized, compile_for_host
from helpers import ROOT, SHORT, assert_same_chain, lattice_of, require, run_short, wilson

from flowgc_mpi import Dirac, log_det
from flowgc_mpi.backend import cuda as cuda_module
from flowgc_mpi.backend import select
from flowgc_mpi.backend.cuda import KERNELS, CudaBackend, kernel_source
from flowgc_mpi.backend.select import find_cupy
from flowgc_mpi.cli import device_check
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.even_odd import EVEN, EvenOddOperator
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.formulas import factorise_join
from flowgc_mpi.joins.ports import Seam


@pytest.fixture(
    params=["ascending", "descending", "sanitized", pytest.param("gpu", marks=pytest.mark.gpu)], scope="module"
)
def cuda(request, tmp_path_factory):
    if request.param == "gpu":
        cupy, missing = find_cupy()
        require(cupy, f"a GPU: {missing}")
        yield CudaBackend(cupy, 0)
        return
    library = request.getfixturevalue("host_library")
    if request.param == "sanitized":
        with Sanitized(compile_for_host(tmp_path_factory.mktemp("sanitized"), sanitize=True)) as launch:
            yield CudaBackend(FakeCupy(launch), 0)
    else:
        yield CudaBackend(FakeCupy(Library(library, request.param == "descending")), 0)


def assert_blocks_match(cuda, backend, count, extents):
    links = np.random.default_rng(1).uniform(-np.pi, np.pi, (count, 2, *extents))
    sites = wilson(-0.1).reflecting
    ours, theirs = block_pieces(backend, links, sites), block_pieces(cuda, cuda.xp.asarray(links), sites)
    assert ours.ports == theirs.ports
    np.testing.assert_allclose(np.tril(cuda.to_host(theirs.matrix)), np.tril(ours.matrix), rtol=0, atol=1e-12)
    np.testing.assert_allclose(np.exp(cuda.to_host(theirs.log_det) - ours.log_det), 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("count", "extents"), [(5, (1, 1)), (19, (2, 1)), (3, (3, 5)), (1, (16, 16))])
def test_block_matrices(cuda, backend, count, extents):
    assert_blocks_match(cuda, backend, count, extents)


@pytest.mark.parametrize("size", [(4, 4), (6, 70)])
def test_the_wilson_operator(cuda, backend, size):
    links, psi = reference.random_links(size, 1), reference.random_links(size, 2) + 1j * reference.random_links(size, 3)
    results = []
    for where in (backend, cuda):
        operator = EvenOddOperator(lattice_of(size, backend=where), where.xp.asarray(links), -0.1)
        results.append(where.to_host(operator.schur(operator.half(where.xp.asarray(psi), EVEN))))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-12)


def test_a_join_that_needs_pivoting(cuda, backend):
    rng, rows = np.random.default_rng(0), np.arange(14)
    a, b = rng.normal(size=(2, 3, 14, 14, 2)) @ [1, 1j]
    a, b = (matrix + matrix.conj().swapaxes(1, 2) for matrix in (a, b))
    seam = Seam(rows[5:], rows[8::-1], rows[:5], rows[9:])
    (ours, *_), our_log_det = backend.evaluate(factorise_join, seam, a, b)
    (theirs, *_), their_log_det = cuda.evaluate(factorise_join, seam, cuda.xp.asarray(a), cuda.xp.asarray(b))
    np.testing.assert_allclose(np.tril(cuda.to_host(theirs)), np.tril(ours), atol=1e-9)
    np.testing.assert_allclose(np.exp(cuda.to_host(their_log_det) - our_log_det), 1, atol=1e-9)


@pytest.mark.parametrize("largest_fused", [64, 2], ids=["kernels", "libraries"])
def test_the_operator_takes_and_gives_device_arrays(host_library, monkeypatch, largest_fused):
    cupy = FakeCupy(Library(host_library))
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setattr(select, "torch_trouble", lambda device: "")
    monkeypatch.setattr(cuda_module, "_LARGEST_FUSED", largest_fused)
    links = reference.random_links((9, 6), 1)
    ours, theirs = Dirac(links, -0.45), Dirac(cupy.asarray(links), -0.45)
    assert theirs.log_det == pytest.approx(ours.log_det, abs=1e-10) and cupy.launches["run_program"]
    np.testing.assert_allclose(cupy.asnumpy(theirs.solve(cupy.asarray(links))), ours.solve(links), atol=1e-10)
    np.testing.assert_allclose(cupy.asnumpy(theirs.diagonal()), ours.diagonal(), atol=1e-10)
    np.testing.assert_allclose(cupy.asnumpy(log_det(cupy.asarray(links[None]), -0.45)), ours.log_det, atol=1e-10)


def test_a_determinant_that_is_not_finite_is_an_error(cuda):
    with pytest.raises(NumericalError):
        log_dets(lattice_of((4, 4), backend=cuda), cuda.xp.asarray(np.full((2, 4, 4), np.nan)), wilson(0.1))


def test_a_missing_barrier_would_be_seen(backend, host_library, tmp_path):
    broken = compile_for_host(
        tmp_path, source=kernel_source().replace("        __syncthreads();\n    }\n    if (active", "}if (active")
    )
    with pytest.raises(AssertionError, match="Not equal"):
        assert_blocks_match(CudaBackend(FakeCupy(Library(broken)), 0), backend, 2, (4, 4))


def test_an_access_out_of_bounds_would_be_seen(backend, host_library, tmp_path):
    broken = compile_for_host(
        tmp_path, sanitize=True, source=kernel_source().replace("member < count", "member <= count")
    )
    with Sanitized(broken) as launch, pytest.raises(AssertionError, match="heap-buffer-overflow"):
        assert_blocks_match(CudaBackend(FakeCupy(launch), 0), backend, 19, (1, 1))


def test_the_doctors_check_passes(host_library):
    assert (
        max(device_check.deviations(CudaBackend(FakeCupy(Library(host_library)), 0), size=8, block=4).values())
        < device_check.TOLERANCE
    )


def test_every_kernel_compiles_with_nvrtc_and_is_in_the_manual():
    require(importlib.util.find_spec("cupy"), "the nvrtc extra")
    table = subprocess.run(
        [sys.executable, ROOT / "tools/kernel_report.py"], capture_output=True, text=True, check=True
    ).stdout
    rows = re.findall(r"\| `(\w+)` \| (sm_\d+) \| \d+ \| (\d+) \|", table)
    assert sorted(rows) == sorted((name, chip, "0") for name in KERNELS for chip in ("sm_80", "sm_90"))
    assert all(f"| `{name}` | {chip} |" in (ROOT / "docs/gpu.md").read_text() for name, chip, _ in rows)


@pytest.mark.gpu
@pytest.mark.parametrize("algorithm", ["flowgc", "sweep", "gc2", "hmc"])
def test_a_run_on_a_gpu_makes_the_chain_of_the_cpu(tmp_path, algorithm):
    require(find_cupy()[0], "a GPU")
    values = SHORT | {"size": 64, "domain": 8, "block": 16, "algorithm": algorithm, "thermalize": 0, "steps": 3}
    assert_same_chain(*(run_short(tmp_path / device, **values | {"device": device}).out for device in ("cpu", "cuda")))
