"""Which launcher a process believes in, when variables are inherited."""

import os

import pytest

from flowgc_mpi.parallel.launcher import detect_launch

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = STEP | {"SLURM_PTY_PORT": "1", "PMI_SIZE": "4", "PMI_RANK": "0"}


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ({}, None),
        (STEP, 4),
        (SHELL, None),
        (SHELL | {"OMPI_COMM_WORLD_SIZE": "2"}, 2),
        (SHELL | {"MPI_LOCALNRANKS": "2", "PMI_SIZE": "2"}, 2),
        (SHELL | {"SLURM_TASK_PID": "self"}, 4),
        (SHELL | {"SLURM_PROCID": "3"}, 4),
        (STEP | {"PMI_SIZE": "1", "PMI_RANK": "0"}, 4),
    ],
    ids=["alone", "srun", "its shell", "mpiexec in it", "hydra in it", "a step from it", "its rank 3", "inherited PMI"],
)
def test_the_size_of_the_launch(monkeypatch, variables, size):
    monkeypatch.setattr(
        os, "environ", {name: value.replace("self", str(os.getpid())) for name, value in variables.items()}
    )
    assert getattr(detect_launch(), "size", None) == size
