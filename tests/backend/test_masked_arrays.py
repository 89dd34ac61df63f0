"""The numbers under a mask are never data."""

import numpy as np
import pytest
import reference
from helpers import run_short

import flowgc_mpi as fg

LINKS = reference.random_links((4, 4), 0, 0.4)


def partly_masked(field):
    return [np.ma.array([1, 2], mask=[False, True]), [np.ma.masked, 4]]


def test_masked_values_of_an_observable_are_nan(tmp_path):
    run_short(tmp_path / "run", observe=partly_masked, measure_every=1, sources=0, thermalize=0, steps=2)
    values = fg.load_run(tmp_path / "run").values("partly_masked")
    np.testing.assert_array_equal(values, [[[1, np.nan], [np.nan, 4]]] * 2)


@pytest.mark.parametrize("function", [fg.measure, fg.log_det, fg.Dirac])
def test_masked_links_are_refused(function):
    function(np.ma.array(LINKS, mask=False), 0.1)
    with pytest.raises(fg.InputError, match="masked"):
        function(np.ma.masked_less(LINKS, 0), 0.1)
