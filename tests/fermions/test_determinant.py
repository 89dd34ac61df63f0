from itertools import product

import numpy as np
import pytest
import reference
from helpers import lattice_of, wilson
from hypothesis import given
from hypothesis import strategies as st

from flowgc_mpi.errors import NumericalError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.neighbourhood import Colouring, Neighbourhoods
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.join import closed_log_det, sign_of
from flowgc_mpi.joins.ports import OPEN
from flowgc_mpi.joins.walk import Frame, Walk
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.geometry import Box
from flowgc_mpi.parallel.communicator import Communicator

OPEN_BOX = (False, False)
FIELDS = [(0.4, 0.0), (np.pi, 0.1), (np.pi, -0.7), (1.2, -0.3)]  # roughness and mass


def log_det(lattice, links, m0):
    return log_dets(lattice, links, wilson(m0))[0]


def close_to(value):
    return pytest.approx(value, abs=1e-8, rel=0)


@pytest.mark.parametrize(("roughness", "m0"), FIELDS)
@pytest.mark.parametrize("size", [(8, 8), (32, 32), (96, 32), (24, 40)])
def test_against_lu(size, roughness, m0):
    links = reference.random_links(size, 1, roughness)
    assert log_det(lattice_of(size), links, m0).real == close_to(reference.lu_log_det(links, m0))


def test_against_lu_at_the_production_size():
    links = reference.random_links((128, 128), 2, 1.0)
    assert log_det(lattice_of((128, 128)), links, -0.2).real == close_to(reference.lu_log_det(links, -0.2))


def test_the_free_determinant_is_analytic():
    p0, p1 = np.meshgrid((2 * np.arange(64) + 1) * np.pi / 64, 2 * np.pi * np.arange(96) / 96)
    expected = np.log((2 - np.cos(p0) - np.cos(p1)) ** 2 + np.sin(p0) ** 2 + np.sin(p1) ** 2).sum()
    assert log_det(lattice_of((64, 96)), np.zeros((2, 64, 96)), 0.0).real == close_to(expected)


@given(st.integers(2, 19), st.integers(2, 19), st.floats(-0.9, 2), st.integers(0, 99))
def test_any_extents_gauge_and_shift(n0, n1, m0, seed):
    lattice, links = lattice_of((n0, n1)), reference.random_links((n0, n1), seed)
    moved = np.roll(reference.gauge_transformed(links, seed), (seed, seed // 7), (1, 2))
    expected = reference.lu_log_det(links, m0)
    assert [log_det(lattice, field, m0).real for field in (links, moved)] == close_to([expected] * 2)


def test_the_sign_is_that_of_the_dense_determinant():
    fields = list(reference.quenched_draws((8, 8), 2.0, 12, np.random.default_rng(0)))
    expected = [round(np.linalg.slogdet(reference.wilson_matrix(u, -0.5).toarray())[0].real) for u in fields]
    assert set(expected) == {-1, 1}
    assert [sign_of(log_det(lattice_of((8, 8)), u, -0.5)) for u in fields] == expected


def test_a_result_that_is_not_finite_is_an_error():
    links = reference.random_links((8, 8))
    links[1, 2, 3] = np.nan
    with pytest.raises(NumericalError), np.errstate(invalid="ignore"):
        log_det(lattice_of((8, 8)), links, 0.1)


@pytest.mark.parametrize(("roughness", "m0"), FIELDS)
@pytest.mark.parametrize(("size", "block"), [((8, 8), 4), ((48, 16), 8), ((64, 32), 16), ((64, 64), 32)])
def test_blocks_and_their_rings_against_lu(backend, size, block, roughness, m0):
    lattice, links = (
        Lattice(size, (2 * block,) * 2, Communicator(), backend),
        reference.random_links(size, 3, roughness),
    )
    colours, b, e = Colouring(lattice), [], []
    for x0, x1 in product(*(range(0, extent, 2 * block) for extent in size)):
        frame = np.tile(np.roll(links, (block - x0, block - x1), (1, 2)), (1, 2, 2))[:, : 3 * block, : 3 * block]
        b.append(reference.lu_log_det(frame[:, block:-block, block:-block], m0, OPEN_BOX))
        e.append(reference.lu_log_det(frame, m0, OPEN_BOX))
    for field in (links, reference.gauge_transformed(links)):
        around = Neighbourhoods(colours, field[None], wilson(m0).reflecting)
        active_links = colours.active_links(field[None]).reshape(1, -1, 2, block, block)
        assert around.active.log_det.real.ravel() == close_to(b)
        assert around.block_log_det(active_links).real.ravel() == close_to(b)
        assert around.extended_log_det(around.active).real.ravel() == close_to(e)
        assert around.whole_log_det(around.active).real.item() == close_to(reference.lu_log_det(links, m0))


@pytest.mark.parametrize("periodic", [(False, True), (False, False), (True, True)])
def test_a_walk_gives_each_leaf_the_determinant_of_the_updated_frame(backend, periodic):
    size, active, m0 = (20, 12), Box((4, 0), (12, 8)), -0.1
    period = tuple(extent if closed else OPEN[0] for extent, closed in zip(size, periodic, strict=True))

    def visits(backwards):
        links, order = reference.random_links(size, 4), []
        signs = np.zeros_like(links)
        signs[0, -1] = np.pi

        def update(box, piece, surrounding):
            order.append(box)
            inside = (slice(None), *box.slices())
            links[inside][:, :-1, :-1] = reference.random_links((3, 3), len(order))
            new = block_pieces(backend, (links + signs)[inside], wilson(m0).reflecting).at(box.origin, period)
            assert closed_log_det(backend, new, surrounding)[0].real == close_to(
                reference.lu_log_det(links, m0, periodic)
            )
            return new

        frame = Frame(size, period, active, (4, 4))
        Walk(backend, frame, links + signs, wilson(m0).reflecting, update).run(backwards)
        return order

    forwards = visits(False)
    assert sorted(box.origin for box in forwards) == list(product((4, 8, 12), (0, 4)))
    assert visits(True) == forwards[::-1]
