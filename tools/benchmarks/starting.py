"""What a user waits for before the first step: whole commands, each in a process of its own."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tabulation import table

ROOT = Path(__file__).parent.parent.parent
_FLOWGC = (sys.executable, "-m", "flowgc_mpi")
# A process inherits the peak memory of the one that starts it, so a small one stands in between.
_METER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak: float


def _cost(*command: str | Path, status: int = 0, folder: Path = ROOT, env: dict[str, str] | None = None) -> Cost:
    started = time.perf_counter()
    meter = [sys.executable, "-S", "-c", _METER, *command]
    ended, cpu_seconds, peak = subprocess.check_output(meter, cwd=folder, env=env).split()
    if int(ended) != status:
        raise SystemExit(f"{' '.join(map(str, command))} ended with status {int(ended)}")
    return Cost(time.perf_counter() - started, float(cpu_seconds), float(peak))


def _round(device: str) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory() as out:
        run = ["run", "--size=32", "--beta=3", "--m0=0.1", "--thermalize=0", "--steps=1", f"--device={device}"]
        return {
            "Importing the libraries": _cost(sys.executable, "-c", "import numba, h5py, scipy.linalg, mpi4py.MPI"),
            "A run of one step on 32²": _cost(*_FLOWGC, *run, f"--out={out}"),
            "`flowgc --help`": _cost(*_FLOWGC, "--help"),
            "A mistyped flag": _cost(*_FLOWGC, "run", "--sise=32", status=2),
        }


def start(device: str) -> None:
    """A run of one step, the help and a mistyped flag, against importing the libraries (half a minute)."""
    names = list(_round(device))  # it fills the caches
    costs = np.array([list(_round(device).values()) for _ in range(5)])
    typical, ratios = np.median(costs, axis=0), np.median(costs / costs[:, :1], axis=0)
    rows = [
        [name, f"{cost[0]:.2f}", f"{ratio[0]:.2f}", f"{ratio[1]:.2f}", f"{cost[2] / 1e9:.2f}"]
        for name, cost, ratio in zip(names, typical, ratios, strict=True)
    ]
    print(table(["Command", "Seconds", "Ratio by the clock", "Ratio by CPU time", "Peak GB"], rows))


def _first_command(**variables: str) -> Cost:
    """The README's, as far as its first step, in a copy of the checkout and with empty caches."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, "checkout")
        shutil.copytree(ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs"))
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("FLOWGC", "PYTHONPATH"))}
        caches = {"PIP_CACHE_DIR": f"{scratch}/cache", "NUMBA_CACHE_DIR": f"{scratch}/kernels"}
        run = ("mpiexec", "-n", "2", "flowgc", "run", "jobs/beta8.45.toml", "--thermalize=1", "--steps=0")
        env = inherited | caches | {"FLOWGC_STACK": "wheels"} | variables
        return _cost(copy / "tools/env", *run, folder=copy, env=env)


def install(device: str) -> None:
    """The README's first command on the wheels, with uv and with pip. It downloads everything twice (4 minutes)."""
    costs = {name: _first_command(FLOWGC_INSTALLER=name) for name in ("uv", "pip")}
    rows = [
        [name, f"{cost.seconds:.0f}", f"{cost.cpu_seconds:.0f}", f"{cost.seconds / costs['pip'].seconds:.2f}"]
        for name, cost in costs.items()
    ]
    print(table(["Installer", "Seconds", "CPU seconds", "Ratio by the clock"], rows))
