import numpy as np
import pytest
import reference
from helpers import chains_of, lattice_of

from flowgc_mpi.algorithms.determinants import Determinants
from flowgc_mpi.algorithms.hmc import PseudofermionAction
from flowgc_mpi.algorithms.integrator import OMF2, OMF4, Scale, integrate
from flowgc_mpi.algorithms.trajectories import GaugeAction
from flowgc_mpi.parallel.streams import Streams

SIZE = (8, 12)
LINKS, MOMENTA = reference.random_links(SIZE, 1, 0.8), np.random.default_rng(2).normal(size=(2, *SIZE))


@pytest.fixture(params=["gauge", "pseudofermion"])
def action(request):
    lattice = lattice_of(SIZE)
    return (
        GaugeAction(lattice, 2.0)
        if request.param == "gauge"
        else PseudofermionAction(lattice, LINKS, 0.1, Streams(1, 1))
    )


def test_the_force_is_the_numerical_derivative(action):
    for seed in range(3):
        direction = reference.random_links(SIZE, seed + 5)
        slope = (action.value(LINKS + 1e-5 * direction) - action.value(LINKS - 1e-5 * direction)) / 2e-5
        assert -(action.force(LINKS) * direction).sum() == pytest.approx(slope, abs=1e-3)


def test_the_heat_bath_knows_the_action_of_its_draw(action):
    assert action.value(LINKS) == pytest.approx(action.value(LINKS.copy()), abs=1e-10)


def test_a_trajectory_is_reversible(action):
    scales = [Scale(action.force, OMF2, 5), Scale(GaugeAction(lattice_of(SIZE), 2.0).force, OMF4, 1)]
    there, momenta = integrate(LINKS, MOMENTA, scales, 1.0)
    back, reversed_momenta = integrate(there, -momenta, scales, 1.0)
    assert np.abs(there - LINKS).max() > 0.5
    np.testing.assert_allclose([back, -reversed_momenta], [LINKS, MOMENTA], atol=1e-9)


@pytest.mark.parametrize("scheme", [OMF2, OMF4], ids=["second", "fourth"])
def test_the_energy_error_has_the_order_of_the_scheme(scheme):
    action = GaugeAction(lattice_of(SIZE), 2.0)

    def error(steps):
        links, momenta = integrate(LINKS, MOMENTA, [Scale(action.force, scheme, steps)], 1.0)
        return abs(action.value(links) - action.value(LINKS) + (momenta**2 - MOMENTA**2).sum() / 2)

    assert np.log2(error(40) / error(80)) == pytest.approx(scheme.order, abs=0.1)


@pytest.mark.parametrize(("algorithm", "test", "steps"), [("hmc", "level4", 2), ("gc2", "level1", 1)])
def test_the_mean_of_exp_minus_delta_h_is_one(backend, monkeypatch, algorithm, test, steps):
    chain = chains_of(algorithm=algorithm, md_steps=steps, coefficients=(2.0,) * 6, tune=False)
    if algorithm == "gc2":  # the identity holds in the theory of the trajectory, so that is made the target
        monkeypatch.setattr(Determinants, "__call__", lambda *_: chain.state.log_det)
    changes = np.array([chain.advance()[0][f"delta_{test}"] for _ in range(900)][100:])
    error = np.exp(changes).std() / np.sqrt(len(changes))
    assert abs(np.exp(changes).mean() - 1) < 3.5 * error
    assert abs(np.exp(-changes).mean() - 1) > 3.5 * error  # so the wrong sign would be seen


def test_thermalisation_tunes_the_step_size_for_a_high_acceptance(backend):
    chain = chains_of(size=16, algorithm="hmc", thermalize=50)
    first = chain.settings(0)["md_steps"]
    changes = np.array([chain.advance()[0]["delta_level4"] for _ in range(130)][50:])
    assert chain.settings(0)["md_steps"] != first
    assert 0.9 < 1 - np.tanh(np.abs(changes) / 2).mean() < 0.99
