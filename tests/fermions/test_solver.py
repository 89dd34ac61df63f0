import numpy as np
import pytest
import reference
from helpers import lattice_of

from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.observables import condensate, wall_correlators
from flowgc_mpi.fermions.solver import solve, solve_squared
from flowgc_mpi.fermions.wilson import EVEN, WilsonOperator

SIZE, M0 = (8, 20), -0.15
LINKS = reference.random_links(SIZE, 1, 1.0)
PROPAGATOR = np.linalg.inv(reference.wilson_matrix(LINKS, M0).toarray()).reshape(*SIZE, 2, *SIZE, 2)


@pytest.fixture
def operator():
    return WilsonOperator(lattice_of(SIZE), LINKS, M0)


def test_the_solution_is_that_of_the_dense_inverse(operator):
    source = reference.random_links(SIZE, 2) + 1j * reference.random_links(SIZE, 3)
    np.testing.assert_allclose(solve(operator, source), np.einsum("abscdt,tcd->sab", PROPAGATOR, source), atol=1e-8)


def test_a_solver_that_does_not_converge_is_an_error(operator):
    with pytest.raises(NumericalError, match="did not converge"):
        solve_squared(operator, operator.half(LINKS + 0j, EVEN), 1e-10, iterations=5)


def test_the_correlators_are_traces_of_the_dense_propagator(operator):
    wall = np.zeros(SIZE, complex)
    wall[3] = np.exp(1j * LINKS[0, 0])
    s = np.einsum("abscdt,cd->abst", PROPAGATOR, wall)
    expected = [np.einsum("abst,su,abut->a", s.conj(), gamma, s).real for gamma in (np.eye(2), reference.GAMMA[0])]
    np.testing.assert_allclose(wall_correlators(operator, wall, 3), np.roll(expected, -3, 1) / SIZE[1], atol=1e-8)


def test_the_condensate_is_the_trace_of_the_dense_propagator():
    expected = np.einsum("absabs", PROPAGATOR).real / np.prod(SIZE)
    assert condensate(lattice_of(SIZE), LINKS, M0) == pytest.approx(expected, abs=1e-7)
