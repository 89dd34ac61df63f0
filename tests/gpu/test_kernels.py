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
from flowgc_mpi.flows.device_tree import DeviceTree
from flowgc_mpi.flows.samplers import CompiledTree
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.formulas import factorise_join
from flowgc_mpi.joins.ports import Seam


@pytest.fixture(scope="module")
def sanitized_program(host_library, tmp_path_factory):
    return compile_for_host(tmp_path_factory.mktemp("sanitized"), sanitize=True)


@pytest.fixture(
    params=["ascending", "descending", "sanitized", pytest.param("gpu", marks=pytest.mark.gpu)], scope="module"
)
def cuda(request):
    if request.param == "gpu":
        cupy, missing = find_cupy()
        require(cupy, f"a GPU: {missing}")
        yield CudaBackend(cupy, 0)
        return
    library = request.getfixturevalue("host_library")
    if request.param == "sanitized":
        with Sanitized(request.getfixturevalue("sanitized_program")) as launch:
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


def _inverted(ops, _, product):
    return (ops.invert(ops.copy(product), 3),)


def _factorised(ops, _, product):
    ops.factorise(ops.copy(product), 3)
    return ()


@pytest.mark.parametrize(("count", "n"), [(9, 1), (5, 3), (2, 11), (1, 33), (1, 64)])
def test_the_elimination_against_lapack(cuda, count, n):
    k = np.random.default_rng(n).normal(size=(count, n, n, 2)) @ [1, 1j]
    k[:, 0, : n // 2] = 0  # no elimination without an exchange of rows
    product, (signs, logs) = cuda.xp.asarray(np.eye(n) - k), np.linalg.slogdet(k)
    (inverse,), log_det = cuda.evaluate(_inverted, None, product)
    np.testing.assert_allclose(cuda.to_host(inverse), np.linalg.inv(k), atol=1e-11)
    for found in (log_det, cuda.evaluate(_factorised, None, product)[1]):
        np.testing.assert_allclose(np.exp(cuda.to_host(found) - logs), signs, atol=1e-11)


def test_a_large_product_marks_its_determinant_as_imprecise(cuda):
    product = np.zeros((2, 5, 5), complex)
    product[:, 4, 3] = 999, 1001
    log_det = cuda.to_host(cuda.evaluate(_factorised, None, cuda.xp.asarray(product))[1])
    assert np.isnan(log_det.imag).tolist() == [False, True] and np.allclose(log_det.real, 0)


def test_a_gpu_with_little_shared_memory_leaves_a_large_k_to_the_libraries():
    small = CudaBackend(FakeCupy(None, sharedMemPerBlockOptin=64 * 1024), 0)
    (inverse,), _ = small.evaluate(_inverted, None, small.xp.asarray(np.eye(64)[None] / 2 + 0j))
    np.testing.assert_allclose(small.to_host(inverse)[0], 2 * np.eye(64))


@pytest.mark.parametrize("domain", [3, 8, 12])
def test_the_tree_flow_of_each_replica(cuda, domain):
    plan, (links, noise) = TreePlan(domain, 2.0), np.random.default_rng(2).random((2, 6, 2, domain, domain))
    ours, theirs = CompiledTree(plan, 2), DeviceTree(plan, 2, cuda)
    for sampler in (ours, theirs):
        sampler.retarget(1, 5.0)
    there = cuda.xp.asarray(links), cuda.xp.asarray(noise)
    expected, found = ours.propose(links, noise) + ours.weigh(links), theirs.propose(*there) + theirs.weigh(there[0])
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(cuda.to_host(one), other, rtol=0, atol=1e-8)


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_metropolis_tests_and_their_choice(cuda, terms):
    rng, on_device = np.random.default_rng(3), cuda.xp.asarray
    new, old = ([rng.normal(size=(3, 50, 4)), *rng.normal(size=(terms - 1, 3, 50))] for _ in range(2))
    weights, thresholds = rng.normal(size=(terms, 3, 1)), rng.normal(size=(3, 50))
    tests = cuda.metropolis(on_device(weights), [*map(on_device, new)], [*map(on_device, old)], on_device(thresholds))
    differences = np.array([(a - b).reshape(3, 50, -1).sum(2) for a, b in zip(new, old, strict=True)])
    change = (weights * differences).sum(0)
    np.testing.assert_allclose(cuda.to_host(tests.differences), differences, atol=1e-12)
    np.testing.assert_allclose(cuda.to_host(tests.change), change, atol=1e-12)
    pairs = [(1j * new[0], 1j * old[0]), *zip(new, old, strict=True)]
    chosen = cuda.where_each(tests.accept, [(on_device(a), on_device(b)) for a, b in pairs])
    for found, (a, b) in zip(chosen, pairs, strict=True):
        np.testing.assert_array_equal(cuda.to_host(found).T, np.where((change >= thresholds).T, a.T, b.T))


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


def without(barrier_before):
    """The kernels' source, less the barrier before the given text."""
    source, count = re.subn(rf"__syncthreads\(\);(?=\s*{re.escape(barrier_before)})", "", kernel_source())
    assert count == 1
    return source


@pytest.mark.parametrize("text", ["}\n    reduce(largest", "const int first = invert"], ids=["program", "elimination"])
def test_a_missing_barrier_would_be_seen(backend, host_library, tmp_path, text):
    broken = compile_for_host(tmp_path, source=without(text))
    with pytest.raises(AssertionError, match="Not equal"):
        assert_blocks_match(CudaBackend(FakeCupy(Library(broken)), 0), backend, 2, (4, 4))


def test_an_access_out_of_bounds_would_be_seen(backend, host_library, tmp_path):
    broken = compile_for_host(
        tmp_path, sanitize=True, source=kernel_source().replace("member < count", "member <= count")
    )
    with Sanitized(broken) as launch, pytest.raises(AssertionError, match="heap-buffer-overflow"):
        assert_blocks_match(CudaBackend(FakeCupy(launch), 0), backend, 19, (1, 1))


def test_too_little_shared_memory_would_be_seen(backend, sanitized_program, monkeypatch):
    monkeypatch.setattr(cuda_module, "_shared_bytes", lambda n, team: 16 * n * (n + 5) + 8 * team)
    with Sanitized(sanitized_program) as launch, pytest.raises(AssertionError, match="use-after-poison"):
        assert_blocks_match(CudaBackend(FakeCupy(launch), 0), backend, 1, (4, 4))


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
    # By the disassembly, the elimination works in shared memory.
    loads = dict(re.findall(r"\| `(\w+)` \| sm_80 \|.* (\d+) \|\n", table))
    assert [name for name, count in loads.items() if int(count)] == ["run_program"]


@pytest.mark.gpu
@pytest.mark.parametrize("algorithm", ["flowgc", "sweep", "gc2", "hmc"])
def test_a_run_on_a_gpu_makes_the_chain_of_the_cpu(tmp_path, algorithm):
    require(find_cupy()[0], "a GPU")
    values = SHORT | {"size": 64, "domain": 8, "block": 16, "algorithm": algorithm, "thermalize": 0, "steps": 3}
    assert_same_chain(*(run_short(tmp_path / device, **values | {"device": device}).out for device in ("cpu", "cuda")))
