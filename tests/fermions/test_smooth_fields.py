"""Smooth fields at a negative mass, whose cut regions have modes on their edges."""

import dense
import numpy as np
import pytest
import reference
from helpers import lattice_of, wilson
from hypothesis import given, settings
from hypothesis import strategies as st

from flowgc_mpi import Dirac, Parameters, log_det, measure
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.chain import Chains


def free_log_det(size, m0):
    p0, p1 = (2 * np.arange(size[0])[:, None] + 1) * np.pi / size[0], 2 * np.pi * np.arange(size[1]) / size[1]
    return np.log((m0 + 2 - np.cos(p0) - np.cos(p1)) ** 2 + np.sin(p0) ** 2 + np.sin(p1) ** 2).sum()


def close_to(value):
    return pytest.approx(value, abs=1e-8, rel=0)


@pytest.mark.parametrize("m0", [-0.1, -0.3, -1.0, -1.5, -1.9999])
@pytest.mark.parametrize("size", [(128, 128), (256, 16), (7, 50)])
def test_the_free_field_is_its_sum_over_momenta(size, m0):
    links, exact = reference.gauge_transformed(np.zeros((2, *size))), free_log_det(size, m0)
    assert [log_det(links, m0), log_dets(lattice_of(size), links, wilson(0.1, m0))[1].real] == close_to([exact] * 2)


def test_measure_gives_the_free_condensate():
    size, m0 = (96, 32), -0.4
    result = measure(np.zeros((2, *size)), m0, full=True, sources=1)
    slope = (free_log_det(size, m0 + 1e-6) - free_log_det(size, m0 - 1e-6)) / 2e-6
    assert result["log_det"] == close_to(free_log_det(size, m0))
    assert result["condensate"] == pytest.approx(slope / np.prod(size), rel=1e-6)


@settings(max_examples=40)
@given(
    st.sampled_from([(32, 32), (48, 6), (8, 40), (19, 11)]),
    st.sampled_from([-1.9, -1.4, -1.0, -0.8, -0.5, -0.3]),
    st.sampled_from([0, 1e-9, 1e-5, 1e-2, 0.3, np.pi]),
    st.integers(0, 99),
)
def test_any_field_from_free_to_hot(size, m0, roughness, seed):
    links = reference.gauge_transformed(reference.random_links(size, seed, roughness), seed)
    dirac, exact = Dirac(links, m0), reference.lu_log_det(links, m0)
    assert [dirac.log_det, log_dets(lattice_of(size), links, wilson(m0))[0].real] == close_to([exact] * 2)
    assert np.abs(dirac.sparse() @ dirac.solve(links).ravel() - links.ravel()).max() < 1e-8


@pytest.mark.parametrize("m0", [-1.0, -0.6])
def test_the_local_quantities_and_the_sign_of_a_nearly_free_field(m0):
    links = reference.random_links((40, 6), 1, 1e-7)
    dirac = Dirac(links, m0)
    assert dirac.sign == round(np.linalg.slogdet(reference.wilson_matrix(links, m0).toarray())[0].real)
    np.testing.assert_allclose(dirac.diagonal(), np.einsum("absabt->stab", reference.propagator(links, m0)), atol=1e-10)
    np.testing.assert_allclose(dirac.force(), reference.dense_force(links, m0), atol=1e-10)


@pytest.mark.parametrize("m0", [0.03, 0.01, 3e-3, 1e-3, 5e-4])
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-4])
@pytest.mark.parametrize("flipped", [0, 0.5])
def test_light_staggered_quarks_on_nearly_real_links(m0, noise, flipped):
    rng = np.random.default_rng(1)
    for size in ((2, 30), (30, 2), (8, 8)):
        links = np.pi * (rng.random((2, *size)) < flipped) + rng.normal(0, noise, (2, *size))
        matrix, dirac = dense.staggered(links, m0), Dirac(links, m0, fermions="staggered")
        assert [dirac.log_det, log_det(links, m0, fermions="staggered")] == close_to([np.linalg.slogdet(matrix)[1]] * 2)
        np.testing.assert_allclose(dirac.diagonal().ravel(), np.linalg.inv(matrix).diagonal(), rtol=1e-8)


def test_a_field_gets_the_same_bits_beside_one_that_is_imprecise():
    rough, lattice = reference.random_links((64, 8)), lattice_of((64, 8))
    both = log_dets(lattice, np.stack([0 * rough, rough]), wilson(-0.4))
    assert both[1] == log_dets(lattice, rough, wilson(-0.4)) and both[0, 0].real == close_to(
        free_log_det((64, 8), -0.4)
    )


STEPS = {
    "flowgc": {"algorithm": "flowgc", "block": 4, "domain": 4},
    "sweep": {"algorithm": "sweep", "domain": 4},
    "hits": {"algorithm": "gc2", "instantons": 1, "windings": 1},
}


@pytest.mark.parametrize("m0", [-0.6, -1.0])
@pytest.mark.parametrize("name", STEPS)
def test_steps_from_a_cold_start_are_those_of_absorbing_walls(backend, monkeypatch, name, m0):
    parameters = Parameters(size=(64, 8), beta=50.0, m0=m0, start="cold", thermalize=0, **STEPS[name])

    def states():
        chains = Chains.begin(parameters, Communicator(), backend, [1, 2])
        return [chains.state for _ in range(2) if chains.advance()]

    ours = states()
    for state in ours:
        assert state.log_det[:, 0].real == close_to([reference.lu_log_det(links, m0) for links in state.links])
    if name != "flowgc":  # whose filters need reflecting walls
        monkeypatch.setattr(Operators, "reflecting", property(lambda self: self.absorbing))
        np.testing.assert_array_equal(ours[-1].links, states()[-1].links)


def test_eigenvalues_at_the_edge_of_a_dense_cluster():
    """At m0 = −1 the free spectrum is λ² = 1 + 2(1 − cos p0)(1 − cos p1), so every mode with p1 = 0 has |λ| = 1."""
    assert Dirac(np.zeros((2, 16, 16)), -1.0).eigenvalues(4) == pytest.approx([-1, -1, 1, 1], abs=1e-9)
