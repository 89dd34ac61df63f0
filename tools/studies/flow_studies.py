"""The paper's two studies of the coupling flow. Each writes a plot and prints its numbers."""

from __future__ import annotations

import argparse
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import flowgc_mpi
from flowgc_mpi.algorithms.base import choose
from flowgc_mpi.algorithms.domains import random_shifts
from flowgc_mpi.algorithms.proposals import Proposer
from flowgc_mpi.algorithms.start import quenched_start
from flowgc_mpi.analysis.means import plain_mean
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.flows.select import select_flow
from flowgc_mpi.lattice.distributed import Lattice, cut, paste
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Purpose, StreamBatch, Streams
from flowgc_mpi.parallel.threads import limited_threads
from flowgc_mpi.views.plots import save_figure


def training_curve(**values: object) -> np.ndarray:
    """Core-seconds, loss and acceptance after each era."""
    rows, started = [], time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        outcome = flowgc_mpi.train(
            flowgc_mpi.TrainingParameters(**values, out=f"{folder}/model", device="cpu"),
            on_era=lambda era: rows.append((time.process_time() - started, era["loss"], era["acceptance"])),
        )
    if outcome.stopped_by:
        raise SystemExit(f"stopped by {outcome.stopped_by}")
    return np.array(rows).T


def masks(figure: Figure, quick: bool) -> None:
    """Diagonal against standard masks on the periodic 8×8 lattice. Their epochs cost the same."""
    sizes = (
        {"layers": 4, "periodic_eras": 2, "epochs": 2} if quick else {"layers": 32, "periodic_eras": 8, "epochs": 50}
    )
    panels = dict(zip(("identity", "guided"), figure.subplots(1, 2), strict=True))
    print("| Start | Masks | Core-seconds | Loss | Acceptance |\n|---|---|---|---|---|")
    for start, pattern in product(panels, ("standard", "diagonal")):
        seconds, loss, acceptance = training_curve(beta=3.25, masks=pattern, start=start, eras=0, batch=64, **sizes)
        print(f"| {start} | {pattern} | {seconds[-1]:.0f} | {loss[-1]:.2f} | {acceptance[-1]:.2f} |", flush=True)
        panels[start].plot(seconds, loss, "o-", label=f"{pattern} masks")
        panels[start].set(
            title=f"{start} start",
            xlabel="training time in core-seconds",
            ylabel=r"loss, $\langle\ln q - \beta g\rangle$",
        )
        panels[start].legend()


def shifts(figure: Figure, quick: bool) -> None:
    """⟨ln q⟩ of a domain in the level-1 chain on 32² at β = 8.73, against the steps between shifts."""
    beta = 8.73
    steps = 20 if quick else 1500
    backend = CpuBackend()
    lattice = Lattice((32, 32), (16, 16), Communicator(), backend)
    proposer = Proposer(select_flow("coupling", 8, beta, print), backend)
    by_interval = {}
    for interval in (1, 2, 4, 8, 16):
        links = quenched_start(lattice, [interval], beta)
        means = []
        for step in range(0, steps, interval):
            streams = [Streams(interval, step)]
            random = StreamBatch.of(streams, Purpose.LOCAL_UPDATE, [0])
            old = proposer.present(cut(lattice.shifted(links, random_shifts(streams, (8, 8))), (8, 8))[None, None])
            batches = proposer.batches(old.links, random, interval)
            for new in (proposal for batch in batches for proposal in batch.one_by_one()):
                change = beta * (new.g - old.g) - (new.log_q - old.log_q)
                old = choose(backend, change >= random.log_uniform(change.size), new, old)
                means.append(old.log_q.mean())
            links = paste(old.links[0, 0], lattice.size)[None]
        by_interval[interval] = plain_mean([np.array(means)], [np.arange(len(means))]).uncertain
        print(f"{interval:2d} steps between shifts: ⟨ln q⟩ = {by_interval[interval]}", flush=True)
    axes = figure.subplots()
    values, errors = np.array(list(by_interval.values())).T
    axes.axhspan(values[0] - errors[0], values[0] + errors[0], color="0.85", label="a shift in every step")
    axes.errorbar(list(by_interval), values, errors, fmt="o")
    axes.set(xscale="log", xlabel="steps between shifts", ylabel=r"$\langle\ln q\rangle$ of a domain")
    axes.set_xticks(list(by_interval), list(by_interval))
    axes.minorticks_off()
    axes.legend()


def main() -> None:
    studies = {"masks": masks, "shifts": shifts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("plot", type=Path)
    parser.add_argument("--quick", action="store_true", help="go through the code with too few steps to mean anything")
    options = parser.parse_args()
    figure = Figure(figsize=(9 if options.study == "masks" else 6, 3.6), layout="constrained")
    with limited_threads(Communicator()):
        studies[options.study](figure, options.quick)
    save_figure(figure, options.plot)


if __name__ == "__main__":
    main()
