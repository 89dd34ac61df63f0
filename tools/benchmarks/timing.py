"""The times of single operations, in LU."""

from __future__ import annotations

import tempfile
import time
import timeit
from statistics import fmean, median

import numpy as np
import torch
from tabulation import table

import flowgc_mpi
from benchmarks.pardiso import pardiso_log_det
from benchmarks.unit import chains_of, in_lu, lu_seconds, wilson_matrix
from benchmarks.worker import PHYSICS, measure
from flowgc_mpi.algorithms import hmc as hmc_module
from flowgc_mpi.algorithms.base import Step
from flowgc_mpi.algorithms.tally import Tally
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.planning.resources import memory_per_rank


def _print_lu(results: dict[str, float]) -> None:
    print(table(["What", "LU"], [[name, f"{value:.3g}"] for name, value in results.items()]))


def speed(device: str) -> None:
    """The determinant, the steps and an instanton hit at 128² (1 minute)."""
    five = chains_of(device, instantons=1)
    two_masses = {"m0": (0.0, 0.05), "flavours": (1, 1)}
    hits = five.algorithm.parts.pop()

    def hit() -> None:
        hits.step(five.state, Step([Streams(1, 1)], [False], Tally(five.lattice, hits.tests, 1), five.determinants))

    jobs = {
        "ln det D": lambda: log_dets(five.lattice, five.state.links, five.theory.operators),
        "Five-level step": five.advance,
        "Five-level step, two masses": chains_of(device, **two_masses).advance,
        "Sweep": chains_of(device, algorithm="sweep").advance,
        "Sweep, two masses": chains_of(device, algorithm="sweep", **two_masses).advance,
        "Sweep, domain 16": chains_of(device, algorithm="sweep", domain=16).advance,
        "Sweep, staggered": chains_of(device, algorithm="sweep", fermions="staggered", m0=0.05).advance,
        "Sweep, twisted": chains_of(device, algorithm="sweep", fermions="twisted", m0=-0.052, mu=0.05).advance,
        "Instanton hit": hit,
    }
    if pardiso := pardiso_log_det(wilson_matrix()):
        jobs["ln det D by PARDISO"] = pardiso
    _print_lu(in_lu(jobs))


def _dense_log_det(links: torch.Tensor) -> torch.Tensor:
    """As the flow codes do it, for 16² fields at m0 = 0."""
    sites = torch.arange(256).view(16, 16)
    matrix = 2 * torch.eye(512, dtype=torch.complex128).view(256, 2, 256, 2).repeat(len(links), 1, 1, 1, 1)
    signs = torch.ones(2, 16, 16)
    signs[0, -1] = -1
    for mu, gamma in enumerate(torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])):
        here, ahead = sites.flatten(), sites.roll(-1, mu).flatten()
        phases = (signs[mu] * torch.exp(1j * links[:, mu])).flatten(1).T[..., None, None]
        matrix[:, here, :, ahead] = -0.5 * phases * (torch.eye(2) - gamma)
        matrix[:, ahead, :, here] = -0.5 * phases.conj() * (torch.eye(2) + gamma)
    return torch.linalg.slogdet(matrix.view(-1, 512, 512))[1]


def measuring(device: str) -> None:
    """A measurement, the pass down, and `log_det` against a dense determinant (2 minutes)."""
    links = chains_of(thermalize=10).state.links[0]
    batch = torch.tensor(chains_of(replicas=64, size=16, algorithm="sweep").state.links, requires_grad=True)
    assert torch.allclose(_dense_log_det(batch[:2]), flowgc_mpi.log_det(batch[:2], 0.0))

    def local() -> None:
        dirac = flowgc_mpi.Dirac(links, 0.0)
        dirac.diagonal(), dirac.force()

    jobs = {
        f"A whole measurement with 32 walls, m0 = {m0}": lambda m0=m0: flowgc_mpi.measure(
            links, m0, full=True, sources=32, device=device
        )
        for m0 in (0.0, -0.05)
    }
    jobs["D⁻¹(x,x) and the force, with the determinant"] = local
    jobs["`log_det` with its gradient, 64 fields of 16²"] = lambda: flowgc_mpi.log_det(batch, 0.0).sum().backward()
    jobs["The same by dense `slogdet`"] = lambda: _dense_log_det(batch).sum().backward()
    results = in_lu(jobs, 3)
    _print_lu(results)
    ours, dense = list(results.values())[-2:]
    print(f"log_det is {dense / ours:.0f} times as fast as the dense determinant")
    peak = measure(0, size=512, thermalize=0, sources=32, device="cpu")["peak"]
    print(f"a measurement at 512² with 32 walls peaks at {peak / 1e9:.1f} GB")


def _training_set_seconds(**values: object) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        common = {"size": 16, "algorithm": "sweep", "replicas": 64, "steps": 1563, "out": folder, "device": "cpu"}
        if reason := flowgc_mpi.run(flowgc_mpi.Parameters(**PHYSICS | common | values)).stopped_by:
            raise SystemExit(f"stopped by {reason}")
        return time.perf_counter() - started


def replicas(device: str) -> None:
    """Small sweeps, alone and in batches, and HMC's cost for each site and iteration (1 minute)."""
    cases = [(16, 1), (16, 64), (32, 1), (32, 16)]
    results = in_lu({str(case): chains_of(device, case[1], size=case[0], algorithm="sweep").advance for case in cases})
    rows = [
        [f"{size}²", count, f"{value / count:.2g}"]
        for (size, count), value in zip(cases, results.values(), strict=True)
    ]
    print(table(["Sweep", "Replicas", "LU for each"], rows))

    iterations, solve = [], hmc_module.solve_squared
    hmc_module.solve_squared = lambda *arguments: (result := solve(*arguments), iterations.append(result[1]))[0]
    chains = {size: chains_of(device, size=size, algorithm="hmc", tune=False) for size in (16, 128)}
    costs = []
    for _ in range(3):
        for size, repeats in ((16, 100), (128, 1)):
            iterations.clear()
            started = time.perf_counter()
            for _ in range(repeats):
                chains[size].advance()
            costs.append((time.perf_counter() - started) / sum(iterations) / size**2 * 1e9)
    hmc_module.solve_squared = solve
    ratio = median(np.divide(costs[::2], costs[1::2]))
    print(
        f"HMC for each site and iteration: {median(costs[::2]):.0f} ns on 16², "
        f"{median(costs[1::2]):.0f} ns on 128², ratio {ratio:.2f}"
    )


def _lone_and_batched(device: str, replicas: int, **values: object) -> list[str]:
    """The CPU time of a step alone, and for each replica of a batch, in turn."""
    lone, batch = (chains_of(device, count, **values) for count in (1, replicas))
    timers = [timeit.Timer(chains.advance, timer=time.process_time) for chains in (lone, batch)]
    rounds = np.array([(timers[0].timeit(replicas) / replicas, timers[1].timeit(1) / replicas) for _ in range(9)])
    return [
        *(f"{1e3 * value:.2f}" for value in np.median(rounds, axis=0)),
        f"{median(rounds[:, 0] / rounds[:, 1]):.2f}",
    ]


def batches(device: str) -> None:
    """A small sweep alone against one in a batch, with the tree flow and with a network (1 minute)."""
    small_network = {"size": 8, "domain": 4, "beta": 2.0, "m0": 0.1, "flow": "coupling"}
    cases = {"16², `tree`": {"size": 16}, "8², `coupling` with l = 4": small_network}
    rows = [[name, *_lone_and_batched(device, 64, algorithm="sweep", **values)] for name, values in cases.items()]
    print(table(["Sweep", "ms alone", "ms for each of 64", "Ratio"], rows))


def training_set(device: str) -> None:
    """10⁵ fields of 16² in packs, against the same chain with nothing saved (4 minutes)."""
    bare, saving = _training_set_seconds(save_every=0), _training_set_seconds(save_every=1, fields_per_file=10**5)
    print(
        f"the bare chain takes {bare:.0f} s, and saving every field {saving:.0f} s: {saving / bare:.2f} times as long"
    )


def scaling(device: str) -> None:
    """Time and memory from 64² to 512², and memory against the number of steps (3 minutes)."""
    rows = []
    lu = median(lu_seconds() for _ in range(3))
    for algorithm in ("flowgc", "sweep"):
        for size in (64, 128, 256, 512):
            results = measure(max(2, 1024 // size), size=size, algorithm=algorithm, thermalize=1, device=device)
            expected = memory_per_rank(flowgc_mpi.Parameters(**PHYSICS | {"size": size}, algorithm=algorithm), 1)
            figures = (
                f"{median(results['seconds']) / lu:.3g}",
                f"{results['peak'] / 1e9:.2f}",
                f"{expected / 1e9:.2f}",
            )
            rows.append([f"`{algorithm}`", size, *figures])
    print(table(["Algorithm", "L", "LU a step", "Peak GB", "GB that `plan` expects"], rows))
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
            results = measure(20, beta=beta, m0=m0, flow=flow, thermalize=10, tune=False, device=device)
            acceptance = fmean(row["acceptance_level1"] for row in results["rows"])
            each = median(results["seconds"])
            rows.append([beta, f"`{flow}`", f"{acceptance:.3f}", results["n1"], f"{each:.3f}", f"{each / lu:.2f}"])
    print(table(["β", "Flow", "Level-1 acceptance", "n1", "Seconds a step", "LU a step"], rows))
