"""The test of tools/calibrate.py, on synthetic ensembles whose true values are known exactly."""

import numpy as np
import pytest
from analysis.synthetic import correlated, cosh, gaussian_slices, write_run
from studies.calibration.pulls import by_family, estimates_of

import flowgc_mpi

ENSEMBLES, EXTENT, PION, ETA = 40, 20, 0.4, 0.48
HAIRPIN = (cosh(PION, EXTENT) - cosh(ETA, EXTENT) * 0.8) / 3
TRUTH = {"plaquette": -0.25, "sign": 0.8, "charge_squared": 2 / 3, "m_ps": PION, "m_eta": ETA}


def replica(out, count, seed):
    """Three flavours, with a sign that the plaquette feels, and an η that fades into the noise of the loops."""
    rng = np.random.default_rng(seed)
    sign = np.where(rng.random(count) < 0.1, -1, 1)
    steps = np.arange(1, count + 1)
    noise = 0.3 * correlated(count, 0.5, [seed, 2])[:, None] + rng.normal(0, 0.2, (count, EXTENT))
    series = {
        "correlators": {"step": steps, "pseudoscalar": cosh(PION, EXTENT) * (1 + noise)},
        "loops": {"step": steps, "pseudoscalar_loops": gaussian_slices(HAIRPIN, count, [seed, 3])},
    }
    plaquette = correlated(count, 0.6, [seed, 4]) + 2 * (sign < 0)
    return write_run(out, count, seed, {"size": [EXTENT, 4], "flavours": 3}, series, sign=sign, plaquette=plaquette)


@pytest.fixture(scope="module")
def summaries(tmp_path_factory):
    """Each ensemble is a long replica and a very short one."""
    out = tmp_path_factory.mktemp("calibration")
    pairs = [[replica(out / f"{k}_{n}", n, 1000 * k + n) for n in (500, 3)] for k in range(ENSEMBLES)]
    return [flowgc_mpi.analyze(*runs) for runs in pairs]


def judged(summaries, change=lambda result: {}):
    """The sign's warning about the quarks is set aside, since these have no modes near zero."""
    ensembles = [
        {path: result | {"doubts": None} | change(result) for path, result in estimates_of(summary).items()}
        for summary in summaries
    ]
    return by_family(ensembles, {path: {"value": value, "error": 0} for path, value in TRUTH.items()})


def test_the_pulls_have_the_mean_0_and_the_width_1(summaries):
    families = judged(summaries)
    assert {path: pulls.holds for path, pulls in families.items()} == dict.fromkeys(TRUTH, True), families
    assert all(pulls.given == ENSEMBLES for pulls in families.values())


@pytest.mark.parametrize(
    "change",
    [lambda result: {"error": result["error"] / 2}, lambda result: {"value": result["value"] + result["error"]}],
    ids=["small errors", "a bias"],
)
def test_wrong_estimates_fail(summaries, change):
    assert not any(pulls.holds for pulls in judged(summaries, change).values())


def test_no_window_depends_on_the_data(summaries):
    assert {str(summary["fits"]["m_eta"]["range"]) for summary in summaries} == {"[4, 5]"}
