"""Histories with known answers, written through the package's own writer."""

import csv
import json
import math

import numpy as np
import pytest
from helpers import assert_refused, history, lattice_of, run_short
from scipy.signal import lfilter

import flowgc_mpi
from flowgc_mpi.analysis.estimates import pyerrors, with_uncertainty
from flowgc_mpi.fermions.observables import wall_correlators
from flowgc_mpi.fermions.wilson import WilsonOperator
from flowgc_mpi.storage.history import extend_history


def write_run(out, count=20000, seed=1, beta=2.0, measurements=None, **columns):
    rng = np.random.default_rng(seed)
    change = rng.normal(-0.5, 1.0, count)
    table = {
        "step": np.arange(1, count + 1),
        "plaquette": lfilter([0.6], [1, -0.8], rng.normal(size=count)),  # unit variance, τ_int = 4.5
        "charge": rng.integers(-1, 2, count),
        "acceptance_level4": 1.0 * (np.log(rng.random(count)) < change),
        "delta_level4": change,
        "delta_squared_level4": change**2,
    } | {
        name: np.full(count, value) for name, value in {"log_det": 1.0, "sign": 1, "seconds": 0.25, "cores": 2}.items()
    }
    parameters = {"size": [64, 4], "beta": beta, "m0": 0.1, "algorithm": "hmc", "seed": seed}
    out.mkdir()
    attributes = {"parameters": json.dumps(parameters), "settings": "{}"}
    extend_history(out / "history.h5", attributes, table | columns, measurements or {}, 0)
    return out


def assert_agrees(found, value):
    assert abs(found["value"] - value) < 4 * found["error"]


def test_errors_and_rates_against_analytic_values(tmp_path):
    found = flowgc_mpi.analyze(write_run(tmp_path / "run"))
    assert found["plaquette"]["tau_int"] == pytest.approx(4.5, rel=0.15)
    assert found["plaquette"]["error"] == pytest.approx(math.sqrt(9 / 20000), rel=0.1)
    for name, value in {"charge_squared": 2 / 3, "susceptibility": 2 / 3 / 256, "tunneling_rate": 8 / 9}.items():
        assert_agrees(found[name], value)
    level = found["levels"]["level4"]
    assert_agrees(level["variance"], 1.0)
    assert_agrees(level["acceptance"], level["predicted_acceptance"])
    assert found["acceptance"] == {
        "level1": None,
        "level2": None,
        "level3": None,
        "level4": level["acceptance"]["value"],
    }
    assert found["core_seconds_per_independent_charge"] == pytest.approx(0.5, rel=0.1) and found["warnings"] == []


def test_replicas_are_combined_and_other_runs_stand_apart(flowgc, tmp_path):
    a, b, c = write_run(tmp_path / "a"), write_run(tmp_path / "b", seed=2), write_run(tmp_path / "c", 100, beta=3.0)
    both, other = flowgc("analyze", a, c, b, "--json").json["ensembles"]
    assert (both["steps"], other["steps"]) == (40000, 100)
    assert both["plaquette"]["error"] == pytest.approx(math.sqrt(9 / 40000), rel=0.1)
    assert_refused(flowgc("analyze", a, a), "same seed")
    assert flowgc_mpi.analyze(a, discard=15000)["steps"] == 5000


def test_a_frozen_charge_has_a_warning_and_no_error_bar(flowgc, tmp_path):
    runs = [write_run(tmp_path / str(q), 1000, seed=q, charge=np.full(1000, q)) for q in (2, 3)]
    for given in (runs[:1], runs):
        result = flowgc("analyze", *given, "--json", "--plot", tmp_path / "frozen.png")
        assert "frozen" in result.err and result.json["core_seconds_per_independent_charge"] is None
        assert all(result.json[name]["error"] is None for name in ("charge", "charge_squared", "tunneling_rate"))


@pytest.mark.parametrize("count", [1, 4, 8, 30])
def test_a_short_run_has_a_warning_and_valid_json(flowgc, tmp_path, count):
    result = flowgc("analyze", write_run(tmp_path / "run", count), "--json")
    assert "too short" in result.err and "NaN" not in result.out and result.json["plaquette"]["error"] != 0
    assert flowgc("analyze", tmp_path / "run").status == 0


def free_measurements(m0, count=40):
    """Free quarks at rest, with a little noise."""
    wall = np.zeros((64, 4), complex)
    wall[0] = 1
    exact = wall_correlators(WilsonOperator(lattice_of((64, 4)), np.zeros((2, 64, 4)), m0), wall, 0)
    pseudoscalar, axial = exact[:, None] * np.random.default_rng(0).normal(1, 1e-3, (2, count, 64))
    rest = {"condensate": np.ones(count), "wilson_loops": np.ones((count, 2, 2))}
    return {"step": 5 * np.arange(1, count + 1), "pseudoscalar": pseudoscalar, "axial": axial, **rest}


def test_the_masses_of_free_quarks(tmp_path):
    found = flowgc_mpi.analyze(write_run(tmp_path / "run", 200, measurements=free_measurements(0.2)))
    energy = math.log(1.2)
    assert_agrees(found["m_ps"], 2 * energy)
    assert_agrees(found["m_pcac"], math.sinh(2 * energy) / 2)
    assert found["m_ps"]["error"] < 1e-4


def test_replicas_may_be_measured_at_different_intervals_or_not_at_all(tmp_path):
    measured = free_measurements(0.2)
    tables = [None, measured, measured | {"step": 3 * np.arange(1, 41)}]
    runs = [write_run(tmp_path / str(seed), 200, seed, measurements=table) for seed, table in enumerate(tables)]
    assert flowgc_mpi.analyze(*runs)["m_ps"]["value"] == pytest.approx(2 * math.log(1.2), abs=1e-3)


def test_the_exports_hold_the_same_numbers(flowgc, tmp_path):
    run = write_run(tmp_path / "run", 200, measurements=free_measurements(0.2))
    files = ("--csv", tmp_path / "a.csv", "--pyerrors", tmp_path / "a", "--plot", tmp_path / "a.png")
    found = flowgc("analyze", run, "--json", *files).json
    rows = {row["observable"]: row for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())}
    observables = {obs.tag: obs for obs in pyerrors.input.json.load_json(str(tmp_path / "a"), verbose=False)}
    for name in ("plaquette", "charge_squared", "m_ps"):
        observables[name].gamma_method()
        assert float(rows[name]["error"]) == found[name]["error"] == pytest.approx(observables[name].dvalue)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_measuring_saved_fields_equals_measuring_during_the_run(flowgc, tmp_path):
    during = run_short(tmp_path / "during", save_every=0, measure_every=1, sources=2).out
    after = run_short(tmp_path / "after", save_every=1, steps=5).out
    assert flowgc_mpi.measure_run(after, sources=2) == 5
    run_short(after, save_every=1)
    assert flowgc("measure", after, "--sources", 2, "--json").json == {"measured": 7}
    ours, theirs = flowgc_mpi.analyze(during), flowgc_mpi.analyze(after)
    for name in ("plaquette", "m_ps", "m_pcac", "condensate"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-10)
    assert ours["wilson_loops"]["2x3"] == pytest.approx(theirs["wilson_loops"]["2x3"], rel=1e-10)
    single = flowgc_mpi.measure(after / "configs/cfg_00000003.h5", full=True, sources=2)
    np.testing.assert_allclose(single["pseudoscalar"], history(during)["measurements/pseudoscalar"][2], rtol=1e-12)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.940843, 7.1e-5, "0.940843(71)"), (21.93, 2.51, "21.9(2.5)"), (67.6, 11.2, "68(11)"), (3, None, "3")],
)
def test_the_notation_of_errors(value, error, text):
    assert with_uncertainty({"value": value, "error": error}) == text
