"""Channels on a field that several ranks share."""

import numpy as np
import pytest
from channels.test_diagrams import field, measured

from flowgc_mpi.parallel.communicator import world


@pytest.mark.mpi
def test_ranks_give_the_same():
    channels = ["pion", "eta", "sigma", "pipi"]
    alone, shared = (measured(field((8, 8)), channels, modes=6, comm=ranks)[1] for ranks in (None, world(None)))
    for name, column in alone.items():
        np.testing.assert_allclose(shared[name], column, rtol=1e-9, atol=1e-11, err_msg=name)
