import numpy as np
import pytest
import reference
from helpers import lattice_of

from flowgc_mpi.algorithms.start import quenched_start


@pytest.mark.parametrize("size", [(48, 20), (14, 14), (17, 19), (5, 70)])
def test_a_quenched_start_has_the_plaquette_of_the_pure_gauge_theory_on_any_size(size):
    cosines = np.cos(reference.plaquettes(quenched_start(lattice_of(size), range(8), 4.0)))
    assert cosines.mean() == pytest.approx(reference.quenched_exact(16, 4.0)[0], abs=4 * 0.2 / cosines.size**0.5)


@pytest.mark.parametrize(("extent", "beta"), [(9, 6.0), (12, 6.0), (20, 16.0), (24, 16.0)])
def test_a_quenched_start_has_the_charges_of_the_pure_gauge_theory(extent, beta):
    squares = [reference.charge(field) ** 2 for field in quenched_start(lattice_of((extent, extent)), range(100), beta)]
    exact = reference.quenched_exact(extent, beta)[1]
    assert np.mean(squares) == pytest.approx(exact, abs=0.6 * exact)


def test_a_start_without_domains_is_an_exact_draw():
    links = quenched_start(lattice_of((4, 4)), range(2000), 3.0)
    cosines = np.cos(reference.plaquettes(links))
    plaquette, squared_charge = reference.quenched_exact(4, 3.0)
    for values, exact in (
        (cosines.mean(axis=(1, 2)), plaquette),
        (cosines[:, -1, -1], plaquette),
        ([reference.charge(field) ** 2 for field in links], squared_charge),
        (np.cos(links[:, 1, 0].sum(axis=1)), 0),
    ):
        assert np.mean(values) == pytest.approx(exact, abs=4 * np.std(values) / len(values) ** 0.5)
