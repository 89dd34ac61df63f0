"""Identities of single steps, which no statistics blur."""

import numpy as np
import pytest
import reference
from helpers import CHOSEN, SMALL, chains_of, lattice_of

from flowgc_mpi.algorithms import scan
from flowgc_mpi.algorithms.instanton import instanton_field
from flowgc_mpi.algorithms.regression import Regression, products
from flowgc_mpi.algorithms.winding import winding_field
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions import neighbourhood
from flowgc_mpi.flows import tree_kernel
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.gauge import wrap
from flowgc_mpi.parallel.streams import Purpose, Streams

M0, BETA = SMALL["m0"], SMALL["beta"]


def chain_of(backend, **values):
    return chains_of(1, backend, **{"thermalize": 0} | values)


def accepted_steps(chain, period):
    """The row of each accepted step, with the fields before and after it in the step's shifted frame."""
    for _ in range(6):
        old, row = chain.state.links[0].copy(), chain.advance()[0]
        shift = Streams(1, row["step"]).generator(Purpose.SHIFT).integers(period)
        if row["accepted"]:
            yield row, *(np.roll(links, -shift, (1, 2)) for links in (old, chain.state.links[0]))


def log_weight(links):
    return BETA * np.cos(reference.plaquettes(links)).sum() + 2 * reference.lu_log_det(links, M0)


@pytest.mark.parametrize(
    "values",
    [
        {"size": (16, 24)},
        {"size": (32, 16), "block": 8, "n1": 3},
        {"size": (96, 32), "domain": 8, "block": 16},
        {"size": 64, "domain": 8, "block": 32},
        {"size": (12, 20), "algorithm": "sweep", "n1": 2},
        {"size": (24, 16), "algorithm": "sweep", "tiles": (3, 2), "margin": 4},
        {"size": (6, 10), "algorithm": "hmc", "windings": 1},
        {"algorithm": "gc2"},
        {"size": (19, 11), "algorithm": "sweep", "instantons": 1},
        {"size": (24, 7), "algorithm": "sweep", "tiles": (2, 1), "margin": 4},
        {"size": (40, 24), "algorithm": "sweep", "domain": 20},
        *({"size": size, **CHOSEN} for size in [(2, 2), (2, 3), (3, 2), (3, 3), (2, 37), (41, 3), (5, 7), (17, 19)]),
        {"size": (4, 12), "algorithm": "sweep", "domain": (2, 5)},
        {"size": (8, 12), "algorithm": "sweep", "domain": (3, 5), "gaps": True},
        {"size": (2, 24), "algorithm": "sweep", "domain": (2, 4), "tiles": (1, 2), "margin": 4},
    ],
    ids=str,
)
def test_each_row_describes_the_field(backend, values):
    chain = chain_of(backend, **values)
    first = chain.state.links[0].copy()
    for _ in range(5):
        row, links = chain.advance()[0], chain.state.links[0]
        assert row["log_det"] == pytest.approx(reference.lu_log_det(links, M0), abs=1e-8, rel=0)
        assert row["plaquette"] == pytest.approx(np.cos(reference.plaquettes(links)).mean(), abs=1e-13)
        assert row["charge"] == reference.charge(links)
    assert not np.array_equal(first, links)


@pytest.mark.parametrize("values", [{"size": (16, 8), "n3": 3}, {"size": 32, "domain": 8, "block": 16}], ids=str)
def test_blocks_that_are_built_ahead_change_no_bit(backend, monkeypatch, values):
    """Level 1 rejects often here, so many of the guesses are wrong."""
    values = values | {"m0": (0.1, 0.3), "flavours": (2, 1), "coefficients": (2.3, 2, 3, 2, 0, 3)}
    monkeypatch.setattr(TreePlan, "splines", lambda self, beta, xp, own=TreePlan.splines: own(self, 2.1, xp))
    rows = []
    for few in (0, 10**6):
        monkeypatch.setattr(neighbourhood, "_FEW_BLOCKS", few)
        chain = chain_of(backend, **values)
        rows.append([chain.advance()[0] for _ in range(10)])
    np.testing.assert_equal(*rows)
    assert 0.5 < np.mean([row["acceptance_level1"] for row in rows[0]]) < 0.95


@pytest.mark.parametrize(("gaps", "share"), [(True, 9 / 16), (False, 1)])
def test_a_sweep_without_gaps_renews_every_plaquette(backend, gaps, share):
    chain = chain_of(backend, size=(8, 12), algorithm="sweep", gaps=gaps, n2=12)
    old, _, new = chain.state.links.copy(), chain.advance(), chain.state.links
    assert (abs(wrap(reference.plaquettes(new) - reference.plaquettes(old))) > 1e-9).mean() == share


def test_the_global_test_of_flowgc_is_the_target_less_the_third_level(backend):
    c31, c32, c33 = 2.1, -0.3, 1.7
    chain = chain_of(backend, size=(16, 8), coefficients=(2.2, 2.0, 2.6, c31, c32, c33))

    def remainder(links):
        total = log_weight(links) - c31 * np.cos(reference.plaquettes(links)).sum()
        for x0 in (0, 8):
            frame = np.tile(np.roll(links, (4 - x0, 4), (1, 2)), (1, 1, 2))[:, :12, :12]
            b, e = (reference.lu_log_det(part, M0, (False, False)) for part in (frame[:, 4:8, 4:8], frame))
            total -= c32 * b + c33 * e
        return total

    steps = list(accepted_steps(chain, (8, 8)))
    assert steps
    for row, old, new in steps:
        assert row["delta_level4"] == pytest.approx(remainder(new) - remainder(old), abs=1e-9)


def test_the_global_test_of_a_tiled_sweep_is_the_determinant_less_the_frames(backend):
    def remainder(links):
        frames = (np.roll(links, 4 - x0, 1)[:, :16] for x0 in (0, 12))
        return 2 * (reference.lu_log_det(links, M0) - sum(reference.lu_log_det(w, M0, (False, True)) for w in frames))

    steps = list(accepted_steps(chain_of(backend, size=(24, 8), algorithm="sweep", tiles=(2, 1), margin=4), (12, 8)))
    assert steps
    for row, old, new in steps:
        assert row["delta_level4"] == pytest.approx(remainder(new) - remainder(old), abs=1e-9)
        np.testing.assert_array_equal(new[:, np.r_[8:12, 20:24]], old[:, np.r_[8:12, 20:24]])


@pytest.mark.parametrize("algorithm", ["flowgc", "sweep"])
def test_a_weight_that_is_not_finite_stops_the_chain(backend, monkeypatch, algorithm):
    chain = chain_of(backend, algorithm=algorithm)
    before = chain.state
    monkeypatch.setattr(tree_kernel, "log_prob", lambda tables, links: links.sum((1, 2, 3)) * np.nan)
    with pytest.raises(NumericalError, match="level1"):
        chain.advance()
    assert chain.state is before and chain.steps == [0]


def test_thermalisation_mends_poor_coefficients_and_then_freezes_them(backend):
    chain = chain_of(backend, size=16, thermalize=120, coefficients=(2.9, 1.5, 0.5, 2.5, -1.0, 1.0))
    poor = [chain.advance()[0]["delta_squared_level4"] for _ in range(120)][:60]
    tuned = chain.settings(0)
    assert np.mean([chain.advance()[0]["delta_squared_level4"] for _ in range(60)]) < np.mean(poor) / 5
    assert chain.settings(0) == tuned and tuned["c11"] == pytest.approx(2.12, abs=0.1)


def test_the_regression_is_least_squares():
    x, y, noise = np.random.default_rng(0).normal(size=(3, 5000))
    z, regression = 1 + 2 * x - 3 * y + noise, Regression(3)
    regression.gram += products(x, y, z)
    expected = np.linalg.lstsq(np.stack([x, y, x**0], 1), 5 * x + 2 * z)[0][:2]
    assert regression.fit((5, 0, 2), (0, 0), 1e3) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("corner", "side"), [((0, 0), 4), ((9, 6), 6), ((3, 1), 1)])
def test_a_winding_spreads_one_unit_of_flux_around_its_square(corner, side):
    links = winding_field(lattice_of((12, 8)), np.array([corner]), side)[0]
    flux = wrap(reference.plaquettes(links))
    assert abs(reference.charge(links)) == 1
    assert np.abs(flux[np.abs(flux) > 1e-12]) == pytest.approx([np.pi / (2 * side)] * 4 * side)


def test_an_instanton_has_the_same_flux_in_every_plaquette():
    np.testing.assert_allclose(wrap(reference.plaquettes(instanton_field(lattice_of((12, 7))))), 2 * np.pi / 84)


@pytest.mark.parametrize("algorithm", ["flowgc", "sweep", "gc2"])
def test_each_mass_has_its_determinant_and_the_weight_its_sign(backend, algorithm):
    chain = chain_of(
        backend, algorithm=algorithm, m0=(-0.5, 0.1, -0.4), flavours=(1, 2, 3), beta=1.0, instantons=1, start="hot"
    )
    for _ in range(8):
        (row,), (links,) = chain.advance(), chain.state.links
        sign, log_abs = np.linalg.slogdet([reference.wilson_matrix(links, m0).toarray() for m0 in (-0.5, 0.1, -0.4)])
        assert row["log_dets"] == pytest.approx(log_abs) and row["log_det"] == pytest.approx(log_abs @ (1, 2, 3) / 6)
        assert row["sign"] == round((sign[0] * sign[2]).real)


def test_the_hits_find_the_width_of_the_charge(backend):
    chain = chains_of(size=32, beta=5.0, m0=None, flavours=0, algorithm="sweep", domain=8, instantons=2, thermalize=40)
    rows = [chain.advance()[0] for _ in range(100)][40:]
    assert chain.settings(0)["instanton_variance"] == pytest.approx(reference.quenched_exact(32, 5.0)[1], rel=0.05)
    assert np.mean([row["acceptance_instanton"] for row in rows]) > 0.9


def scans_are_reversible(backend, monkeypatch):
    """Whether a tile is scanned in some order and in exactly its reverse, equally often and independently."""
    visited, update = [], scan.Scan._update
    monkeypatch.setattr(scan.Scan, "_update", lambda *arguments: (visited.append(arguments[4]), update(*arguments))[1])
    chain = chain_of(backend, size=(18, 9), domain=3, algorithm="sweep", tiles=(2, 1), margin=3)
    for _ in range(60):
        chain.advance()
    orders = [tuple(visited[at : at + 6]) for at in range(0, len(visited), 6)]
    forwards = np.array([order == orders[0] for order in orders])
    shares = (forwards.mean(), (forwards[::2] == forwards[1::2]).mean(), (forwards[2:] == forwards[:-2]).mean())
    return set(orders) == {orders[0], orders[0][::-1]} and all(abs(share - 0.5) < 0.2 for share in shares)


def test_the_direction_of_a_scan_is_random(backend, monkeypatch):
    assert scans_are_reversible(backend, monkeypatch)


@pytest.mark.parametrize("direction", [lambda step, tile: 0, lambda step, tile: step % 2, lambda step, tile: tile])
def test_it_fails_for_a_direction_that_is_not(backend, monkeypatch, direction):
    monkeypatch.setattr(
        scan, "scan_directions", lambda step, tile: np.array([direction(step.streams[0].step, tile)], bool)
    )
    assert not scans_are_reversible(backend, monkeypatch)
