import numpy as np
from analysis.synthetic import write_run

import flowgc_mpi as fg


def compared(tmp_path, count=4000, parameters=(), **columns):
    first = write_run(tmp_path / "a", 4000)
    second = write_run(tmp_path / "b", count, 2, {"algorithm": "sweep"} | dict(parameters), **columns)
    return fg.analyze(first, second).get("comparisons", [None])[0]


def test_equal_chains_agree_and_their_costs_are_compared(tmp_path):
    result = compared(tmp_path, seconds=np.full(4000, 0.75))
    ratio = result["core_seconds_per_independent_field"]["ratio"]
    assert result["agree"] is True and abs(ratio["value"] - 3) < 3 * ratio["error"] < 3


def test_another_distribution_of_the_charge_with_the_same_moments_is_caught(tmp_path):
    charges = np.random.default_rng(5).choice([-2, 0, 2], 4000, p=[1 / 12, 5 / 6, 1 / 12])
    result = compared(tmp_path, charge=charges)
    assert result["observables"]["charge_squared"]["agree"] and "P(Q = 1)" in result["differing"]


def test_a_frozen_or_short_run_is_not_said_to_agree(tmp_path):
    assert compared(tmp_path, charge=np.zeros(4000, int))["agree"] is None
    assert compared(tmp_path, 50)["agree"] is None


def test_other_theories_are_not_compared(tmp_path):
    assert compared(tmp_path, parameters={"m0": 0.2}) is None


def test_a_mass_that_was_given_as_kappa_is_the_same_mass(tmp_path):
    first = write_run(tmp_path / "a", 4000, 1, {"m0": -0.4})
    second = write_run(tmp_path / "b", 4000, 2, {"algorithm": "sweep", "m0": 1 / (2 * 0.3125) - 2})
    assert fg.analyze(first, second)["comparisons"][0]["agree"] is True


def test_the_signs_of_different_determinants_are_not_compared(tmp_path):
    signs = np.random.default_rng(0).choice([1, -1], 4000, p=[0.9, 0.1])
    first = write_run(tmp_path / "a", 4000, 1, {"m0": [0.1, -0.7], "flavours": [2, 2]})
    second = write_run(tmp_path / "b", 4000, 2, {"m0": [-0.7, 0.1], "flavours": [2, 2]}, sign=signs)
    assert fg.analyze(first, second)["comparisons"][0]["agree"] is True
