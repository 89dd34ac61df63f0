"""What the launcher's environment says about this process. Reading it does not start MPI.

Variables are inherited, so those of an outer launcher can be there too: mpirun inside a SLURM job passes on those of
srun, and a job that is submitted from an interactive srun keeps those of that shell.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# The innermost launcher comes first. Each has a variable that only it sets, and those of the size and the rank.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("Hydra's mpiexec", "MPI_LOCALNRANKS", "PMI_SIZE", "PMI_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
)
# These launchers name the rank, and leave the size to MPI.
_RANK_ONLY = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID", "ALPS_APP_PE")


@dataclass(frozen=True)
class Launch:
    launcher: str
    size: int | None
    rank: int


def _number(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else None


def _in_a_shell_of_slurm() -> bool:
    """Whether this was typed into the shell of `srun --pty`, or stands in a batch script, and so runs once."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _number("SLURM_PROCID"):
        return False
    interactive = "SLURM_PTY_PORT" in os.environ
    task = _number("SLURM_TASK_PID")
    with suppress(OSError):
        if task is not None:
            if b"/slurm_script" in Path(f"/proc/{task}/cmdline").read_bytes():
                return True
            on_terminal = str(Path(f"/proc/{task}/fd/0").readlink()).startswith("/dev/pts/")
            return interactive and on_terminal and task != os.getpid()
    return interactive


def detect_launch() -> Launch | None:
    """The launcher that started this process, or None for a plain command."""
    for launcher, mark, size, rank in _LAUNCHERS:
        if mark in os.environ and _number(size):
            return Launch(launcher, _number(size), _number(rank) or 0)
    if _in_a_shell_of_slurm():
        return None
    # srun sets its own variables anew for each step, so they count for more than those of PMI.
    if _number("SLURM_STEP_NUM_TASKS"):
        return Launch("srun", _number("SLURM_STEP_NUM_TASKS"), _number("SLURM_PROCID") or 0)
    if _number("PMI_SIZE"):
        return Launch("a PMI launcher", _number("PMI_SIZE"), _number("PMI_RANK") or 0)
    ranks = [rank for rank in map(_number, _RANK_ONLY) if rank is not None]
    return Launch("a process manager", None, ranks[0]) if ranks else None


def is_first_process() -> bool:
    """Whether this is the one process of the job that prints."""
    launch = detect_launch()
    return launch is None or launch.rank == 0
