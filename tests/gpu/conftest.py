import shutil

import pytest
from helpers import require

from gpu.host_kernels import compile_for_host


@pytest.fixture(scope="session")
def host_library(tmp_path_factory):
    require(shutil.which("g++"), "g++")
    return compile_for_host(tmp_path_factory.mktemp("kernels"))
