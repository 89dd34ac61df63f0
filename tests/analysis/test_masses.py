import math

import numpy as np
import pytest
from analysis.synthetic import assert_agrees, cosh, free_correlators, write_run

import flowgc_mpi

ENERGY = math.log(1.2)
STEPS = np.arange(1, 401)


def noisy(correlator, size=1e-3, seed=0):
    return correlator * np.random.default_rng(seed).normal(1, size, (len(STEPS), *correlator.shape))


def loops_with(correlator, seed):
    """Gaussian loops on a lattice of width 4, with ⟨L(t0) L(t0 + t)⟩ / L1 equal to the correlator."""
    noise = np.fft.rfft(np.random.default_rng(seed).normal(size=(len(STEPS), 64)))
    return np.fft.irfft(noise * np.sqrt(4 * np.fft.rfft(correlator).real))


@pytest.mark.parametrize("fit_range", [None, (1, 6), (1, 2)])
def test_the_masses_of_free_quarks(tmp_path, fit_range):
    run = write_run(tmp_path, 200, series={"correlators": free_correlators(0.2)})
    summary = flowgc_mpi.analyze(run, fit_range=fit_range)
    assert_agrees(summary["m_ps"], 2 * ENERGY)
    assert_agrees(summary["m_pcac"], math.sinh(2 * ENERGY) / 2)
    assert summary["m_ps"]["error"] < 2e-4 and summary["fits"]["m_ps"]["p_value"] > 0.01
    assert summary["fits"]["m_pcac"]["left_out"].keys() == ({"1"} if fit_range else set())


def test_an_unknown_mass_has_its_reason(flowgc, tmp_path):
    run = write_run(tmp_path / "run", 200, series={"correlators": free_correlators(0.2)})
    result = flowgc("analyze", run, "--fit-range", 1, 1)
    assert "unknown" in result.out and "m_pcac is unknown: the derivative would reach the contact term" in result.out
    few = write_run(tmp_path / "few", 200, series={"correlators": free_correlators(0.2, 3)})
    assert "too few measurements" in flowgc_mpi.analyze(few)["fits"]["m_ps"]["reason"]


def test_a_time_that_is_dropped_and_a_false_plateau_are_reported(tmp_path):
    correlator = cosh(0.3) + cosh(0.6)
    correlator[[11, -11]] *= 3
    table = {"step": STEPS, "pseudoscalar": noisy(correlator), "axial": noisy(correlator)}
    run = write_run(tmp_path, 400, series={"correlators": table})
    assert "m_ps leaves out t = 10" in " ".join(flowgc_mpi.analyze(run)["warnings"])
    early = flowgc_mpi.analyze(run, fit_range=(2, 6))
    assert early["fits"]["m_ps"]["chi_squared"] > 1000 and "m_ps has no plateau" in " ".join(early["warnings"])


def test_replicas_may_be_measured_at_different_intervals_or_not_at_all(tmp_path):
    tables = [
        {},
        {"correlators": free_correlators(0.2)},
        {"correlators": free_correlators(0.2) | {"step": 3 * np.arange(1, 41)}},
    ]
    runs = [write_run(tmp_path / str(seed), 200, seed, series=table) for seed, table in enumerate(tables)]
    assert flowgc_mpi.analyze(*runs)["m_ps"]["value"] == pytest.approx(2 * ENERGY, abs=1e-3)


@pytest.mark.parametrize("flavours", [1, 2, 3])
def test_the_eta_by_both_routes(tmp_path, flavours):
    hairpin = 0.002 * cosh(0.1)
    connected = cosh(0.45) + flavours * hairpin
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(connected), "axial": noisy(connected)},
        "loops": {"step": STEPS, "pseudoscalar_loops": loops_with(hairpin, 1)},
        "plaquette_correlator": {"step": STEPS, "plaquette_correlator": -noisy(cosh(0.45), 0.1)},
    }
    summary = flowgc_mpi.analyze(write_run(tmp_path, 400, parameters={"flavours": flavours}, series=series))
    for key in ("m_eta", "m_eta_gauge"):
        assert_agrees(summary[key], 0.45)
        assert summary[key]["error"] < 0.003


def test_the_charged_and_the_neutral_pion(tmp_path):
    hairpin, common = 0.001 * cosh(0.1), loops_with(cosh(0.1), 1)
    connected = np.array([[cosh(0.4) + hairpin / 2, cosh(0.5)], [cosh(0.5), cosh(0.4) + hairpin / 2]])
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(connected), "axial": noisy(connected)},
        "loops": {"step": STEPS, "pseudoscalar_loops": np.stack([common, common + loops_with(hairpin, 2)], 1)},
    }
    run = write_run(tmp_path, 400, parameters={"m0": [0.1, 0.2], "flavours": [2, 1]}, series=series)
    summary = flowgc_mpi.analyze(run)
    assert_agrees(summary["m_pi_charged"], 0.5)
    assert_agrees(summary["m_pi_neutral"], 0.4)
