"""A Gaussian charge has known moments at any θ."""

import numpy as np
import pytest
from analysis.synthetic import assert_agrees, correlated, write_run

import flowgc_mpi

COUNT, VARIANCE = 20000, 2.0
STEPS, VALUES = np.arange(1, COUNT + 1), np.arange(-12, 13)
CHANCES = np.exp(-(VALUES**2) / (2 * VARIANCE)) / np.sqrt(2 * np.pi * VARIANCE)
CHARGES = np.random.default_rng(0).choice(VALUES, COUNT, p=CHANCES / CHANCES.sum())


def test_the_distribution_and_the_sectors(flowgc, tmp_path):
    own = {"own": {"step": STEPS[::4], "value": (np.abs(CHARGES) + correlated(COUNT, 0))[::4]}}
    run = write_run(tmp_path, charge=CHARGES, plaquette=CHARGES**2 + correlated(COUNT, 0), series=own)
    summary = flowgc_mpi.analyze(run)
    assert_agrees(summary["fourth_cumulant"], 0)
    for q in (0, 1, 3):
        assert_agrees(summary["charge_distribution"][str(-q)], CHANCES[12 + q])
        assert_agrees(summary["sectors"][str(q)]["plaquette"], q * q)
        assert_agrees(summary["sectors"][str(q)]["observables"]["own"], q)
    assert summary["doubts"]["charge_distribution/6"] == ["rare charges"] and summary["warnings"] == []
    assert "charge_distribution/3" not in summary["doubts"]
    assert "probability" in flowgc("analyze", run, "--sectors").out


def test_reweighting_to_an_angle(flowgc, tmp_path):
    run = write_run(tmp_path, charge=CHARGES)
    summary = flowgc_mpi.analyze(run, theta=0.8)
    assert_agrees(summary["theta"]["free_energy"], VARIANCE * 0.8**2 / 2 / 256)
    assert_agrees(summary["theta"]["imaginary_charge"], VARIANCE * 0.8)
    assert_agrees(summary["theta"]["charge_squared"], VARIANCE - (VARIANCE * 0.8) ** 2)
    assert summary["warnings"] == [] and "reweighting to θ = 3 fails" in flowgc("analyze", run, "--theta", 3).out


def test_an_odd_and_complex_observable_at_an_angle_and_in_the_sectors(flowgc, tmp_path):
    """With ⟨Q⟩ = iθσ² and ⟨Q²⟩ = σ² − θ²σ⁴, the observable (1 + 2i)·Q + i·Q² is known at any θ."""
    values = (1 + 2j) * CHARGES + 1j * CHARGES**2 + (1 + 1j) * correlated(COUNT, 0)
    run = write_run(tmp_path / "run", charge=CHARGES, series={"own": {"step": STEPS, "value": values}})
    summary = flowgc_mpi.analyze(run, theta=0.5)
    at_theta, sector = summary["theta"]["observables"]["own"], summary["sectors"]["2"]["observables"]["own"]
    for result, exact in ((at_theta, (1 + 2j) * 1j + 1j), (sector, 4j), (sector["odd"], 2 + 4j)):
        assert_agrees(result, exact.real)
        assert_agrees(result["imag"], exact.imag)
    assert "sign(Q)" in flowgc("analyze", run, "--sectors").out
    real = write_run(tmp_path / "real", charge=CHARGES, series={"own": {"step": STEPS, "value": 1.0 * CHARGES}})
    assert_agrees(flowgc_mpi.analyze(real, theta=0.5)["theta"]["observables"]["own"]["imag"], VARIANCE * 0.5)


@pytest.mark.parametrize("flavours", [1, 2])
def test_an_odd_count_reweights_every_estimate_by_the_sign(tmp_path, flavours):
    sign = np.where(np.random.default_rng(1).random(COUNT) < 0.25, -1, 1)
    values = (sign < 0) + 0.1 * correlated(COUNT, 0)
    series = {
        name: {"step": STEPS[::3], column: values[::3]} for name, column in (("own", "value"), ("condensate",) * 2)
    }
    run = write_run(tmp_path, parameters={"flavours": flavours}, series=series, sign=sign, plaquette=values)
    summary = flowgc_mpi.analyze(run)
    assert_agrees(summary["sign"], 0.5)
    for result in (
        summary["plaquette"],
        summary["condensate"],
        summary["observables"]["own"],
        summary["sectors"]["1"]["plaquette"],
    ):
        assert_agrees(result, -0.5 if flavours == 1 else 0.25)
    assert ("sectors/1/condensate" in summary["doubts"]) == (flavours == 1)
    assert summary["warnings"] == []


def test_a_small_sign_gets_a_warning(tmp_path):
    sign = np.where(np.random.default_rng(1).random(COUNT) < 0.49, -1, 1)
    (warning, *_) = flowgc_mpi.analyze(write_run(tmp_path, parameters={"flavours": 3}, sign=sign))["warnings"]
    assert "⟨sign⟩" in warning and "too small to trust" in warning


def test_a_field_costs_what_its_slowest_observable_does(tmp_path):
    modes = np.array([[correlated(COUNT, rho, [mu, part]) for part in (0, 1)] for mu, rho in enumerate((0.5, 0.9))])
    summary = flowgc_mpi.analyze(write_run(tmp_path, flux_modes=modes.transpose(2, 0, 1)))
    assert summary["slowest"] == "flux_mode_1"
    assert summary["core_seconds_per_independent_field"] == pytest.approx(2 * 9.5 * 0.5, rel=0.15)
