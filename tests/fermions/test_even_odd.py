"""HMC's operator and its solver."""

import numpy as np
import pytest
import reference
from helpers import lattice_of

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions import solver
from flowgc_mpi.fermions.even_odd import EVEN, EvenOddOperator

SIZE, M0 = (8, 20), -0.15
LINKS = reference.random_links(SIZE, 1, 1.0)
SOURCE = reference.random_links(SIZE, 2) + 1j * reference.random_links(SIZE, 3)


@pytest.fixture
def operator():
    return EvenOddOperator(lattice_of(SIZE), LINKS, M0)


def test_the_solution_is_that_of_the_dense_inverse(operator):
    even = np.indices(SIZE).sum(0) % 2 == 0
    # On the even sites, the inverse of the Schur complement is that of D.
    inverse = (2 + M0) * reference.propagator(LINKS, M0) * [1, -1]
    expected = SOURCE
    for _ in range(2):
        expected = even * np.einsum("abscdt,tcd->sab", inverse, even * expected)
    x, _ = solver.solve_squared(operator, operator.half(SOURCE, EVEN), 1e-12)
    np.testing.assert_allclose(operator.full(x, operator.zeros()), expected, atol=1e-8)


@pytest.mark.parametrize("size", [SIZE, (48, 80)])
def test_the_compiled_loop_has_the_bits_of_the_one_that_ranks_share(size):
    operator = EvenOddOperator(lattice_of(size), reference.random_links(size, 1, 1.0), 0.2)
    source = operator.half(reference.random_links(size, 2) + 0j, EVEN)
    compiled, count = solver.solve_squared(operator, source, 1e-8)
    shared, _, iterations = solver._iterate(operator, source, 1e-8, 1000)
    assert count == iterations and np.array_equal(compiled[:, 1:-1, 1:-1], shared[:, 1:-1, 1:-1])


def test_the_compiled_forces_are_those_of_the_array_code(backend):
    spinors, links = np.concatenate([SOURCE, SOURCE[::-1].conj()]), (LINKS, 2.0)
    hopping = (spinors, np.exp(1j * LINKS[:, 1:-1, 1:-1]), 0.26)
    np.testing.assert_allclose(backend.hopping_force(*hopping), Backend.hopping_force(backend, *hopping), atol=1e-13)
    np.testing.assert_allclose(backend.gauge_force(*links), Backend.gauge_force(backend, *links), atol=1e-13)


def test_a_solver_that_does_not_converge_is_an_error(operator):
    with pytest.raises(NumericalError, match="did not converge"):
        solver.solve_squared(operator, operator.half(LINKS + 0j, EVEN), 1e-10, iterations=5)
