import shutil

import pytest
from gpu.fake_cupy import TorchDevices
from gpu.host_kernels import compile_for_host
from helpers import require


@pytest.fixture(autouse=True)
def torch_devices(request, monkeypatch):
    if not request.node.get_closest_marker("gpu"):
        TorchDevices.install(monkeypatch.setattr)


@pytest.fixture(scope="session")
def host_library(tmp_path_factory):
    require(shutil.which("g++"), "g++")
    return compile_for_host(tmp_path_factory.mktemp("kernels"))
