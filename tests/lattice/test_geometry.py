import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from flowgc_mpi.lattice.geometry import Box, partition


@given(st.integers(1, 9), st.integers(1, 9))
def test_every_rank_count_patches_the_cells(n0, n1):
    for ranks in range(1, n0 * n1 + 1):
        boxes, covered = partition(Box((0, 0), (n0, n1)), range(ranks)).boxes(), np.zeros((n0, n1))
        for box in boxes:
            covered[box.slices()] += 1
        assert len(boxes) == ranks and all(box.volume for box in boxes) and (covered == 1).all()


def test_powers_of_two_get_equal_squares():
    assert {box.extents for box in partition(Box((0, 0), (32, 32)), range(256)).boxes()} == {(2, 2)}
