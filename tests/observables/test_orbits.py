"""A field's orbit against dense determinants of all its members, and its means against exact values."""

from functools import partial

import dense
import numpy as np
import pytest
import reference
from analysis.synthetic import assert_agrees
from helpers import DOMAIN_WALL, lattice_of, run_short

import flowgc_mpi
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.observables import orbits
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks, Theory

WILSON, STAGGERED = (partial(partial, matrix) for matrix in (dense.wilson, dense.staggered))
# The fermions, the masses, the flavours, and the dense matrices with their powers.
THEORIES = {
    "quenched": (("wilson",), (), (), []),
    "signs": (("wilson",), (-0.4, 0.2), (1, 2), [(WILSON(m0=-0.4), 1), (WILSON(m0=0.2), 2)]),
    "staggered": (("staggered",), (0.02,), (1,), [(STAGGERED(m0=0.02), 0.5)]),
    "twisted": (("twisted", 0.1), (-0.2,), (2,), [(partial(dense.twisted, m0=-0.2, mu=0.1), 2)]),
    "wall": ((DOMAIN_WALL,), (0.1,), (2,), [(partial(dense.domain_wall, m0=m), n) for m, n in ((0.1, 2), (1, -2))]),
}


def all_members(links):
    n0, n1 = links.shape[1:]
    x0, x1 = np.indices((n0, n1))
    instanton = 2 * np.pi * np.array([-x1 / n1 * (x0 == n0 - 1), x0 / (n0 * n1)])
    return [links + n * instanton for n in range(n0 * n1)]


def dense_sums(links, beta, factors, columns):
    """Σ share and Σ share·condensate by |Q|, with the condensate from the inverse of the first matrix."""
    weights, charges, condensates = [], [], []
    for member in all_members(links):
        dets = [(np.linalg.det(matrix(member)), power) for matrix, power in factors]
        weight = np.prod([det.real if power == 1 else abs(det) ** power for det, power in dets])
        weights.append(weight * np.exp(beta * np.cos(reference.plaquettes(member)).sum()))
        charges.append(abs(reference.charge(member)))
        if factors:
            first = factors[0][0]
            name = "mu" if "mu" in first.keywords else "m0"
            slope = first(member, **{name: first.keywords[name] + 1}) - first(member)
            condensates.append(np.trace(np.linalg.solve(first(member), slope)).real / links[0].size)
    shares = np.array(weights) / np.abs(weights).sum()
    tastes = 2 if factors and factors[0][0].func is dense.staggered else 1
    return [np.bincount(charges, shares * values, columns) for values in (1, np.array(condensates or 0) / tastes)]


@pytest.mark.parametrize(("size", "beta"), [((6, 4), 2.0), ((2, 2), 0.3)])
@pytest.mark.parametrize("name", THEORIES)
def test_an_orbit_has_the_sums_of_its_whole_group(name, size, beta):
    kind, masses, counts, factors = THEORIES[name]
    sea = Theory(beta, masses, counts, fermions_named(*kind))
    quarks = Quarks(masses, fermions=sea.fermions)
    fields = np.array(list(reference.quenched_draws(size, beta, 2, np.random.default_rng(1))))
    observable = orbits.Orbits(Request(size, quarks, ObservableOptions(orbits=True), 0, sea))
    table = observable.measure(Fields(lattice_of(size), fields, [], quarks))
    weights, condensate = dense_sums(fields[1], beta, factors, table["orbit_weights"].shape[1])
    np.testing.assert_allclose(table["orbit_weights"][1], weights, rtol=1e-6, atol=3e-8)
    assert table["orbit_left_out"][1] < 3e-8
    if masses:
        np.testing.assert_allclose(np.atleast_2d(table["orbit_condensate"][1])[0], condensate, rtol=1e-5, atol=1e-7)


@pytest.fixture(scope="module")
def quenched(tmp_path_factory):
    values = {"flavours": 0, "m0": None, "beta": 3.0, "algorithm": "sweep", "replicas": 8, "steps": 50}
    return run_short(tmp_path_factory.mktemp("orbits"), **values, save_every=0, measure_every=1, orbits=True).out


def test_the_vacuum_of_the_pure_gauge_theory(quenched):
    summary = flowgc_mpi.analyze(quenched, theta_scan=4)
    plaquette, squared = reference.quenched_exact(8, 3.0)
    assert_agrees(summary["plaquette"], plaquette)
    for result in (summary["charge_squared"], summary["charge_squared"]["plain"]):
        assert_agrees(result, squared)
    assert summary["charge_squared"]["error"] < summary["charge_squared"]["plain"]["error"] / 3
    for found in summary["theta_scan"][:3]:
        phase, field = reference.quenched_at_theta(64, 3.0, found["theta"])
        assert_agrees(found["phase"], phase)
        assert_agrees(found["free_energy"], -np.log(phase) / 64)
        assert_agrees(found["electric_field"], field)
    angles = np.pi * (np.arange(64) + 0.5) / 64
    phases = np.array([reference.quenched_at_theta(64, 3.0, angle)[0] for angle in angles])
    for q in (0, -1, 3, 4):
        assert_agrees(summary["charge_distribution"][str(q)], np.mean(phases * np.cos(q * angles)))


def test_a_small_angle_keeps_its_digits(quenched):
    summary = flowgc_mpi.analyze(quenched, theta=1e-7)
    assert summary["theta"]["free_energy"]["value"] == pytest.approx(
        summary["susceptibility"]["value"] * 5e-15, rel=1e-9, abs=0
    )
    assert flowgc_mpi.analyze(quenched, theta=2 * np.pi)["theta"]["free_energy"]["value"] == 0


@pytest.mark.slow
def test_sectors_that_neither_the_stride_nor_the_measured_fields_reach(tmp_path):
    values = {"beta": 16.0, "flavours": 0, "m0": None, "algorithm": "sweep", "instantons": 1, "save_every": 0}
    values |= {"replicas": 8, "steps": 500, "measure_every": 50, "orbits": True, "orbit_stride": 2}
    summary = flowgc_mpi.analyze(run_short(tmp_path, **values).out)
    assert "plain" in summary["plaquette"] and "frozen charge" not in str(summary["doubts"])
    assert all("rare charges" in summary["doubts"][key] for key in ("plaquette", "charge_squared"))


def test_every_route_gives_one_number(flowgc, quenched, tmp_path):
    files = ("--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png")
    scan = flowgc("analyze", quenched, "--theta-scan", 2, "--json", *files).json["theta_scan"]
    assert scan[0] == flowgc_mpi.analyze(quenched, theta=np.pi / 2)["theta"] and scan[1]["theta"] == np.pi
    assert f"theta_scan_0.electric_field,{scan[0]['electric_field']['value']}," in (tmp_path / "a.csv").read_text()
    run, summary = flowgc_mpi.load_run(quenched), flowgc_mpi.analyze(quenched)
    pairs = [
        (run.theta_scan(2)["electric_field"][0], scan[0]["electric_field"]),
        (run.estimate("phase", theta=np.pi / 2), scan[0]["phase"]),
        (run.estimate("susceptibility"), summary["susceptibility"]),
        (run.obs("plaquette"), summary["plaquette"]),
        (run.obs("plaquette", plain=True), summary["plaquette"]["plain"]),
        (run.obs("wilson_loops")[0, 1], summary["wilson_loops"]["1x2"]),
        (-run.obs("plaquette_correlator").symmetric()[2], summary["flux"][2]),
    ]
    for obs, result in pairs:
        obs.gamma_method()
        assert (obs.value, obs.dvalue) == pytest.approx((result["value"], result["error"]), rel=1e-6)
    assert "θ/π" in flowgc("analyze", quenched, "--theta-scan", 2).out


@pytest.mark.slow
def test_a_phase_that_is_lost_leaves_the_results_unknown(tmp_path):
    values = {"size": 32, "flavours": 0, "m0": None, "algorithm": "sweep", "steps": 60, "measure_every": 1}
    summary = flowgc_mpi.analyze(run_short(tmp_path, **values, orbits=True).out, theta=0.4, theta_scan=2)
    assert_agrees(summary["theta"]["phase"], reference.quenched_at_theta(1024, 2.0, 0.4)[0])  # with a stride of 3
    assert [found["electric_field"]["value"] for found in summary["theta_scan"]] == [None, None]
    assert sum("sites would do" in warning for warning in summary["warnings"]) == 1


@pytest.mark.slow
def test_orbits_that_end_too_early_are_in_doubt(tmp_path):
    values = {"size": 16, "beta": 8.0, "flavours": 0, "m0": None, "algorithm": "sweep", "steps": 100, "save_every": 1}
    out = run_short(tmp_path, **values).out
    flowgc_mpi.measure_run(out, orbits=True, orbit_digits=3)
    first = flowgc_mpi.analyze(out)
    flowgc_mpi.measure_run(out, orbits=True, orbit_digits=12)
    second = flowgc_mpi.analyze(out)
    assert "short orbits" in first["doubts"]["fourth_cumulant"] and "short orbits" not in str(second["doubts"])
    assert len(second["charge_distribution"]) > len(first["charge_distribution"])


EXACT = {  # the plaquette, ⟨Q²⟩ and the condensate on 8² at β = 2, from tools/exact_values.py
    "staggered": (
        {"fermions": "staggered", "m0": 0.05, "flavours": 1},
        [(0.72241, 23e-5), (0.799, 0.005), (0.1463, 3e-4)],
    ),
    "signs": ({"m0": -0.25, "flavours": 1}, [(0.72771, 5e-4), (0.131, 0.005)]),
    "twisted": ({"fermions": "twisted", "m0": -0.1968, "mu": 0.1}, [(0.75388, 55e-5), (0.468, 0.006), (0.1906, 7e-4)]),
}


def deviations(out, name):
    values, exact = EXACT[name]
    settings = {"algorithm": "sweep", "replicas": 20, "steps": 50, "thermalize": 20, "save_every": 0, "sources": 1}
    summary = flowgc_mpi.analyze(run_short(out, **values, **settings, measure_every=1, orbits=True).out)
    found = [summary[key] for key in ("plaquette", "charge_squared", "condensate")]
    assert summary["schwinger_dyson"]["passed"] and found[1]["error"] < 0.6 * found[1]["plain"]["error"]
    return [
        abs(f["value"] - value) / np.hypot(f["error"], error) for f, (value, error) in zip(found, exact, strict=False)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_the_means_are_those_of_dense_determinants(tmp_path, name):
    assert max(deviations(tmp_path, name)) < 3.5


@pytest.mark.slow
def test_orbits_without_their_determinants_fail(tmp_path, monkeypatch):
    members = orbits.Orbits._members

    def without(self, lattice, links):
        return [one._replace(log_weight=2.0 * 64 * one.plaquette) for one in members(self, lattice, links)]

    monkeypatch.setattr(orbits.Orbits, "_members", without)
    assert max(deviations(tmp_path, "staggered")) > 10
