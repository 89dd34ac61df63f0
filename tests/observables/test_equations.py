"""The equations of motion hold for the true theory, and catch the others."""

import numpy as np
import pytest
import reference
from analysis.synthetic import assert_agrees
from helpers import DOMAIN_WALL, flags, lattice_of, run_short

import flowgc_mpi
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.equations import Equations
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks, Theory

MANY = {"algorithm": "sweep", "replicas": 12, "steps": 25, "measure_every": 1, "sources": 0, "save_every": 1}


def test_an_equation_is_the_divergence_of_a_flow_of_the_weight():
    """x = div(w·f)/w, by differences of the dense weight along a vector field f that moves one wave of the flux."""
    size, beta, m0, step = (6, 4), 1.5, 0.1, 1e-5
    links, wave = reference.random_links(size, 3), np.exp(2j * np.pi * np.arange(6) / 6)[:, None]

    def flow(u):
        amplitude = (np.sin(reference.plaquettes(u)) * wave.conj()).sum() / 24
        change = (amplitude * wave).real + np.zeros(size)  # of θ_P; p̂² is 1
        weight = np.exp(beta * np.cos(reference.plaquettes(u)).sum() + 2 * reference.lu_log_det(u, m0))
        return weight, np.array([0 * change, np.roll(change, 1, 0) - change])

    total = 0.0
    for place in np.ndindex(links.shape):
        shift = np.zeros(links.shape)
        shift[place] = step
        (w1, f1), (w0, f0) = flow(links + shift), flow(links - shift)
        total += (w1 * f1[place] - w0 * f0[place]) / (2 * step)
    request = Request(size, Quarks(()), ObservableOptions(), 0, Theory(beta, (m0,), (2,)))
    table = Equations(request).measure(Fields(lattice_of(size), links[None], [], Quarks(())))
    assert table["flux_equations"][0, 0, 1] == pytest.approx(total / flow(links)[0], rel=1e-6)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    out = run_short(tmp_path_factory.mktemp("equations") / "run", **MANY, size=16, m0=-0.1).out
    np.save(out.parent / "fields.npy", flowgc_mpi.load_links(out))
    return out


@pytest.mark.slow
def test_a_sound_run_passes_and_its_control_variates_gain(chain):
    summary = flowgc_mpi.analyze(chain)
    assert summary["schwinger_dyson"]["passed"] is True and summary["schwinger_dyson"]["p_value"] > 0.001
    assert summary["plaquette"]["error"] < summary["plaquette"]["plain"]["error"] / 2
    assert_agrees(summary["plaquette"]["plain"], summary["plaquette"]["value"])


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [{}, {"m0": 0.3}, {"flavours": 1}, {"flavours": 3}, {"beta": 2.3}], ids=str)
def test_an_import_is_tested_against_its_stated_theory(flowgc, chain, tmp_path, wrong):
    stated = flags({"beta": 2.0, "m0": -0.1, "out": tmp_path / "in"} | wrong)
    done = flowgc("import", chain.parent / "fields.npy", "--force", *stated)
    assert done.status == 0 and ("equations of motion" in done.err) == bool(wrong)
    summary = flowgc_mpi.analyze(tmp_path / "in")
    assert summary["schwinger_dyson"]["passed"] == (not wrong) and summary["measurements"] == 0
    assert ("equations of motion" in summary["doubts"].get("charge", ())) == bool(wrong)
    flowgc_mpi.measure_run(tmp_path / "in", sources=0)
    assert ("plain" in flowgc_mpi.analyze(tmp_path / "in")["plaquette"]) == (not wrong)


def test_a_run_that_is_not_thermalised_fails(tmp_path):
    values = {
        "size": 40,
        "algorithm": "hmc",
        "md_steps": 3,
        "trajectory_length": 0.1,
        "start": "cold",
        "flavours": 0,
        "m0": None,
    }
    out = run_short(tmp_path, **values, block=None, domain=None, thermalize=0, steps=4, measure_every=1).out
    summary = flowgc_mpi.analyze(out)
    assert summary["schwinger_dyson"]["passed"] is False and "thermalised" in summary["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("slip", [0.0, 0.25])
def test_an_update_with_a_wrong_ratio_fails(tmp_path, slip):
    def jitter(links, generator):
        moved = links + generator.normal(0, 0.25, links.shape) * (generator.random(links.shape) < 0.3)
        change = np.cos(reference.plaquettes(moved)).sum() - np.cos(reference.plaquettes(links)).sum()
        return moved, 2.0 * slip * change

    values = {"size": 4, "algorithm": "none", "block": None, "domain": None, "flavours": 0, "m0": None, "save_every": 0}
    out = run_short(tmp_path, **values, update=[jitter], replicas=16, thermalize=300, steps=1500, measure_every=30).out
    summary = flowgc_mpi.analyze(out)
    assert summary["schwinger_dyson"]["passed"] == (not slip) and ("ratio" in str(summary["warnings"])) == bool(slip)


@pytest.mark.parametrize("beta", [2.0, 2.2])
def test_exact_draws_pass_at_their_own_coupling_alone(flowgc, tmp_path, beta):
    np.save(tmp_path / "a.npy", list(reference.quenched_draws((12, 12), 2.0, 100, np.random.default_rng(0))))
    done = flowgc("import", tmp_path / "a.npy", "--beta", beta, "--flavours", 0, "--force", "--out", tmp_path / "in")
    assert done.status == 0 and ("equations of motion" in done.err) == (beta != 2)


def test_too_few_fields_are_not_judged(tmp_path):
    found = flowgc_mpi.analyze(run_short(tmp_path, steps=4, measure_every=1, sources=0).out)["schwinger_dyson"]
    assert found["passed"] is None and found["p_value"] is None and found["fields"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "values", [{"fermions": DOMAIN_WALL}, {"m0": (0.1, -0.25), "flavours": (1, 1)}], ids=["regulator", "signs"]
)
def test_other_theories_pass(tmp_path, values):
    assert flowgc_mpi.analyze(run_short(tmp_path, **MANY | values).out)["schwinger_dyson"]["p_value"] > 0.001
