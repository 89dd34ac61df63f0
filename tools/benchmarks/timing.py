"""Times, in units of a sparse LU that is measured in the same run."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import timeit
from collections import defaultdict
from statistics import fmean, median

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu
from tabulation import table

from benchmarks.worker import PHYSICS, measure
from flowgc_mpi import Parameters
from flowgc_mpi.algorithms.start import quenched_start
from flowgc_mpi.analysis.estimates import estimate, observable, with_uncertainty
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.resources import memory_per_rank

ROUNDS = 5


def lu_seconds() -> float:
    """One LU: SuperLU on the 128² Wilson matrix, with its best ordering, on one thread."""
    links = quenched_start(Lattice((128, 128), (16, 16), Communicator(), CpuBackend()), 8.73, 1)
    links[0, -1] += np.pi
    sites, matrix = np.arange(128**2).reshape(128, 128), 2 * sparse.identity(2 * 128**2)
    for mu, gamma in enumerate(np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])):
        hop = sparse.coo_matrix((np.exp(1j * links[mu]).ravel(), (sites.ravel(), np.roll(sites, -1, mu).ravel())))
        matrix = matrix - (sparse.kron(hop, np.eye(2) - gamma) + sparse.kron(hop.conj().T, np.eye(2) + gamma)) / 2
    matrix, settings = matrix.tocsc(), {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return median(timeit.repeat(lambda: splu(matrix, **settings, options={"SymmetricMode": True}), number=1, repeat=3))


def zgemm_rate() -> float:
    matrix = np.random.default_rng(0).normal(size=(1024, 1024)) * (1 + 1j)
    return 8 * 1024**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=5))


def start_up_seconds(device: str) -> float:
    """From the command until its first step has been reported."""
    with tempfile.TemporaryDirectory() as folder:
        values = PHYSICS | {"steps": 0, "out": folder, "device": device}
        command = [sys.executable, "-m", "flowgc_mpi", "run", *(f"--{name}={value}" for name, value in values.items())]
        started = time.perf_counter()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            next(line for line in process.stderr if line.startswith("thermalising 1/"))
            seconds = time.perf_counter() - started
            process.communicate()
    return seconds


def speed(device: str) -> None:
    """The determinant, a five-level step on one and two ranks, a sweep and the start-up, at 128² (2 minutes)."""
    counted = {name: measure(2, counted=True, algorithm=name, device="cpu") for name in ("flowgc", "sweep")}
    flops = {name: found["counts"][0]["flops"] for name, found in counted.items()}
    flops["determinant"] = counted["flowgc"]["determinant_flops"]
    seconds, peaks = defaultdict(list), {}
    for _ in range(ROUNDS):  # in turn, so that a drift of the machine cancels in the ratios
        seconds["lu"].append(lu_seconds())
        runs = {
            "flowgc": measure(40, device=device),
            "two": measure(40, ranks=2, device=device),
            "sweep": measure(8, algorithm="sweep", device=device),
        }
        for name, found in runs.items():
            seconds[name].append(median(found["seconds"]))
            peaks[name] = f"{found['peak'] / 1e9:.2f} GB"
        seconds["determinant"].append(median(runs["flowgc"]["determinant"]))
    typical, rate = {name: median(values) for name, values in seconds.items()}, zgemm_rate()
    print(f"device {device}; one LU takes {typical['lu']:.3f} s; zgemm reaches {rate / 1e9:.0f} GFlop/s on one core\n")
    names = {
        "determinant": "ln det D",
        "flowgc": "Five-level step",
        "two": "Five-level step, two ranks",
        "sweep": "Sweep",
    }
    rows = [
        [label, f"{typical[name] * 1e3:.1f}", f"{typical[name] / typical['lu']:.3f}"]
        + ([f"{flops[name] / 1e9:.2f}", f"{flops[name] / typical[name] / rate:.0%}"] if name in flops else ["", ""])
        + [peaks.get(name, "")]
        for name, label in names.items()
    ]
    print(table(["What", "ms", "LU", "GFlop", "Share of zgemm", "Peak memory a rank"], rows))
    ratios = sorted(one / two for one, two in zip(seconds["flowgc"], seconds["two"], strict=True))
    print(f"two ranks are {median(ratios):.2f} times as fast as one ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    print(f"from the command to the first step: {median(start_up_seconds(device) for _ in range(3)):.1f} s")


def hmc(device: str) -> None:
    """A trajectory at 128² with the default tuning (2 minutes)."""
    lu, found = lu_seconds(), measure(60, algorithm="hmc", thermalize=30, device=device)
    chance = fmean(1 - np.tanh(abs(row["delta_level4"]) / 2) for row in found["rows"])
    accepted = sum(row["accepted"] for row in found["rows"])
    print(f"a trajectory takes {fmean(found['seconds']) / lu:.2f} LU")
    print(f"{accepted} of {len(found['rows'])} were accepted, and their ΔH give an acceptance of {chance:.3f}")


def cost(device: str) -> None:
    """The time for an independent charge, 2·τ_int·(time a step), of each algorithm at 128² (12 minutes)."""
    cases = {
        "`sweep`": (600, {"algorithm": "sweep", "thermalize": 20}),
        "`flowgc`": (1500, {"thermalize": 100}),
        "`hmc`": (60, {"algorithm": "hmc", "thermalize": 20, "hmc_acceptance": 0.94}),
        "`hmc`, 40 windings a step": (
            120,
            {"algorithm": "hmc", "thermalize": 12, "hmc_acceptance": 0.94, "windings": 40},
        ),
    }
    lu, rows = lu_seconds(), []
    for label, (steps, values) in cases.items():
        found = measure(steps, device=device, **values)
        each, charges = fmean(found["seconds"]), np.array([row["charge"] for row in found["rows"]])
        charge = estimate(observable("Q", [charges], [np.arange(steps)]))
        row = [label, steps, f"{fmean(r['accepted'] for r in found['rows']):.2f}", f"{each / lu:.3f}"]
        if (changes := np.count_nonzero(np.diff(charges))) < 20:
            rows.append([*row, f"frozen: {changes} changes", f"> {steps * each:.0f}", f"> {steps * each / lu:.0f}"])
        else:
            scales = (1, 2 * each, 2 * each / lu)
            rows.append(
                row
                + [
                    with_uncertainty({"value": s * charge["tau_int"], "error": s * charge["tau_int_error"]})
                    for s in scales
                ]
            )
    print(f"one LU takes {lu:.3f} s\n")
    print(
        table(
            ["Algorithm", "Steps", "Acceptance", "LU a step", "τ_int(Q)", "Core-seconds a charge", "LU a charge"], rows
        )
    )


def scaling(device: str) -> None:
    """Time and memory from 64² to 512², and memory against the number of steps (3 minutes)."""
    rows = []
    for algorithm in ("flowgc", "sweep"):
        before = None
        for size in (64, 128, 256, 512):
            found = measure(max(3, 1024 // size), size=size, algorithm=algorithm, thermalize=1, device=device)
            each, estimated = (
                median(found["seconds"]),
                memory_per_rank(Parameters(**PHYSICS | {"size": size}, algorithm=algorithm), 1),
            )
            power = f"{np.log2(each / before):.2f}" if before else ""
            rows.append(
                [f"`{algorithm}`", size, f"{each:.3g}", power, f"{found['peak'] / 1e9:.2f}", f"{estimated / 1e9:.2f}"]
            )
            before = each
    print(table(["Algorithm", "L", "Seconds a step", "Power of L", "Peak GB", "GB that `plan` expects"], rows))
    for algorithm, steps in (("flowgc", 1500), ("sweep", 600)):
        resident = measure(steps, size=64, algorithm=algorithm, device=device)["resident"]
        print(
            f"{algorithm}, 64²: {resident[99] / 1e6:.0f} MB after 100 steps, {resident[-1] / 1e6:.0f} MB after {steps}"
        )


def flows(device: str) -> None:
    """The tree flow against the shipped coupling flows, in five-level chains at 128² (3 minutes)."""
    lu, rows = lu_seconds(), []
    for beta, m0 in ((3.0, -0.082626), (6.0, -0.034249), (8.45, 0.0)):
        for flow in ("tree", "coupling"):
            found = measure(20, beta=beta, m0=m0, flow=flow, thermalize=10, tune=False, device=device)
            acceptance, each = fmean(row["acceptance_level1"] for row in found["rows"]), median(found["seconds"])
            rows.append([beta, f"`{flow}`", f"{acceptance:.3f}", found["n1"], f"{each:.3f}", f"{each / lu:.2f}"])
    print(table(["β", "Flow", "Level-1 acceptance", "n1", "Seconds a step", "LU a step"], rows))
