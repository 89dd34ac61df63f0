"""Estimates that rest on rare fields, or whose correlation the Γ method cannot see, are in doubt."""

import numpy as np
import pytest
from analysis.synthetic import correlated, write_run

import flowgc_mpi

STEPS = np.arange(1, 4001)


def condensate_run(out, charged, measured):
    charges = 1 * np.isin(STEPS, charged)
    values = 0.02 + 0.003 * correlated(len(STEPS), 0) + 0.3 * charges
    series = {"condensate": {"step": measured, "condensate": values[measured - 1]}}
    return flowgc_mpi.analyze(write_run(out, len(STEPS), charge=charges, series=series))


def test_a_sector_that_no_measured_field_has(tmp_path):
    charged = np.random.default_rng(0).choice(STEPS[STEPS % 40 > 0], 80, replace=False)
    sparse = condensate_run(tmp_path / "sparse", charged, STEPS[39::40])
    assert sparse["condensate"]["value"] + 10 * sparse["condensate"]["error"] < 0.026
    assert sparse["doubts"]["condensate"] == ["rare charges"] and "condensate" in sparse["warnings"][0]
    dense = condensate_run(tmp_path / "dense", charged, STEPS)
    assert dense["condensate"]["value"] == pytest.approx(0.026, abs=2e-4) and "condensate" not in dense["doubts"]


@pytest.mark.parametrize(("visits", "is_rare"), [(1, True), (4, True), (40, False)])
def test_a_sign_that_is_rarely_negative(tmp_path, visits, is_rare):
    starts = np.random.default_rng(1).choice(len(STEPS) - 3, visits, replace=False)
    sign = 1 - 2 * np.isin(STEPS, starts[:, None] + np.arange(1, 4))
    summary = flowgc_mpi.analyze(write_run(tmp_path, len(STEPS), parameters={"flavours": 3}, sign=sign))
    assert ("rare events" in summary["doubts"].get("sign", ())) == is_rare
    assert (
        any("⟨sign⟩" in warning for warning in summary["warnings"]) == is_rare and "plaquette" not in summary["doubts"]
    )


def test_chains_that_take_turns(tmp_path):
    chains = np.array([correlated(250, 0.8, seed) for seed in range(16)])
    mixed = flowgc_mpi.analyze(write_run(tmp_path / "mixed", 4000, plaquette=chains.T.ravel()))
    assert "late correlation" in mixed["doubts"]["plaquette"] and "--chains 16" in " ".join(mixed["warnings"])
    assert not flowgc_mpi.analyze(write_run(tmp_path / "in_turn", 4000, plaquette=chains.ravel()))["warnings"]
