"""What the SLURM templates hand to the launcher. tools/slurm_check.py tries them on a real SLURM."""

import os
import subprocess

import pytest
from helpers import ROOT

SITE = {"PMIX_INSTALL_PREFIX": "/a", "PMIX_SECURITY_MODE": "native", "PMIX_MCA_gds": "hash", "PMI_NO_FORK": "1"}
OWN = {"SLURM_CPU_BIND": "verbose,cores", "PMIX_SERVER_TMPDIR": "/b", "SLURM_MEM_PER_CPU": "100"}
STEP = {"SLURM_STEP_ID": "0", "PMIX_RANK": "0", "PMI_FD": "5", "PMIX_SERVER_URI4": "c", "PMIX_SERVER_TMPDIR": "/d"}
STEP |= {"SLURM_CPU_BIND": "quiet,mask_cpu:0x1", "SLURM_CPU_BIND_TYPE": "mask_cpu:", "SLURM_CPU_BIND_LIST": "0x1"}


@pytest.fixture
def launch(tmp_path):
    script = '#!/bin/bash\n[[ $1 == --version ]] && echo "mpirun (Open MPI) 4" || { echo "$@"; env; }\n'
    for name in ("srun", "mpirun", "scontrol"):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")

    def arguments_and_variables(variables):
        job = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_SUBMIT_DIR": str(tmp_path), "SLURM_JOB_ID": "7"}
        seen = subprocess.check_output(["bash", ROOT / "jobs/cpu.sbatch"], env=job | variables, text=True).splitlines()
        return seen[0], dict(line.split("=", 1) for line in seen[1:])

    return arguments_and_variables


def test_settings_reach_the_launcher(launch):
    assert (SITE | OWN).items() <= launch(SITE | OWN)[1].items()


def test_what_the_submitting_step_left_does_not(launch):
    left = STEP | {"SLURM_MEM_PER_NODE": "1000", "SLURM_MEM_PER_CPU": "100"}
    _, seen = launch(SITE | left)
    assert SITE.items() <= seen.items() and not left.keys() & seen.keys()


@pytest.mark.parametrize(
    ("launcher", "cpus", "unbound"),
    [("mpirun", "4", True), ("mpirun", "1", False), ("mpirun --map-by numa", "4", False)],
)
def test_open_mpi_does_not_bind_a_ranks_threads_to_one_core(launch, launcher, cpus, unbound):
    arguments, _ = launch({"FLOWGC_LAUNCHER": launcher, "SLURM_CPUS_PER_TASK": cpus})
    assert ("--bind-to none" in arguments) == unbound
