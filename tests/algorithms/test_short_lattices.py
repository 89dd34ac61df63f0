"""Short lattices against exact pure-gauge draws that are reweighted with dense determinants, Polyakov loop included."""

from dataclasses import replace
from functools import cache

import dense
import numpy as np
import pytest
import reference
from helpers import CHOSEN, chains_of

from flowgc_mpi.algorithms import sweep
from flowgc_mpi.algorithms.holonomy import Holonomies
from flowgc_mpi.analysis.means import Samples, mean_of
from flowgc_mpi.joins.walk import Frame

LIMIT, BETA, WARM_UP, REPLICAS = 3.5, 2.0, 12, 32
CASES = {
    "2x2": {"size": (2, 2), "m0": 0.1, "flavours": 2},
    "3x5, with signs": {"size": (3, 5), "m0": (0.1, -0.4), "flavours": (1, 1)},
    "2x8, staggered": {"size": (2, 8), "m0": 0.1, "flavours": 1, "fermions": "staggered", "domain": (2, 4)},
}


def observed(links):
    """The plaquette, Q² and the Polyakov loop of fields (…, 2, L0, L1)."""
    angles = np.angle(np.exp(1j * reference.plaquettes(links)))
    charge = np.rint(angles.sum((-2, -1)) / (2 * np.pi))
    return np.array([np.cos(angles).mean((-2, -1)), charge**2, np.cos(links[..., 0, :, :].sum(-2)).mean(-1)])


@cache
def exact(case):
    values = CASES[case]
    matrix, tastes = (dense.staggered, 2) if "fermions" in values else (dense.wilson, 1)
    draws = np.array(list(reference.quenched_draws(values["size"], BETA, 3000, np.random.default_rng(0))))
    weights = np.ones(len(draws))
    for m0, count in zip(np.ravel(values["m0"]), np.ravel(values["flavours"]), strict=True):
        weights *= np.linalg.det([matrix(links, m0) for links in draws]).real ** (count / tastes)
    weights /= weights.sum()
    return [(weights @ x, np.linalg.norm(weights * (x - weights @ x))) for x in observed(draws)]


def deviations(case, steps=60, **changes):
    chains, values, signs = chains_of(REPLICAS, thermalize=WARM_UP, **CHOSEN | CASES[case] | changes), [], []
    for _ in range(WARM_UP + steps):
        signs.append([row["sign"] if chains.theory.has_sign else 1 for row in chains.advance()])
        values.append(observed(chains.state.links))
    weights = np.array(signs[WARM_UP:]).T
    means = [
        mean_of("test", [Samples(f"r{r}", np.arange(steps), x[r] * weights[r], weights[r]) for r in range(REPLICAS)])
        for x in np.transpose(values[WARM_UP:], (1, 2, 0))
    ]
    assert means[0].error < 0.01 and means[2].error < 0.03, "the test is too blunt"
    pairs = zip(means, exact(case), strict=True)
    return [abs(mean.value - value) / np.hypot(mean.error, error) for mean, (value, error) in pairs]


@pytest.mark.parametrize("case", CASES)
def test_the_default_chain_is_exact(case):
    assert max(deviations(case)) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_sweep_alone_is_exact(case):
    assert max(deviations(case, 300, holonomies=0)) < LIMIT


def test_it_fails_for_holonomy_hits_that_ignore_the_determinant(monkeypatch):
    build = Holonomies.__init__
    monkeypatch.setattr(
        Holonomies, "__init__", lambda self, lattice, theory, n: build(self, lattice, replace(theory, counts=(0,)), n)
    )
    assert deviations("2x2")[2] > LIMIT


def test_it_fails_if_the_rim_of_a_domain_does_not_go_around_the_torus(monkeypatch):
    def clipped(frame, extents):
        x0, x1 = (
            np.minimum(frame.origins()[:, mu, None] + np.arange(extents[mu]), frame.extents[mu] - 1) for mu in (0, 1)
        )
        return (
            np.arange(2 * np.prod(frame.extents))
            .reshape(2, *frame.extents)[:, x0[:, :, None], x1[:, None]]
            .swapaxes(0, 1)
        )

    monkeypatch.setattr(Frame, "link_places", clipped)
    assert max(deviations("2x8, staggered", holonomies=0)) > LIMIT


def test_it_fails_if_a_domain_that_spans_the_time_lacks_the_boundarys_sign(monkeypatch):
    monkeypatch.setattr(sweep, "antiperiodic", lambda lattice, links, box: links)
    assert deviations("2x8, staggered", holonomies=0)[2] > LIMIT
