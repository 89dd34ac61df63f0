"""Correlator matrices of random spectra, whose levels are known, with the two kinds of noise that real ones have."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis import gevp
from flowgc_mpi.analysis.chains import Chains
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.fits import constant
from flowgc_mpi.analysis.spectrum import with_systematic_error
from studies.systematics.pulls import Pull, Pulls, by_estimate

EXTENT, BETA, _STATES = 48, 4.0, 8


class Spectra(NamedTuple):
    """A kind of ensemble. Energies are in units of g, and a range is drawn from evenly."""

    operators: int
    fields: int
    has_loops: bool  # whether the noise is the same at all times, or falls with the signal
    noise: float  # of one field
    gap: tuple[float, float] = (0.8, 1.6)  # to the first excited state. Those above it lie closer together.
    is_diagonal: bool = False  # whether each operator mostly makes a level of its own, as two pions' do


class Ensemble(NamedTuple):
    data: Data
    matrices: np.ndarray  # (fields, t, operators, operators)
    energies: np.ndarray


def _wandering(generator: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Gaussian noise of variance 1, whose correlation along the second axis falls by `memory` in each step."""
    noise = generator.normal(size=shape)
    for t in range(1, shape[1]):
        noise[:, t] = memory * noise[:, t - 1] + math.sqrt(1 - memory**2) * noise[:, t]
    return noise


def drawn(kind: Spectra, generator: np.random.Generator) -> Ensemble:
    steps = [generator.uniform(0.5, 1.0), generator.uniform(*kind.gap), *generator.uniform(0.4, 1.0, _STATES - 2)]
    energies, times = np.cumsum(steps) / math.sqrt(BETA), np.arange(EXTENT // 2 + 1)[:, None]
    overlaps = generator.normal(0, 0.5, (kind.operators, _STATES))
    if kind.is_diagonal:
        overlaps = np.eye(*overlaps.shape) + 0.4 * overlaps
    else:
        overlaps[:, 0] = 1
    decays = np.exp(-energies * times) + np.exp(-energies * (EXTENT - times))
    shape = (kind.fields, len(times), kind.operators, kind.operators)
    if kind.has_loops:
        noise = _wandering(generator, shape, math.exp(-energies[0]))
        root = np.linalg.cholesky((overlaps * np.exp(-energies)) @ overlaps.T)
        matrices = np.einsum("an,tn,bn->tab", overlaps, decays, overlaps)
        matrices = matrices + kind.noise * root @ (noise + noise.swapaxes(2, 3)) @ root.T / 2
    else:  # each state decays at a rate that wanders, and the overlaps are noisy too
        walks = kind.noise * generator.normal(size=(*shape[:2], 1)).cumsum(axis=1) - kind.noise**2 * (times + 1) / 2
        sinks = overlaps + 0.5 * kind.noise * _wandering(generator, (*shape[:3], _STATES), 0.5)
        matrices = (sinks * (np.exp(walks) * decays)[:, :, None]) @ overlaps.T
        matrices = (matrices + matrices.swapaxes(2, 3)) / 2
    chains = Chains("synthetic", {"r1": np.arange(1, kind.fields + 1)})
    return Ensemble(Data(chains, {}, np.ones(kind.fields)), matrices, energies)


KINDS = {
    "Like a pion": Spectra(1, 400, False, 0.05),
    "Like a pion, 50 fields": Spectra(1, 50, False, 0.08),
    "Like a pion, a small gap": Spectra(1, 400, False, 0.05, (0.4, 0.8)),
    "Like a pion, 3 operators": Spectra(3, 400, False, 0.05),
    "Like two pions, 4 operators": Spectra(4, 400, False, 0.15, is_diagonal=True),
    "With loops": Spectra(1, 400, True, 0.02),
    "With loops, noisy": Spectra(1, 400, True, 0.1),
    "With loops, a small gap": Spectra(1, 400, True, 0.02, (0.4, 0.8)),
    "With loops, 3 operators": Spectra(3, 400, True, 0.02),
}


def pulls_of(kind: Spectra, count: int, seed: int = 1) -> Iterator[tuple[str, Pull]]:
    """Those of the levels that `analyze` would not doubt, and for one operator of a fit that starts far too early."""
    generator, shape = np.random.default_rng(seed), gevp.Shape(EXTENT, BETA, has_loops=kind.has_loops)
    for _ in range(count):
        data, matrices, energies = drawn(kind, generator)
        vectors = gevp.basis_of(data, matrices, shape).vectors
        for number in range(max(vectors.shape[1] - 1, 1) if kind.is_diagonal else 1):
            points = gevp.effective_energies(data, matrices, vectors[:, : number + 1], shape)
            if (fit := gevp.level_of(points, shape)).reason:
                break
            yield "the higher levels" if number else "the lowest level", Pull.of(fit, energies[number])
            if kind.operators == 1:
                early = constant({time: point for time, point in points.items() if time in (2, 3)})
                yield "a plateau at t = 2…3", Pull.of(with_systematic_error(early, points, BETA), energies[0])


def every_kind(count: int) -> list[Pulls]:
    return [pulls for name, kind in KINDS.items() for pulls in by_estimate(name, pulls_of(kind, count))]
