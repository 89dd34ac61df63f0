"""Large lattices, whose determinant is by squares. All times are CPU times."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from tabulation import table

from benchmarks.replay import BANDWIDTH, LATENCY, gain_by_busiest, traced
from benchmarks.unit import chains_of
from benchmarks.worker import PHYSICS, peak_memory
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.lattice.gauge import plaquette_angles, wrap
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.planning.choices import settled
from flowgc_mpi.simulation.chain import Chains

_LONGEST_WAVE = 64  # the modes of the flux whose memory is measured are at least so long
# What a run of 2048² or 4096² chooses. A step's time does not depend on its field, so the quickest start serves.
_BLOCK, _SQUARE = 32, 128
_CHOSEN = {"block": _BLOCK, "square": _SQUARE, "start": "hot"}


def _seconds(job: Callable[[], Any]) -> float:
    started = time.process_time()
    job()
    return time.process_time() - started


def _long_waves(chains: Chains) -> np.ndarray:
    flux = wrap(plaquette_angles(chains.lattice, chains.state.links))[0, 0]
    count = len(flux) // _LONGEST_WAVE
    return np.fft.rfft2(flux)[np.r_[-count : count + 1], : count + 1]


class _Steps:
    """The times of a chain's steps, and how much the long waves of the flux change in them."""

    def __init__(self, chains: Chains) -> None:
        self.chains, self.seconds, self.rows, self.waves = chains, [], [], [_long_waves(chains)]

    def make(self, count: int) -> None:
        for _ in range(count):
            self.seconds.append(_seconds(lambda: self.rows.extend(self.chains.advance())) / self.chains.lattice.volume)
            self.waves.append(_long_waves(self.chains))

    def steps_for_a_field(self) -> float:
        """2·τ_int = (1 + ρ)/(1 − ρ)."""
        waves = np.array(self.waves)
        renewed = (abs(np.diff(waves, axis=0)) ** 2).mean() / (2 * (abs(waves) ** 2).mean())
        return 2 / renewed - 1


def large(device: str) -> None:
    """Five-level steps at 2048² with the default options, against 128² (6 minutes)."""
    block = settled(Parameters(**PHYSICS | {"size": 2048}), None, 1)[0].block
    chains = chains_of(size=2048, block=block, thermalize=0)
    big, small = _Steps(chains), _Steps(chains_of(thermalize=30))
    for _ in range(5):
        big.make(1)
        small.make(60)
    rows = [
        [
            size,
            f"{1e6 * median(one.seconds):.1f}",
            f"{fmean(row['accepted'] for row in one.rows):.2f}",
            f"{one.steps_for_a_field():.1f}",
        ]
        for size, one in (("128²", small), ("2048²", big))
    ]
    print(table(["Size", "µs a site and step", "Acceptance", "Steps for an independent field"], rows))
    step = median(big.seconds) / median(small.seconds)
    field = step * big.steps_for_a_field() / small.steps_for_a_field()
    print(f"for each site, a step costs {step:.2f} times as much, and a field {field:.2f} times")
    side, error = chains.determinants.squares[0].side, big.rows[-1]["determinant_error"]
    print(f"blocks of {block}, squares of {side}, an error of {error:.0e}, and a peak of {peak_memory() / 1e9:.2f} GB")


class _Model(NamedTuple):
    """Seconds for a step, for a block of the first pass, for the rest of a cell, and for a square."""

    fixed: float
    block: float
    cell: float
    square: float

    @classmethod
    def measured(cls) -> _Model:
        tiny, chains = chains_of(size=8, domain=4, block=4), chains_of(size=512, thermalize=0, **_CHOSEN)
        blocks = chains.state.links.reshape(-1, 2, _BLOCK, _BLOCK)
        jobs = [
            tiny.advance,
            lambda: block_pieces(chains.lattice.backend, blocks, chains.theory.operators.reflecting),
            lambda: chains.determinants(chains.state.links),
            chains.advance,
        ]
        fixed, building, squares, step = np.median([[_seconds(job) for job in jobs] for _ in range(4)], axis=0)
        model = cls(fixed, building / len(blocks), 0.0, squares / (512 // _SQUARE) ** 2)
        return model._replace(cell=(step - model.seconds(512, 1)) / (512 // (2 * _BLOCK)) ** 2)

    def seconds(self, size: int, ranks: int) -> float:
        """For square patches. A rank sends its first row and column of squares, and copies what it gets."""
        patch = size // math.isqrt(ranks)
        part, across = min(patch, 512), patch // _SQUARE
        blocks = (patch // part * (part // _BLOCK + 1)) ** 2
        sent = (2 * across + 1) * 16 * (4 * _SQUARE) ** 2 + 3 * 16 * patch**2
        network = 3 * sent / BANDWIDTH + 8 * LATENCY * math.log2(ranks) if ranks > 1 else 0.0
        return (
            self.fixed
            + self.block * blocks
            + self.cell * (patch // (2 * _BLOCK)) ** 2
            + self.square * across**2
            + network
        )

    def gain(self, size: int, ranks: int) -> float:
        return self.seconds(size, 1) / self.seconds(size, ranks)


def large_ranks(device: str) -> None:
    """Those steps on 4, 16 and 64 ranks, and a model for more (10 minutes, and 16 GB)."""
    model = _Model.measured()
    print(table(["Size", "Ranks", "Gain by the busiest rank", "By the critical path", "By the model"], []), end="")
    for size, ranks, count in ((512, 4, 5), (2048, 16, 2), (1024, 64, 3)):
        rounds = traced(count, 1, ranks, _CHOSEN | {"size": size}, env={"FLOWGC_SCALAPACK": "none"})
        gains = (gain_by_busiest(rounds), median(one.alone / one.critical for one in rounds), model.gain(size, ranks))
        print(f"| {size}² | {ranks} | {' | '.join(f'{gain:.1f}' for gain in gains)} |", flush=True)
    for size, ranks in ((2048, 64), (2048, 256), (4096, 256), (4096, 1024)):
        print(f"| {size}² | {ranks} | | | {model.gain(size, ranks):.0f} |")
