import numpy as np
import pytest
import reference
from helpers import lattice_of
from hypothesis import given
from hypothesis import strategies as st

from flowgc_mpi.lattice.gauge import gauge_columns, plaquette_and_charge


@pytest.mark.parametrize("charge", [-3, 0, 2])
def test_a_uniform_flux_has_its_analytic_observables(charge):
    (x0, x1), flux = np.indices((8, 12)), 2 * np.pi * charge / 96
    links = reference.gauge_transformed(np.stack([np.where(x0 == 7, -8 * flux * x1, 0), flux * x0]))
    lattice = lattice_of((8, 12))
    assert plaquette_and_charge(lattice, links) == (pytest.approx(np.cos(flux), abs=1e-14), charge)


def test_the_flux_modes_are_fourier_coefficients():
    links = reference.random_links((8, 6))
    modes = np.fft.fft2(np.angle(np.exp(1j * reference.plaquettes(links))))[[-1, 0], [0, -1]] / (2 * np.pi)
    np.testing.assert_allclose(gauge_columns(lattice_of((8, 6)), links[None])["flux_modes"][0] @ [1, 1j], modes)


@given(st.integers(-30, 30), st.integers(-30, 30))
def test_a_shift_is_a_roll(by0, by1):
    links, shifts = (
        np.array([reference.random_links((8, 12), seed) for seed in (0, 1)]),
        np.array([(by0, by1), (by1, 3)]),
    )
    expected = [np.roll(field, -shift, (1, 2)) for field, shift in zip(links, shifts, strict=True)]
    np.testing.assert_array_equal(lattice_of((8, 12)).shifted(links, shifts), expected)
