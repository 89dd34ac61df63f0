import math

import numpy as np
import pytest
import reference
from analysis.synthetic import assert_agrees, cosh, free_correlators, gaussian_slices, write_run
from helpers import run_short

import flowgc_mpi
from flowgc_mpi.observables.plaquette_correlator import autocorrelation

ENERGY = math.log(1.2)
STEPS = np.arange(1, 401)


def noisy(correlator, size=1e-3, seed=0):
    return correlator * np.random.default_rng(seed).normal(1, size, (len(STEPS), *correlator.shape))


def loops_with(correlator, seed):
    return gaussian_slices(correlator, len(STEPS), seed)


def warnings_of(summary):
    return " ".join(summary["warnings"])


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
    run = write_run(tmp_path, 400, parameters={"m0": [0.1, 0.2], "flavours": [1, 1]}, series=series)
    summary = flowgc_mpi.analyze(run)
    assert_agrees(summary["m_pi_charged"], 0.5)
    assert_agrees(summary["m_pi_neutral"], 0.4)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
@pytest.mark.parametrize("masses", [(0.1, 0.5), (0.5, 0.1)], ids=["light doublet", "heavy doublet"])
def test_the_pion_is_the_doublets_in_any_order(tmp_path, masses, order):
    pairs = np.array([[cosh(masses[a] + masses[b]) for b in order] for a in order])
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(pairs), "vector": noisy(pairs, seed=1)},
        "condensate": {"step": STEPS, "condensate": noisy(np.take(masses, order))},
        "momenta": {"step": STEPS, "moving_pseudoscalar": noisy(cosh(1.2)[None])},
    }
    parameters = {"m0": [masses[k] for k in order], "flavours": [(2, 1)[k] for k in order]}
    summary = flowgc_mpi.analyze(write_run(tmp_path, 400, parameters=parameters, series=series))
    for key in ("m_ps", "m_pi_charged", "m_pi_neutral", "m_vector"):
        assert_agrees(summary[key], 2 * masses[0])
    assert_agrees(summary["m_kaon"], 0.6)
    assert_agrees(summary["condensate"], masses[0])
    assert_agrees(summary["condensates"][order.index(1)], masses[1])
    assert summary["m0"] == masses[0] and "m_pcac" not in summary
    assert ("other quarks" in summary["doubts"].get("energy_p1", ())) == (order == (1, 0))


@pytest.mark.parametrize("kind", [{"fermions": "twisted", "mu": 0.1}, {"fermions": "staggered"}])
def test_a_triplet_that_the_lattice_splits_gets_no_neutral_pion(tmp_path, kind):
    run_short(tmp_path, **kind, algorithm="sweep", m0=(0.1, 0.2), flavours=(2, 2), measure_every=1, sources=1)
    summary = flowgc_mpi.analyze(tmp_path)
    assert "m_pi_charged" in summary and "m_pi_neutral" not in summary


@pytest.mark.parametrize("kind", [{"fermions": "twisted", "mu": 0.3}, {"fermions": "staggered"}])
def test_the_correlator_of_the_conserved_current_is_reflection_positive(tmp_path, kind):
    lattice = {"size": (12, 6), "beta": 4.0, "m0": 0.15 if kind["fermions"] == "staggered" else -0.1, "domain": 3}
    run_short(tmp_path, **kind, **lattice, algorithm="sweep", replicas=8, steps=30, measure_every=1, sources=2)
    assert all(at["value"] > 3 * at["error"] for at in flowgc_mpi.analyze(tmp_path)["eta"][2:4])


def test_an_alternating_part_does_not_move_a_staggered_eta(tmp_path):
    current = -noisy(cosh(0.3) + (-1) ** np.arange(64) * cosh(0.25), 1e-3)
    series = {"currents": {"step": STEPS, "current": current, "current_loops": np.zeros((400, 64))}}
    run = write_run(tmp_path, 400, parameters={"fermions": "staggered"}, series=series)
    assert flowgc_mpi.analyze(run)["m_eta"]["value"] == pytest.approx(0.3, abs=1e-3)


def test_the_vector_current_is_printed_as_the_pion(flowgc, tmp_path):
    table = {"step": STEPS, "pseudoscalar": noisy(cosh(0.3)), "vector": noisy(cosh(0.3), seed=1)}
    text = flowgc("analyze", write_run(tmp_path, 400, series={"correlators": table})).out
    assert "m_PS, from the vector current" in text and "m_V" not in text


def test_the_pole_of_a_free_boson(tmp_path):
    """The massless theory's flux has the propagator p̂²/(p̂² + M̂²), here with a small susceptibility."""
    squares = (2 * np.sin(np.pi * np.arange(33) / 64)) ** 2
    propagator = np.fft.irfft(1.02 - 1 / (1 + squares / (2 * math.sinh(0.25)) ** 2))
    table = {"step": STEPS, "plaquette_correlator": autocorrelation(loops_with(propagator, 0)) / 4}
    summary = flowgc_mpi.analyze(write_run(tmp_path, 400, series={"plaquette_correlator": table}))
    assert_agrees(summary["m_eta_pole"], 0.5)
    assert summary["m_eta_pole"]["error"] < 0.02 and summary["fits"]["m_eta_pole"]["p_value"] > 0.01


def with_eta(out, eta, pion=0.3, **parameters):
    extent = parameters.get("size", [64])[0]
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(cosh(pion, extent))},
        "plaquette_correlator": {"step": STEPS, "plaquette_correlator": -noisy(cosh(eta, extent), 0.1)},
    }
    return write_run(out, 400, parameters=parameters, series=series)


def test_no_fit_of_the_eta_uses_the_contact_term(tmp_path):
    run = with_eta(tmp_path, 0.45)
    alone, among = (flowgc_mpi.analyze(run, eta_fit_range=(1, last)) for last in (1, 4))
    assert alone["m_eta_gauge"]["value"] is None and among["fits"]["m_eta_gauge"]["times"] == [2, 3, 4]
    assert "contact" in warnings_of(alone) and "contact" in warnings_of(among)


def test_an_eta_below_the_pion_gets_a_warning(tmp_path):
    summary = flowgc_mpi.analyze(with_eta(tmp_path, 0.2))
    assert "lighter than the pion" in warnings_of(summary) and "topological sectors" in warnings_of(summary)
    assert summary["doubts"]["m_eta_gauge"] == ["poor fit"] and "m_ps" not in summary["doubts"]


@pytest.mark.parametrize(("flavours", "is_doubted"), [([2, 1], True), ([1, 2], False)])
def test_the_eta_of_a_lighter_quark_may_be_below_the_pion(tmp_path, flavours, is_doubted):
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(np.ones((2, 2, 1)) * cosh(0.3))},
        "plaquette_correlator": {"step": STEPS, "plaquette_correlator": -noisy(cosh(0.2), 0.1)},
    }
    run = write_run(tmp_path, 400, parameters={"m0": [0.1, 0.5], "flavours": flavours}, series=series)
    assert ("lighter than the pion" in warnings_of(flowgc_mpi.analyze(run))) == is_doubted


def test_on_a_narrow_lattice_that_warning_names_the_winding_flux(tmp_path):
    warnings = warnings_of(flowgc_mpi.analyze(with_eta(tmp_path, 0.2, beta=10.0)))
    assert "cannot be. It may be electric flux" in warnings and "topological sectors" not in warnings


@pytest.mark.parametrize(("fermions", "highest"), [("wilson", 2), ("staggered", 1)])
def test_a_momentum_that_repeats_a_lower_one_is_doubted(tmp_path, fermions, highest):
    table = {"step": STEPS, "moving_pseudoscalar": noisy(np.array([cosh(0.5)] * 4))}
    summary = flowgc_mpi.analyze(write_run(tmp_path, 400, parameters={"fermions": fermions}, series={"momenta": table}))
    doubted = [k for k in range(1, 5) if "small volume" in summary["doubts"].get(f"energy_p{k}", [])]
    assert doubted == list(range(highest + 1, 5)) and f"beyond the momentum {highest}" in warnings_of(summary)


def test_an_early_window_gets_a_warning(tmp_path):
    short = flowgc_mpi.analyze(with_eta(tmp_path / "short", 0.45, size=[12, 4], beta=6.0))
    assert "too short, with 12 time slices" in warnings_of(short) and short["doubts"]["m_ps"] == ["excited states"]
    long = with_eta(tmp_path / "long", 0.45, beta=6.0)
    assert "Choose a later range" in warnings_of(flowgc_mpi.analyze(long, fit_range=(4, 4)))
    assert "m_ps" not in flowgc_mpi.analyze(long)["doubts"]


def test_the_pion_of_twisted_quarks_is_of_the_mass_nearest_to_the_critical_one(tmp_path):
    pairs = np.array([[cosh(0.9), cosh(0.6)], [cosh(0.6), cosh(0.3)]])
    parameters = {"m0": [-0.6, -0.2], "flavours": [2, 2], "fermions": "twisted", "mu": 0.1}
    series = {"correlators": {"step": STEPS, "pseudoscalar": noisy(pairs)}}
    assert_agrees(flowgc_mpi.analyze(write_run(tmp_path, 400, parameters=parameters, series=series))["m_ps"], 0.3)


def test_staggered_mesons_lose_the_part_that_alternates(tmp_path):
    def meson(mass):
        return cosh(mass) + 0.3 * (-1) ** np.arange(64) * cosh(mass)

    pairs = np.array([[cosh(0.2), meson(0.3)], [meson(0.3), cosh(0.4)]])
    series = {
        "correlators": {"step": STEPS, "pseudoscalar": noisy(pairs, 1e-2)},
        "momenta": {"step": STEPS, "moving_pseudoscalar": noisy(meson(0.45)[None], 1e-1)},
    }
    parameters = {"m0": [0.1, 0.2], "flavours": [2, 1], "fermions": "staggered"}
    summary = flowgc_mpi.analyze(write_run(tmp_path, 400, parameters=parameters, series=series))
    assert_agrees(summary["m_kaon"], 0.3)
    assert_agrees(summary["energy_p1"], 0.45)


@pytest.mark.parametrize(("wilson_terms", "tastes"), [((0, 0), 4), ((0, 0), 1), ((1, 0), 1)])
def test_quarks_with_doublers_have_their_eta_from_the_current_and_no_pcac_mass(tmp_path, wilson_terms, tastes):
    terms = np.multiply.outer(wilson_terms, np.eye(2))
    hops = {"forward": (reference.GAMMA - terms) / 2, "backward": (-np.array(reference.GAMMA) - terms) / 2}
    naive = flowgc_mpi.Fermions(name="naive", on_site=terms.sum(0), gamma=np.diag([1, -1]), tastes=tastes, **hops)
    out = run_short(tmp_path, fermions=naive, measure_every=4, sources=1, steps=4, thermalize=0).out
    names, summary = flowgc_mpi.load_run(out).names, flowgc_mpi.analyze(out)
    assert "current_loops" in names and not {"pseudoscalar_loops", "axial"} & set(names)
    assert "m_eta" in summary and "m_pcac" not in summary


def test_momenta_and_eigenvalues_are_those_of_the_pions_quarks(tmp_path):
    wanted = {"momenta": 1, "eigenvalues": 2, "sources": 1}
    out = run_short(tmp_path, m0=(0.5, 0.1), flavours=(1, 2), steps=4, measure_every=4, **wanted).out
    alone, run = flowgc_mpi.measure(out / "configs/cfg_00000004.h5", m0=0.1, **wanted), flowgc_mpi.load_run(out)
    for name in ("moving_pseudoscalar", "eigenvalues"):
        np.testing.assert_allclose(run.values(name)[0], alone[name], rtol=1e-8)
    summary = flowgc_mpi.analyze(out)
    assert summary["eigenvalues_m0"] == 0.1 and "other quarks" not in summary["doubts"]["energy_p1"]


def test_replicas_with_other_settings_give_one_result_in_any_order(tmp_path):
    runs = [run_short(tmp_path / str(k), seed=k, eigenvalues=k, measure_every=4, sources=0).out for k in (2, 3)]
    first, second = flowgc_mpi.analyze(*runs), flowgc_mpi.analyze(*runs[::-1])
    assert len(first["eigenvalues"]) == 3 and first["eigenvalues"] == second["eigenvalues"]
    assert sum("other settings on 3 fields" in warning for warning in first["warnings"]) == 1
