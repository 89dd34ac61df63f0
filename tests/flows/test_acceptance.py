import numpy as np
import pytest
import torch
from helpers import chains_of

from flowgc_mpi.training.trainer import quality


def level1_acceptance(backend, **values):
    """In a real chain, with l = 8 and level 1 at β + 0.28."""
    chains = chains_of(**{"size": 32, "domain": 8, "block": 8, "thermalize": 0, "n1": 4} | values)
    return np.mean([chains.advance()[0]["acceptance_level1"] for _ in range(24)][4:])


@pytest.mark.parametrize("beta", [0.72, 3, 6, 8.72])
def test_the_tree_flow_is_almost_always_accepted(backend, beta):
    assert level1_acceptance(backend, beta=beta) >= 0.97


@pytest.mark.parametrize(("beta", "m0", "paper"), [(3, -0.082626, 0.57), (6, -0.034249, 0.25), (8.45, 0.0, 0.28)])
def test_the_shipped_models_reach_the_papers_acceptance(backend, beta, m0, paper):
    assert level1_acceptance(backend, beta=beta, m0=m0, flow="coupling") >= paper


def test_the_quality_of_log_normal_weights_is_analytic():
    found = quality(torch.tensor(np.random.default_rng(0).normal(0, 0.8, (4, 20000))))
    assert found == pytest.approx((np.exp(-0.64), float(torch.erfc(torch.tensor(0.4)))), abs=0.01)
