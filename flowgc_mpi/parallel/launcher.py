"""What the launcher's environment says about this process. Reading it does not start MPI."""

from __future__ import annotations

import os
from dataclasses import dataclass

# The innermost launcher comes first: mpirun inside a SLURM job passes on the variables of srun.
_VARIABLES = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher", "PMI_SIZE", "PMI_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# These launchers name the rank, and leave the size to MPI.
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")


@dataclass(frozen=True)
class Launch:
    launcher: str
    size: int | None
    rank: int


def detect_launch() -> Launch | None:
    """The launcher that started this process, or None for a plain command."""
    for launcher, size, rank in _VARIABLES:
        if os.environ.get(size, "").isdigit():
            return Launch(launcher, int(os.environ[size]), int(os.environ.get(rank, "0")))
    for rank in _RANK_ONLY:
        if os.environ.get(rank, "").isdigit():
            return Launch("a process manager", None, int(os.environ[rank]))
    return None


def is_first_process() -> bool:
    """Whether this is the one process of the job that prints."""
    launch = detect_launch()
    return launch is None or launch.rank == 0
