import numpy as np
import pytest
import reference
from helpers import lattice_of
from hypothesis import given
from hypothesis import strategies as st

from flowgc_mpi.lattice.gauge import plaquette_and_charge, wilson_loops


@pytest.mark.parametrize("charge", [-3, 0, 2])
def test_a_uniform_flux_has_its_analytic_observables(charge):
    (x0, x1), flux = np.indices((8, 12)), 2 * np.pi * charge / 96
    links = reference.gauge_transformed(np.stack([np.where(x0 == 7, -8 * flux * x1, 0), flux * x0]))
    lattice = lattice_of((8, 12))
    assert plaquette_and_charge(lattice, links) == (pytest.approx(np.cos(flux), abs=1e-14), charge)
    np.testing.assert_allclose(wilson_loops(lattice, links, 4), np.cos(flux * np.outer(*[range(1, 5)] * 2)), atol=1e-13)


def test_a_wilson_loop_is_the_product_of_its_links():
    links = reference.random_links((8, 6))
    time, space = (sum(np.roll(links[mu], -k, mu) for k in range(length)) for mu, length in enumerate((3, 2)))
    loop = np.cos(time + np.roll(space, -3, 0) - np.roll(time, -2, 1) - space).mean()
    assert wilson_loops(lattice_of((8, 6)), links, 3)[2, 1] == pytest.approx(loop, abs=1e-13)


@given(st.integers(-30, 30), st.integers(-30, 30))
def test_a_shift_is_a_roll(by0, by1):
    links = reference.random_links((8, 12))
    np.testing.assert_array_equal(lattice_of((8, 12)).shifted(links, (by0, by1)), np.roll(links, (-by0, -by1), (1, 2)))
