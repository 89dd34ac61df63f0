"""Errors against series of known autocorrelation, and the warnings when they cannot be trusted."""

import numpy as np
import pytest
from analysis.synthetic import correlated, free_correlators, write_run

import flowgc_mpi
from flowgc_mpi.analysis.means import plain_mean


def every(gap, first, last):
    return np.arange(first + gap, last + 1, gap)


SPACINGS = {
    "even": [every(5, 0, 8000)],
    "two more at another interval": [np.r_[every(2, 0, 8000), 8001, 8002]],
    "during the run and on saved fields": [np.union1d(every(7, 0, 8000), every(20, 0, 8000))],
    "dense, then sparse": [np.r_[every(1, 0, 3000), every(40, 3000, 50000)]],
    "sparse, then dense": [np.r_[every(30, 0, 60000), every(1, 60000, 61000)]],
    "a short dense stretch": [np.r_[every(50, 0, 60000), every(1, 60000, 60300)]],
    "intervals with no common divisor": [np.r_[every(7, 0, 7000), every(3, 7000, 10000)]],
    "a pause": [np.r_[every(2, 0, 3000), every(2, 20000, 23000)]],
    "fields that were removed": [np.sort(np.random.default_rng(0).choice(every(2, 0, 12000), 2000, replace=False))],
    "replicas at other intervals": [every(2, 0, 4000), every(3, 0, 4000), every(20, 0, 20000)],
    "many short replicas": [every(1, 0, 40)] * 64,
    "replicas with a few samples each": [every(10, 0, 40)] * 64,
}


@pytest.mark.parametrize("rho", [0.0, 0.9])
@pytest.mark.parametrize("case", SPACINGS)
def test_the_error_is_right_for_any_spacing(case, rho):
    steps, errors = SPACINGS[case], []
    exact = np.sqrt(sum((rho ** np.abs(own[:, None] - own)).sum() for own in steps)) / sum(map(len, steps))
    for seed in range(8):
        series = [correlated(own[-1] + 1, rho, [seed, k])[own] for k, own in enumerate(steps)]
        result = plain_mean(series, steps)
        assert result.value == pytest.approx(np.concatenate(series).mean(), abs=1e-12)
        errors.append(result.error)
    assert np.mean(errors) == pytest.approx(exact, rel=0.15)


def warnings_of(*runs, **options):
    return " ".join(flowgc_mpi.analyze(*runs, **options)["warnings"])


def test_replicas_that_disagree_get_a_warning_and_a_large_error(tmp_path):
    runs = [
        write_run(tmp_path / str(k), 2000, k, plaquette=mean + 1e-3 * correlated(2000, 0, k))
        for k, mean in enumerate((0.90, 0.94))
    ]
    assert "replicas disagree about plaquette" in warnings_of(*runs)
    assert flowgc_mpi.analyze(*runs)["plaquette"]["error"] == pytest.approx(0.02, rel=0.01)


@pytest.mark.parametrize(
    "trend",
    [lambda x: 3 * x, lambda x: 8 * np.exp(-x / 0.02), lambda x: 2.0 * (x > 0.8), lambda x: 500 * x],
    ids=["slow", "thermalising", "late jump", "overwhelming"],
)
def test_a_drift_gets_a_warning(tmp_path, trend):
    run = write_run(tmp_path, 3000, plaquette=correlated(3000, 0.8) + trend(np.linspace(0, 1, 3000)))
    assert "plaquette drifts" in warnings_of(run)


def test_discarding_the_start_ends_the_warning(tmp_path):
    run = write_run(tmp_path, 3000, plaquette=correlated(3000, 0.8) + 8 * np.exp(-np.arange(3000) / 60))
    assert warnings_of(run, discard=400) == ""


@pytest.mark.parametrize(("m0", "critical"), [(0.02, True), (0.2, False)])
def test_heavy_tails_get_a_warning_that_blames_only_light_quarks(tmp_path, m0, critical):
    """A near-zero mode λ has the weight λ² and adds 1/λ², so the variance is infinite."""
    table = free_correlators(m0, 750)
    table["pseudoscalar"] = table["pseudoscalar"] * (1 + 0.1 * np.random.default_rng(1).random((750, 1)) ** (-2 / 3))
    text = warnings_of(write_run(tmp_path, 3750, series={"correlators": table}))
    assert "heavy tails" in text and ("critical mass" in text) == critical


@pytest.mark.parametrize(("count", "warned"), [(60, True), (2000, False)])
def test_a_log_normal_pion_needs_enough_measurements(tmp_path, count, warned):
    table = free_correlators(0.2, count)
    table["pseudoscalar"] = table["pseudoscalar"] * np.random.default_rng(1).lognormal(0, 0.9, (count, 1))
    summary = flowgc_mpi.analyze(write_run(tmp_path, 5 * count, series={"correlators": table}))
    assert ("heavy tails" in summary["doubts"].get("m_ps", ())) == warned


def test_a_negative_determinant_puts_the_quarks_in_doubt_but_not_the_gauge_field(tmp_path):
    signs = np.where(np.arange(1000) == 500, -1, 1)
    summary = flowgc_mpi.analyze(
        write_run(tmp_path, 1000, sign=signs, series={"correlators": free_correlators(0.2, 200)})
    )
    assert summary["doubts"]["m_ps"] == ["heavy tails"] and "plaquette" not in summary["doubts"]


def test_an_observable_that_is_slower_than_the_chain_gets_a_warning(tmp_path):
    own = {"own": {"step": np.arange(1, 1001), "value": correlated(1000, 0.995)}}
    assert "too few for reliable errors of observables.own" in warnings_of(write_run(tmp_path, 1000, series=own))


def test_sound_runs_stay_free_of_warnings(tmp_path):
    runs = [
        write_run(tmp_path / str(k), 1000, k, series={"correlators": free_correlators(0.2, 200, k)}) for k in range(9)
    ]
    assert [warnings_of(*chosen) for chosen in (runs, runs[:2], *([run] for run in runs))] == [""] * 11
