"""The determinant by squares, against dense matrices and the whole."""

import json
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import reference
from helpers import DOMAIN_WALL, assert_same_chain, chains_of, lattice_of, wilson

import flowgc_mpi as fg
from flowgc_mpi.fermions import neighbourhood, square_sides
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.planning.choices import settled
from flowgc_mpi.planning.plan import plan
from flowgc_mpi.planning.resources import memory_per_rank


@pytest.mark.parametrize(
    ("size", "cuts"), [((8, 12), ((0, 4, 8), (0, 4, 8, 12))), ((14, 9), ((0, 4, 9, 14), (0, 4, 9)))]
)
def test_it_is_the_sum_of_dirichlet_determinants(size, cuts):
    links, total = reference.random_links(size), 0
    tiled, ends = np.tile(links, (1, 2, 2)), [[*at, at[-1] + at[1]] for at in cuts]
    for i, j, rows, columns in product(range(len(cuts[0]) - 1), range(len(cuts[1]) - 1), (1, 2), (1, 2)):
        group = tiled[:, ends[0][i] : ends[0][i + rows], ends[1][j] : ends[1][j + columns]]
        total += (-1) ** (rows + columns) * reference.lu_log_det(group, -0.1, (False, False))
    assert log_dets(lattice_of(size), links, wilson(0.3, -0.1), 4)[1].real == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize(("kind", "mu"), [("staggered", None), ("twisted", 1.0), (DOMAIN_WALL, None)], ids=str)
def test_any_fermions_approach_the_whole_determinant(kind, mu):
    size, operators = (34, 24), Operators(fermions_named(kind, mu), (1.0,))
    links, lattice = reference.random_links(size, 1, 1.5), lattice_of(size)
    errors = [
        abs((log_dets(lattice, links, operators, side) - log_dets(lattice, links, operators)).real) for side in (3, 11)
    ]
    assert errors[0] > 1e-4 and errors[1] < 1e-6


HEAVY = {"size": (48, 32), "m0": 0.8, "block": 4, "domain": 4}


@pytest.mark.parametrize(
    "values",
    [
        {"instantons": 1, "m0": (0.8, 1.0), "flavours": (1, 1)},
        {"fermions": "staggered", "m0": 1.2, "size": (36, 30), "block": 3, "domain": 3},
        {"algorithm": "sweep", "tiles": (3, 2), "margin": 4, "windings": 1},
    ],
    ids=["flowgc", "staggered", "sweep"],
)
def test_squares_that_suffice_make_the_chain_of_the_whole(monkeypatch, values):
    monkeypatch.setattr(neighbourhood, "_LARGEST_PART", 16)
    both = [chains_of(2, **HEAVY | values | {"thermalize": 2}, square=square) for square in (None, 15)]
    for _ in range(3):
        whole, squares = (chains.advance() for chains in both)
        for key in ("log_det", "delta_level4", "delta_level3"):
            assert [row[key] for row in squares] == pytest.approx([row[key] for row in whole], abs=1e-6)
    np.testing.assert_array_equal(*(chains.state.links for chains in both))


def run(out, **values):
    return fg.run(fg.Parameters(**HEAVY | {"beta": 2, "thermalize": 4, "steps": 3, "seed": 1} | values, out=out)).out


def true_error(out, m0):
    with h5py.File(out / "history.h5") as file:
        return abs(file["log_det"][0] - reference.lu_log_det(fg.load_links(out)[0], m0))


def test_a_small_square_is_reported_with_one_that_does(tmp_path, caplog):
    values = {"size": 64, "m0": 0.5, "save_every": 1}
    summary = fg.analyze(out := run(tmp_path / "small", square=4, **values))
    assert summary["determinant_error"] == pytest.approx(true_error(out, 0.5), rel=0.3)
    assert "inexact determinant" in summary["doubts"]["plaquette"] and "not exact" in caplog.text
    advised = int(summary["warnings"][0].split("--square ")[1].split()[0])
    assert 0 < fg.analyze(out := run(tmp_path / "advised", square=advised, **values))["determinant_error"] < 1e-6
    assert true_error(out, 0.5) < 1e-6 and fg.analyze(run(tmp_path / "whole"))["determinant_error"] == 0


@pytest.mark.parametrize(("start", "aim"), [("cold", square_sides.AIM), ("quenched", 0.0)])
def test_every_field_is_checked_after_a_cold_start_and_near_the_tolerance(monkeypatch, start, aim):
    """Every error is beyond an aim of zero, whichever field this machine's rounding leads to."""
    monkeypatch.setattr("flowgc_mpi.algorithms.determinants.AIM", aim)
    m0 = 0.8
    chains = chains_of(size=24, m0=m0, square=8, start=start, thermalize=0)
    for _ in range(3):
        (row,) = chains.advance()
        error = abs(row["log_det"] - reference.lu_log_det(chains.state.links[0], m0))
        assert row["determinant_error"] == pytest.approx(error, rel=1e-3, abs=1e-11)


def test_a_square_is_advised_only_if_it_has_been_tried(tmp_path):
    summary = fg.analyze(run(tmp_path, size=32, m0=0.1, square=4))
    assert "--determinant whole would do" in summary["warnings"][0]


def test_the_chosen_square_is_stored_and_resumed(tmp_path):
    values = {"size": 64, "m0": 0.4, "save_every": 1}
    run(tmp_path / "cut", determinant="squares", **values, steps=0)
    assert_same_chain(run(tmp_path / "cut", **values), out := run(tmp_path / "one", determinant="squares", **values))
    with h5py.File(out / "history.h5") as file:
        assert 16 <= json.loads(file.attrs["settings"])["square"] <= 32 and true_error(out, 0.4) < 1e-6
    with pytest.raises(fg.InputError, match="determinant is whole here and was squares"):
        run(out, determinant="whole", **values)


@pytest.mark.parametrize(("m0", "sides"), [(0.8, [16]), (-0.15, [0])])
def test_auto_takes_squares_only_where_they_suffice(monkeypatch, m0, sides):
    monkeypatch.setattr("flowgc_mpi.parameters.parameters.SMALLEST_FOR_SQUARES", 64)
    chains = chains_of(size=64, m0=m0, thermalize=0)
    (row,) = chains.advance()
    assert [square.side for square in chains.determinants.squares] == sides
    assert row["log_det"] == pytest.approx(reference.lu_log_det(chains.state.links[0], m0), abs=1e-6)


@pytest.mark.parametrize(("slack", "tried"), [(0.0, [96, 144, 88, 132]), (0.1, [96, 144])])
def test_slack_takes_a_side_that_has_been_tried(monkeypatch, slack, tried):
    """Errors that fall like exp(−0.2·side) reach the aim at side 81."""
    sides = []

    def log_dets(lattice, links, operators, side):
        sides.append(side)
        return np.exp([-0.2 * side])

    monkeypatch.setattr(square_sides, "log_dets", log_dets)
    errors = square_sides.Errors(SimpleNamespace(size=(2048, 2048)), None, None, (64, np.exp([-0.2 * 64])))
    assert errors.sufficient(64, 4, slack) == tried[-2] and sides == tried


LARGE = fg.Parameters(size=2048, beta=8.45, m0=0.0)


def test_a_large_lattice_gets_larger_blocks_unless_it_is_stored_or_told():
    new, note = settled(replace(LARGE, steps=5), None, 1)
    assert new.block == 32 and "--block 32" in note and memory_per_rank(new, 1) < 2.5e9
    assert settled(LARGE, new.chain("tree"), 1)[0].chain("tree") == new.chain("tree")
    old = replace(LARGE, determinant="whole").chain("tree")
    assert "determinant" not in old.options and settled(LARGE, old, 1)[0].chain("tree") == old
    assert settled(fg.Parameters(size=2048, beta=8.45, m0=0.0, block=16), None, 1)[0].block == 16


def test_a_sweep_gets_a_tile_for_each_rank_and_plan_stays_within_the_memory(monkeypatch):
    sweep = fg.Parameters(size=512, beta=8.45, m0=0.0, algorithm="sweep")
    assert settled(sweep, None, 1)[0].tiles == (1, 1) and np.prod(settled(sweep, None, 16)[0].tiles) >= 16
    monkeypatch.setattr("flowgc_mpi.planning.plan.node_memory", lambda: 24e9)
    result = plan(2048, 8.45, None, m0=0.0)
    assert result["square"] == 128 and result["recommended"]["memory_gb"] < 24 < result["sweep_memory_gb"]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"square": 8, "determinant": "whole"}, "not to whole"),
        ({"square": 17}, "at most 16"),
        ({"square": 8, "algorithm": "sweep", "tiles": 1}, "Give it --tiles"),
    ],
)
def test_a_bad_square_is_named(values, words):
    with pytest.raises(fg.InputError, match=words):
        fg.Parameters(**HEAVY | values, beta=2)
