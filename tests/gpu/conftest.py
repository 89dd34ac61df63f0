import shutil

import pytest
from gpu.host_kernels import compile_for_host
from helpers import require


@pytest.fixture(scope="session")
def host_library(tmp_path_factory):
    require(shutil.which("g++"), "g++")
    return compile_for_host(tmp_path_factory.mktemp("kernels"))
