"""CuPy and Torch work on their current devices, which need not be the one that has the arrays."""

import sys

import numpy as np
import pytest
import reference
import torch
from gpu.fake_cupy import FakeCupy, TorchDevices
from gpu.host_kernels import Library

import flowgc_mpi
from flowgc_mpi.backend import select
from flowgc_mpi.backend.adapters import ArrayAdapter
from flowgc_mpi.backend.cuda import CudaBackend

LINKS = reference.random_links((6, 4), 1)


@pytest.fixture
def cupy(host_library, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", FakeCupy(Library(host_library), devices=2))
    monkeypatch.setattr(select, "torch_trouble", lambda device: "")
    return sys.modules["cupy"]


def on_gpu(cupy, number, array):
    with cupy.cuda.Device(number):
        return cupy.asarray(array)


def test_the_second_gpu_works_only_if_it_is_current_in_both_libraries(cupy):
    backend, matrices = CudaBackend(cupy, 1), on_gpu(cupy, 1, np.full((1, 1, 1), 2 + 0j))
    with pytest.raises(ValueError, match="current one is 0"):
        matrices @ matrices
    with cupy.cuda.Device(1), pytest.raises(BufferError):
        backend.lu(matrices)
    with backend.active():
        assert backend.to_host(backend.lu(matrices @ matrices)[1]) == pytest.approx(np.log(4))
    assert cupy.device == TorchDevices.current == 0


def test_a_sign_that_torch_has_not_yet_applied_is_kept(cupy):
    backend, tensor = CudaBackend(cupy, 0), torch.tensor([1 + 2j]).conj().imag
    assert tensor.is_neg() and backend.to_host(backend.from_torch(tensor)) == -2


def test_an_array_of_another_gpu_is_brought_to_that_of_the_links(cupy):
    adapter = ArrayAdapter(on_gpu(cupy, 1, LINKS))
    result = adapter.give(adapter.take("source", on_gpu(cupy, 0, LINKS)))
    assert result.device.id == 1 and cupy.device == 0
    np.testing.assert_array_equal(cupy.asnumpy(result), LINKS)


def test_a_measurement_leaves_the_callers_device_current(cupy):
    with cupy.cuda.Device(1), torch.cuda.device(1):
        found = flowgc_mpi.measure(LINKS, 0.1, device="cuda")
        assert cupy.device == TorchDevices.current == 1 and cupy.used == {0}
    assert found["log_det"] == pytest.approx(flowgc_mpi.Dirac(LINKS, 0.1).log_det)


def test_operators_on_two_gpus_can_be_used_in_turn(cupy):
    ours = flowgc_mpi.Dirac(LINKS, 0.1)
    operators = [flowgc_mpi.Dirac(on_gpu(cupy, number, LINKS), 0.1) for number in (0, 1)]
    for number in (1, 0, 1):
        links, theirs = on_gpu(cupy, number, LINKS), operators[number]
        results = [theirs.solve(links), theirs.diagonal(), flowgc_mpi.log_det(links, 0.1)]
        for result, expected in zip(results, (ours.solve(LINKS), ours.diagonal(), ours.log_det), strict=True):
            assert result.device.id == number
            np.testing.assert_allclose(cupy.asnumpy(result), expected, atol=1e-10)
        assert theirs.log_det == pytest.approx(ours.log_det) and cupy.device == TorchDevices.current == 0
