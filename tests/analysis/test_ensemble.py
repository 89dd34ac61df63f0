import csv
import math

import numpy as np
import pytest
from analysis.synthetic import assert_agrees, correlated, free_correlators, write_run
from helpers import assert_refused

import flowgc_mpi
from flowgc_mpi.analysis.chains import pyerrors
from flowgc_mpi.analysis.means import Uncertain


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
    a, b, c = (
        write_run(tmp_path / "a"),
        write_run(tmp_path / "b", seed=2),
        write_run(tmp_path / "c", 100, parameters={"beta": 3.0}),
    )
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
        assert "m_eta" in result.err and "frozen charge" in result.json["doubts"]["plaquette"]
        assert all(result.json[name]["error"] is None for name in ("charge", "charge_squared", "tunneling_rate"))


@pytest.mark.parametrize(("count", "stay", "is_frozen"), [(16, 1, False), (40, 20, True), (1000, 100, True)])
def test_a_charge_that_changes_often_in_a_short_run_is_not_called_frozen(tmp_path, count, stay, is_frozen):
    doubts = flowgc_mpi.analyze(write_run(tmp_path, count, charge=np.arange(count) // stay % 2))["doubts"]["plaquette"]
    assert ("frozen charge" in doubts) == is_frozen and (is_frozen or "short run" in doubts)


@pytest.mark.parametrize("count", [1, 4, 8, 30])
def test_a_short_run_has_a_warning_and_valid_json(flowgc, tmp_path, count):
    result = flowgc("analyze", write_run(tmp_path / "run", count), "--json")
    assert "too short" in result.err and "NaN" not in result.out and result.json["plaquette"]["error"] != 0
    assert flowgc("analyze", tmp_path / "run").status == 0


def test_the_exports_hold_the_same_numbers(flowgc, tmp_path):
    run = write_run(tmp_path / "run", 200, series={"correlators": free_correlators(0.2)})
    files = ("--csv", tmp_path / "a.csv", "--pyerrors", tmp_path / "a", "--plot", tmp_path / "a.png")
    found = flowgc("analyze", run, "--json", *files).json
    rows = {row["observable"]: row for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())}
    observables = {obs.tag: obs for obs in pyerrors().input.json.load_json(str(tmp_path / "a"), verbose=False)}
    for name in ("plaquette", "charge_squared", "m_ps"):
        observables[name].gamma_method()
        assert float(rows[name]["error"]) == found[name]["error"] == pytest.approx(observables[name].dvalue)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_exports_keep_replicas_and_ensembles_apart(flowgc, tmp_path):
    runs = [
        write_run(tmp_path / str(seed), 200, seed, {"beta": beta}) for seed, beta in enumerate((2.0, 2.0, 2.0000001))
    ]

    def exported(*chosen):
        assert flowgc("analyze", *chosen, "--pyerrors", tmp_path / "a", "--csv", tmp_path / "a.csv").status == 0
        return pyerrors().input.json.load_json(str(tmp_path / "a"), verbose=False)

    first, second, other = (next(obs for obs in exported(run) if obs.tag == "plaquette") for run in runs)
    assert pyerrors().merge_obs([first, second]).value == pytest.approx(
        flowgc_mpi.analyze(*runs[:2])["plaquette"]["value"]
    )
    assert first.e_names != other.e_names
    tags = [obs.tag for obs in exported(*runs)]
    assert len(set(tags)) == len(tags)
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert {(row["beta"], row["m0"], row["size0"], row["replicas"]) for row in rows} == {
        ("2.0", "0.1", "64", "2"),
        ("2.0000001", "0.1", "64", "1"),
    }


def test_exports_that_were_measured_at_other_intervals_can_be_subtracted(flowgc, tmp_path):
    exported = []
    for every in (6, 10):
        series = {"condensate": {"step": np.arange(every, 3001, every), "condensate": correlated(3000 // every, 0.5)}}
        run = write_run(tmp_path / str(every), 3000, every, series=series)
        assert flowgc("analyze", run, "--pyerrors", tmp_path / "a").status == 0
        loaded = pyerrors().input.json.load_json(str(tmp_path / "a"), verbose=False)
        exported.append(next(obs for obs in loaded if obs.tag == "condensate"))
    difference = exported[0] - exported[1]
    for obs in (*exported, difference):
        obs.gamma_method()
    assert difference.dvalue == pytest.approx(math.hypot(exported[0].dvalue, exported[1].dvalue))


def test_the_callers_defaults_for_pyerrors_change_no_error(tmp_path, monkeypatch):
    before = flowgc_mpi.analyze(write_run(tmp_path, 500))
    monkeypatch.setattr(pyerrors().Obs, "S_global", 0)
    monkeypatch.setattr(pyerrors().Obs, "tau_exp_global", 5.0)
    assert flowgc_mpi.analyze(tmp_path) == before


def test_exports_of_short_replicas_are_independent_and_keep_their_error(flowgc, tmp_path):
    exported = []
    for first in (0, 24):
        runs = [write_run(tmp_path / str(seed), 6, seed) for seed in range(first, first + 24)]
        printed = flowgc("analyze", *runs, "--json", "--pyerrors", tmp_path / "a").json["plaquette"]["error"]
        (obs,) = (
            o for o in pyerrors().input.json.load_json(str(tmp_path / "a"), verbose=False) if o.tag == "plaquette"
        )
        obs.gamma_method()
        exact = math.sqrt((0.8 ** np.abs(np.arange(6)[:, None] - np.arange(6))).mean() / 24)
        assert obs.dvalue == pytest.approx(printed) and printed == pytest.approx(exact, rel=0.35)
        exported.append(obs)
    assert not set(exported[0].names) & set(exported[1].names)


@pytest.mark.parametrize("stubs", [1, 8])
def test_short_replicas_beside_a_long_one_count_for_what_they_are(tmp_path, stubs):
    lengths = [8000] + [3] * stubs
    series = [correlated(length, 0.8, seed) for seed, length in enumerate(lengths)]
    runs = [write_run(tmp_path / str(k), len(values), k, plaquette=values) for k, values in enumerate(series)]
    summary = flowgc_mpi.analyze(*runs)
    assert summary["steps"] == sum(lengths) and summary["warnings"] == []
    assert summary["plaquette"]["value"] == pytest.approx(np.concatenate(series).mean(), abs=1e-12)
    assert summary["plaquette"]["error"] == pytest.approx(math.sqrt(9 / 8000), rel=0.15)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.940843, 7.1e-5, "0.940843(71)"), (21.93, 2.51, "21.9(2.5)"), (67.6, 11.2, "68(11)"), (3, None, "3")],
)
def test_the_notation_of_errors(value, error, text):
    assert str(Uncertain(value, error)) == text


@pytest.mark.parametrize("rows", [2, 60, 200])
def test_an_observable_of_fewer_fields_than_the_others_is_named(flowgc, tmp_path, rows):
    condensate = {"step": 5 * np.arange(1, rows + 1), "condensate": correlated(rows, 0.0)}
    write_run(tmp_path, 1000, series={"correlators": free_correlators(0.2, 200), "condensate": condensate})
    found, text = flowgc_mpi.analyze(tmp_path), flowgc("analyze", tmp_path).out
    assert found["measurements"] == 200 and found.get("partly_measured") == (
        {"condensate": rows} if rows < 200 else None
    )
    assert (f"fewer fields: condensate on {rows}." in text) == (rows < 200)
    assert any("condensate" in warning for warning in found["warnings"]) == (rows == 2)


def test_the_legend_names_the_rows_of_a_doubt_that_has_few(flowgc, tmp_path):
    text = flowgc("analyze", write_run(tmp_path, 500)).out
    (line,) = (line for line in text.splitlines() if line.startswith("    rare charges"))
    assert line.endswith("(⟨Q⁴⟩ − 3⟨Q²⟩²)")
