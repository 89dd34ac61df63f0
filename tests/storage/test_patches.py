"""A narrow patch costs the I/O of its own bytes."""

from pathlib import Path

import numpy as np
import pytest
from helpers import require

from flowgc_mpi.lattice.geometry import Box
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import fields, hdf5

SIZE, WIDTH = (128, 1024), 32


def bytes_moved():
    """All that this process has read and written so far."""
    require(Path("/proc/self/io").exists(), "the kernel's count of I/O")
    return sum(int(line.split()[1]) for line in Path("/proc/self/io").read_text().splitlines()[:2])


@pytest.fixture
def stored(tmp_path):
    links = np.random.default_rng(1).uniform(-3, 3, (2, *SIZE))
    fields.write_field(Communicator(), tmp_path / "field.h5", links, [Box((0, 0), SIZE)], {})
    return tmp_path / "field.h5", links[:, :, WIDTH : 2 * WIDTH]


def test_writing_a_patch_leaves_its_neighbours_alone(stored):
    path, patch = stored
    before = bytes_moved()
    with hdf5.open_partial(path) as file:
        file["links"][:, :, :WIDTH] = patch
    assert bytes_moved() - before < 1.5 * patch.nbytes
    with hdf5.reading(path) as file:
        np.testing.assert_array_equal(file["links"][:, :, : 2 * WIDTH], np.tile(patch, 2))


def test_reading_a_patch_leaves_its_neighbours_alone(stored):
    path, patch = stored
    before = bytes_moved()
    with hdf5.reading(path) as file:
        found = file["links"][:, :, WIDTH : 2 * WIDTH]
    assert bytes_moved() - before < 1.5 * patch.nbytes
    np.testing.assert_array_equal(found, patch)
