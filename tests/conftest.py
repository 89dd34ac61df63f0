import gc
import os

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

import pytest
from helpers import Command
from hypothesis import settings

from flowgc_mpi.backend.cpu import CpuBackend

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()  # or each collection of garbage would walk all of Torch's objects
        gc.enable()


@pytest.fixture(scope="session")
def backend():
    return CpuBackend()


@pytest.fixture
def flowgc(capsys):
    """Run a command in this process."""
    from flowgc_mpi.cli.main import execute

    def run(*arguments):
        capsys.readouterr()
        return Command(execute([str(argument) for argument in arguments]), *capsys.readouterr())

    return run
