"""Energies, momenta and phase shifts, from matrices whose spectrum is known."""

import math

import numpy as np
import pytest
from analysis.synthetic import free_correlators, write_run
from scipy.optimize import brentq
from studies.systematics import synthetic as spectra

import flowgc_mpi
from flowgc_mpi.analysis import model_average
from flowgc_mpi.storage.history import read_history, write_history
from flowgc_mpi.tables import Series, SeriesKind

T, L, COUNT = 48, 20, 400
TIMES = np.arange(T // 2 + 1)


def matrices(energies, overlaps, noise=1e-3, constant=0.0, floor=0.0, seed=0):
    """Each state has a relative noise, and the whole has an absolute one of the size `floor`."""
    rng, overlaps = np.random.default_rng(seed), np.array(overlaps, float)
    decays = np.exp(-np.outer(TIMES, energies)) + np.exp(-np.outer(T - TIMES, energies))
    values = np.einsum("an,rtn,bn->rtab", overlaps, decays * rng.normal(1, noise, (COUNT, *decays.shape)), overlaps)
    return values + constant + floor * rng.normal(size=values.shape)


def analysed(out, name, values, columns=(), signs=None, parameters=(), **settings):
    history = {"size": [T, L], "beta": 4.0} | dict(parameters)
    out.mkdir(exist_ok=True)
    write_run(out, COUNT, parameters=history, **({} if signs is None else {"sign": signs}))
    stored, key = read_history(out / "history.h5"), f"channels.{name}"
    table = {"step": stored.steps["step"], "plaquette": stored.steps["plaquette"]}
    table |= {key: values[:, :, *np.triu_indices(values.shape[-1])]} | {
        f"{key}.{k}": v for k, v in dict(columns).items()
    }
    kind = SeriesKind(key, stored.definition.quarks, frozenset(({"mesons": 1} | settings).items()))
    write_history(out / "history.h5", stored.extended({}, {}, [Series(kind, table)]))
    return flowgc_mpi.analyze(out)


def assert_covers(estimate, truth, largest):
    total = math.hypot(estimate["error"], estimate["systematic_error"])
    assert abs(estimate["value"] - truth) < 4 * total and total < largest, (estimate, truth)


OVERLAPS = [[1, 0.8, 0.5, 0.3], [0.7, -0.6, 0.9, 0.2], [0.4, 0.5, -0.8, 0.6]]


def test_the_levels_of_a_matrix(tmp_path):
    summary = analysed(tmp_path, "own", matrices([0.3, 0.7, 1.2, 2.0], OVERLAPS))
    first, second = summary["channels"]["own"]["energies"]
    assert_covers(first, 0.3, 1e-4)
    assert_covers(second, 0.7, 2e-3)
    assert "missed states" in summary["doubts"]["channels/own/energies/1"]
    assert "channels/own/energies/0" not in summary["doubts"]


def test_the_sign_weights_the_matrix(tmp_path):
    """The fields with a negative sign have a false light state, and so do as many with a positive one."""
    values, signs = matrices([0.5], [[1]]), np.ones(COUNT)
    values[0::10] += 0.01 * matrices([0.2], [[1]])[0]
    values[1::10] += 0.01 * matrices([0.2], [[1]])[0]
    signs[1::10] = -1
    summary = analysed(tmp_path, "own", values, signs=signs, parameters={"flavours": 1})
    assert summary["channels"]["own"]["effective_energies"][0]["4"]["value"] == pytest.approx(0.5, abs=1e-3)
    assert "heavy tails" in summary["doubts"]["channels/own/energies/0"]


def test_a_singular_matrix_is_named_and_gives_no_false_level(tmp_path):
    overlaps = [*OVERLAPS[:2], np.add(*OVERLAPS[:2]), [0, 0, 0, 0]]
    summary = analysed(tmp_path, "own", matrices([0.3, 0.7, 1.2, 2.0], overlaps))
    (level,) = summary["channels"]["own"]["energies"]
    assert_covers(level, 0.3, 1e-3)
    assert any("nearly singular: 2 of its 4 operators" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(("floor", "levels"), [(0.2, 1), (30, 0)])
def test_a_level_in_the_noise_gets_a_reason_and_no_number(tmp_path, floor, levels):
    summary = analysed(tmp_path, "own", matrices([0.3, 1.5, 2.2, 3.0], OVERLAPS, floor=floor), loops=1)
    channel = summary["channels"]["own"]
    assert len(channel["energies"]) == levels and "lost in noise" in channel["unresolved"]
    assert any("has no energy" in warning for warning in summary["warnings"]) == (not levels)


def test_the_vacuum_is_no_level_and_is_taken_out_of_the_matrix(tmp_path):
    values, vacuum = matrices([0.45], [[1]], constant=9.0), {"vacuum": np.full((COUNT, 1), 3.0)}
    summary = analysed(tmp_path, "sigma", values, vacuum, constant=1, loops=1)
    assert_covers(summary["channels"]["sigma"]["energies"][0], 0.45, 1e-3)
    correlator = flowgc_mpi.load_run(tmp_path).obs("channels.sigma")
    assert correlator.T == T and correlator[T - 5].value == pytest.approx(math.exp(-0.45 * 5), rel=1e-3)


def test_three_pions_that_go_round_the_lattice_do_not_lower_their_level(tmp_path):
    """Of three free pions of mass 0.3, one can run backwards. That term decays like a single pion."""
    values = matrices([0.9, 0.3], [[1, 3 * math.exp(-0.3 * T / 2)]], noise=1e-2)
    summary = analysed(tmp_path, "three", values, mesons=3, momentum=2)
    assert_covers(summary["channels"]["three"]["energies"][0], 0.9, 1e-3)
    assert summary["fits"]["channels"]["three"]["energies"][0]["range"][1] < T / 4


def pion_energy(k, mass=0.3):
    return math.acosh(math.cosh(mass) + 0.93 * (1 - math.cos(k)))


def scattering(out, momenta, mass=0.3):
    energies = [2 * pion_energy(k, mass) if k else 2 * mass - 0.02 for k in momenta]
    values = matrices(energies, np.eye(len(momenta)) + 0.2, constant=math.exp(-mass * T))
    pions = np.concatenate(
        [matrices([pion_energy(2 * math.pi * n / L, mass)], [[1]], seed=n + 1)[..., 0] for n in range(4)], 2
    )
    return analysed(out, "pipi", values, {"pions": pions}, mesons=2, constant=1, momentum=len(momenta) - 1)


def test_the_phase_shifts_of_particles_with_a_contact_interaction(tmp_path):
    """Lieb and Liniger's two bosons with the repulsion c have tan δ = −c/2k."""
    momenta = [brentq(lambda k, n=n: k * L - 2 * math.atan(0.2 / k) - 2 * math.pi * n, 1e-3, 3) for n in range(3)]
    summary = scattering(tmp_path, momenta)
    pipi = summary["channels"]["pipi"]
    assert len(pipi["phase_shifts"]) == 2 and not summary["doubts"].get("channels/pipi/phase_shifts/0")
    for k, momentum, shift in zip(momenta, pipi["momenta"], pipi["phase_shifts"], strict=False):
        assert_covers(momentum, k, 1e-3)
        assert_covers(shift, -math.atan(0.2 / k), 1e-2)


@pytest.mark.parametrize(("mass", "doubts"), [(0.15, ["small volume"]), (0.3, None)])
def test_a_moving_pion_needs_the_volume_that_a_phase_shift_needs(tmp_path, mass, doubts):
    assert scattering(tmp_path, [0.1, 0.4], mass)["doubts"].get("channels/pipi/pion_energies/1") == doubts


def test_a_bound_level_has_no_momentum(tmp_path):
    summary = scattering(tmp_path, [0, 0.35, 0.7])
    assert [shift["value"] is None for shift in summary["channels"]["pipi"]["phase_shifts"]] == [True, False]
    assert "no real momentum" in summary["fits"]["channels"]["pipi"]["momenta"][0]["reason"]


def test_a_small_volume_is_in_doubt(tmp_path):
    assert "small volume" in scattering(tmp_path, [0.1, 0.35, 0.7], 0.15)["doubts"]["channels/pipi/phase_shifts/0"]


def test_the_systematic_error_of_an_early_fit_covers_its_bias(tmp_path):
    table = free_correlators(0.1, count=COUNT)
    times = np.minimum(np.arange(64), 64 - np.arange(64))
    exact = np.cosh(0.3 * (32 - times)) / np.cosh(9.6) + 0.5 * np.exp(-0.9 * times)
    table["pseudoscalar"] = exact * np.random.default_rng(1).normal(1, 1e-2, (COUNT, 64))
    write_run(tmp_path, 5 * COUNT, series={"correlators": table})
    early, late = (flowgc_mpi.analyze(tmp_path, fit_range=span)["m_ps"] for span in ((2, 4), (14, 24)))
    assert early["value"] - 0.3 > 50 * early["error"]
    assert early["systematic_error"] == pytest.approx(early["value"] - 0.3, rel=0.02)
    assert_covers(late, 0.3, 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Like a pion", "With loops", "Like two pions, 4 operators"])
def test_both_errors_cover_random_spectra(kind):
    found = spectra.by_estimate(kind, spectra.pulls_of(spectra.KINDS[kind], 60))
    assert all(len(one.pulls) > 50 and one.holds for one in found), [one.row for one in found]


def test_that_calibration_fails_without_the_systematic_error(monkeypatch):
    monkeypatch.setattr(model_average.Average, "systematic_error", lambda *_: 0.0)
    found = spectra.by_estimate("", spectra.pulls_of(spectra.KINDS["Like a pion"], 4))
    assert not all(one.holds for one in found)


@pytest.mark.parametrize(("lightest", "mesons"), [("pion", 1), ("eta", 2)])
def test_a_scalar_above_two_mesons_needs_their_operators(tmp_path, lightest, mesons):
    theory = {"m0": [0.1, 0.5], "flavours": [1, 1]}
    analysed(tmp_path / "pion", lightest, matrices([0.2], [[1]]), parameters=theory)
    pion = read_history(tmp_path / "pion/history.h5").series
    for mass in (0.35, 0.45):
        out = tmp_path / str(mass)
        analysed(out, "own", matrices([mass], [[1]]), parameters=theory, constant=1, loops=1, mesons=mesons, momentum=1)
        write_history(out / "history.h5", read_history(out / "history.h5").extended({}, {}, pion))
        assert ("missed states" in flowgc_mpi.analyze(out)["doubts"].get("channels/own/energies/0", [])) == (mass > 0.4)


def test_on_a_wide_lattice_the_next_pair_of_pions_is_near(tmp_path):
    """Its gap is far below that of any other excited state, so a plateau that looks flat is still too high."""
    second = 2 * math.hypot(0.3, 2 * math.pi / 48)
    values = matrices([0.6, second], [[1, 0.4]], noise=3e-3)
    summary = analysed(tmp_path, "own", values, parameters={"size": [T, 48]}, mesons=2, constant=1)
    assert_covers(summary["channels"]["own"]["energies"][0], 0.6, 5e-3)


def test_pairs_that_lack_the_lowest_momentum_are_in_doubt(tmp_path):
    summary = analysed(tmp_path, "own", matrices([0.9], [[1]]), mesons=2, constant=1, momentum=-1)
    assert "missed states" in summary["doubts"]["channels/own/energies/0"]
    assert any("momenta that its operators lack" in warning for warning in summary["warnings"])


def test_a_level_that_falls_until_its_last_times_is_in_doubt(tmp_path):
    summary = analysed(tmp_path, "own", matrices([0.3, 0.9], [[0.03, 1]], noise=1e-4, floor=1e-4), loops=1)
    assert "poor fit" in summary["doubts"]["channels/own/energies/0"]


@pytest.mark.parametrize(
    ("energy", "overlap", "reason"), [(0.01, 1, "hardly decays"), (0.3, 0, "operators vanish"), (0.3, 1e-60, None)]
)
def test_a_constant_and_a_zero_are_no_levels_but_a_small_factor_is_harmless(tmp_path, energy, overlap, reason):
    channel = analysed(tmp_path, "own", matrices([energy], [[overlap]], noise=1e-5))["channels"]["own"]
    assert (reason in channel["unresolved"] and not channel["energies"]) if reason else channel["energies"]


@pytest.mark.parametrize("width", [20, 200])
def test_a_bound_pair_needs_a_wide_lattice(tmp_path, width):
    values, vacuum = matrices([0.45], [[1]]), {"vacuum": np.zeros((COUNT, 1))}
    summary = analysed(tmp_path, "own", values, vacuum, parameters={"size": [T, width]}, mesons=2, constant=1, loops=1)
    assert any("too narrow" in warning for warning in summary["warnings"]) == (width == 20)


@pytest.mark.parametrize(("beta", "loops", "is_doubted"), [(25.0, 1, True), (25.0, 0, False), (9.0, 1, False)])
def test_a_singlet_may_be_the_flux_that_winds_round_a_narrow_lattice(tmp_path, beta, loops, is_doubted):
    """Its energy g²L/2 is 0.4 at the first coupling, and 1.1 at the second."""
    summary = analysed(tmp_path, "own", matrices([0.4], [[1]]), parameters={"beta": beta}, loops=loops)
    assert_covers(summary["channels"]["own"]["energies"][0], 0.4, 1e-3)
    assert ("small volume" in summary["doubts"].get("channels/own/energies/0", [])) == is_doubted
    assert any("winds round space has the energy 0.41" in warning for warning in summary["warnings"]) == is_doubted


@pytest.mark.parametrize("outlier", [0, 1])
def test_a_channel_without_walls_is_judged_by_its_own_tails(tmp_path, outlier):
    values = matrices([0.2], [[1]], noise=1e-2)
    values[7] += outlier * matrices([0.3], [[1]])[0]
    summary = analysed(tmp_path, "pion", values)
    assert ("heavy tails" in summary["doubts"].get("channels/pion/energies/0", [])) == outlier
    assert any("errors of the channels cannot be trusted" in warning for warning in summary["warnings"]) == outlier


def test_a_phase_shift_that_could_be_anything_is_in_doubt(tmp_path, monkeypatch):
    monkeypatch.setattr(model_average.Average, "systematic_error", lambda *_: 0.02)
    summary = scattering(tmp_path, [0.1, 0.35, 0.7], mass=0.6)
    assert summary["channels"]["pipi"]["phase_shifts"][0]["systematic_error"] > 0.6
    assert "weak signal" in summary["doubts"]["channels/pipi/phase_shifts/0"]


@pytest.mark.parametrize(
    ("flaws", "advice"),
    [(["blends_masses"], "each mass"), (["few_modes"], "--modes"), (["mixes_isospins", "blends_masses"], "uu − dd")],
)
def test_flawed_operators_put_their_levels_in_doubt_with_one_warning(tmp_path, flaws, advice):
    summary = analysed(tmp_path, "own", matrices([0.4], [[1]]), **dict.fromkeys(flaws, 1))
    assert summary["doubts"]["channels/own/energies/0"] == ["missed states"]
    assert [advice in warning for warning in summary["warnings"] if "channels.own" in warning] == [True]
