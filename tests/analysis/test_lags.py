import numpy as np
import pytest
from scipy.signal import lfilter

from flowgc_mpi.analysis.lags import interleaving_lag


def chains(steps, count, rho, seed=0):
    noise = np.random.default_rng(seed).normal(size=(steps + 200, count))
    return lfilter([1], [1, -rho], noise, axis=0)[200:]


@pytest.mark.parametrize(("steps", "count", "rho"), [(500, 2, 0.5), (100, 7, 0.99), (200, 32, 0.15), (4, 256, 0.8)])
def test_chains_that_take_turns_are_counted(steps, count, rho):
    series = chains(steps, count, rho)
    drift = 3 * np.exp(-np.arange(steps) / 20)[:, None]
    for values in (series, series.round(), series + drift):
        assert interleaving_lag(values.ravel()) == count
    assert interleaving_lag(series.T.ravel()) is None


@pytest.mark.parametrize("rho", [-0.9, -0.4, 0, 0.5, 0.99])
def test_one_chain_has_no_such_lag(rho):
    for steps in (5, 30, 2000):
        for series in chains(steps, 20, rho, seed=steps).T:
            rejecting = np.repeat(series, 10)
            for values in (series, (series / 3).round(), series**4, rejecting, 0 * series, np.arange(steps)):
                assert interleaving_lag(values) is None
