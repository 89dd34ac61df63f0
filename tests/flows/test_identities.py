"""Every flow passes the same tests of inverse, Jacobian, equivariance and frozen links."""

import numpy as np
import pytest
import reference
import torch
from helpers import ROOT
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from flowgc_mpi import Flow
from flowgc_mpi.flows.coupling import Architecture, CouplingFlow
from flowgc_mpi.flows.samplers import CompiledTree
from flowgc_mpi.flows.select import select_flow
from flowgc_mpi.flows.torch_samplers import torch_samplers
from flowgc_mpi.flows.tree import TreeFlow, TreeFlows
from flowgc_mpi.flows.tree_plan import TreePlan
from flowgc_mpi.lattice.gauge import wrap


def random_coupling(domain, layers, masks, hidden=(8, 8)):
    torch.manual_seed(0)
    flow = CouplingFlow(Architecture(domain, layers, hidden, 3, 24, masks), 2.0, guided=layers < 64).double()
    for values in flow.parameters():
        values.data += 0.05 * torch.randn_like(values)
    return flow


FLOWS = {
    "tree 3": lambda: TreeFlow(3, 1.0),
    "tree 8": lambda: TreeFlow(8, 8.73),
    "tree 11": lambda: TreeFlow(11, 34.0),
    "standard 4": lambda: random_coupling(4, 8, "standard"),
    "diagonal 6": lambda: random_coupling(6, 20, "diagonal"),
    "the paper's sizes": lambda: random_coupling(8, 64, "diagonal"),
    "shipped": lambda: select_flow("coupling", 8, 8.73, print),
    "example": lambda: select_flow(f"{ROOT}/examples/own_flow.py:MoebiusFlow", 4, 2.0, print),
}


@pytest.fixture(params=FLOWS, scope="module")
def flow(request):
    return FLOWS[request.param]().requires_grad_(False)


def uniform(side, count, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(-np.pi, np.pi, (count, 2, side, side)))


def assert_same_angles(a, b):
    assert wrap(a - b).abs().max() < 1e-6


def test_the_inverse_undoes_the_flow(flow):
    prior = uniform(flow.domain, 64)
    links, log_jacobian = flow(prior)
    back, inverse_log_jacobian = flow.inverse(wrap(links))
    assert_same_angles(back, prior)
    torch.testing.assert_close(inverse_log_jacobian, -log_jacobian, atol=1e-7, rtol=0)


def test_the_jacobian_is_that_of_autograd(flow):
    prior, free = uniform(flow.domain, 1, seed=1), flow.free.flatten()
    jacobian = torch.autograd.functional.jacobian(lambda x: flow(x)[0].flatten()[free], prior).flatten(1)[:, free]
    assert float(flow(prior)[1]) == pytest.approx(float(torch.linalg.slogdet(jacobian)[1]), abs=1e-7)


def test_the_flow_commutes_with_gauge_transformations(flow):
    prior = uniform(flow.domain, 16)
    pure_gauge = torch.tensor(reference.gauge_transformed(np.zeros(prior.shape[1:])))
    (links, log_jacobian), (transformed, same) = flow(prior), flow(prior + pure_gauge)
    assert_same_angles(transformed, links + pure_gauge)
    torch.testing.assert_close(same, log_jacobian, atol=1e-7, rtol=0)


def test_frozen_links_never_change(flow):
    old = 2 * uniform(flow.domain, 8)
    new, log_q = flow.propose(old, uniform(flow.domain, 8, seed=2) / (2 * np.pi) + 0.5)
    assert torch.equal((new != old).any(0), flow.free)
    assert int(flow.free.sum()) == 2 * (flow.domain - 1) * (flow.domain - 2)
    torch.testing.assert_close(flow.log_prob(new), log_q, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("side", "masks"), [(4, "standard"), (4, "diagonal"), (5, "diagonal")])
def test_the_periodic_flow_has_the_same_identities(side, masks):
    flow, prior = random_coupling(side, 8, masks).requires_grad_(False), uniform(side, 1)
    links, log_jacobian = flow(prior, periodic=True)
    assert_same_angles(flow.inverse(links, periodic=True)[0], prior)
    jacobian = torch.autograd.functional.jacobian(lambda x: flow(x, periodic=True)[0].flatten(), prior).flatten(1)
    assert float(log_jacobian) == pytest.approx(float(torch.linalg.slogdet(jacobian)[1]), abs=1e-7)


@pytest.mark.parametrize("domain", [3, 8, 11])
def test_the_compiled_tree_flow_and_that_of_replicas_have_the_links_of_the_definition(domain):
    betas, links, noise = (3.0, 3.4), uniform(domain, 400), uniform(domain, 400, 1) / (2 * np.pi) + 0.5
    single, together = TreeFlow(domain, 3.0), TreeFlows(TreeFlow(domain, 3.0), 2)
    together.retarget_one(1, betas[1])
    without_torch = CompiledTree(TreePlan(domain, 3.0), 2)
    without_torch.retarget(1, betas[1])
    drawn, g, drawn_log_q = without_torch.propose(links.numpy(), noise.numpy())
    np.testing.assert_allclose(without_torch.weigh(drawn), (g, drawn_log_q), rtol=0, atol=1e-7)
    for replica, beta in enumerate(betas):
        own = slice(200 * replica, 200 * replica + 200)
        single.retarget(beta)
        expected, log_q = Flow.propose(single, links[own], noise[own])
        assert_same_angles(torch.tensor(drawn[own]), expected)
        np.testing.assert_allclose(drawn_log_q[own], log_q, rtol=0, atol=1e-7)
        for way in (TreeFlow, Flow):
            new, new_log_q = way.propose(together, links, noise)
            assert torch.equal(new[own], expected)
            torch.testing.assert_close(new_log_q[own], log_q, rtol=0, atol=1e-10)
            torch.testing.assert_close(way.log_prob(together, new)[own], log_q, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("domain", "hidden"), [(4, (3, 5)), (6, (7,)), (8, (8, 8))])
@pytest.mark.parametrize("each", [1, 3, 18])
def test_a_network_gives_a_replica_the_bits_that_it_gets_alone(backend, domain, hidden, each):
    def answers(replicas, own):
        (sampler,) = torch_samplers(flow, backend, replicas, batch_networks=True)
        return sampler.propose(links[own], noise[own]) + sampler.weigh(links[own])

    flow = random_coupling(domain, 8, "standard", hidden)
    links, noise = uniform(domain, 5 * each).numpy(), uniform(domain, 5 * each, 1).numpy() / (2 * np.pi) + 0.5
    together = answers(5, slice(None))
    for own in (slice(first, first + each) for first in range(0, 5 * each, each)):
        np.testing.assert_equal(answers(1, own), [part[own] for part in together])
    np.testing.assert_allclose(together[-1], flow.log_prob(torch.tensor(links)).detach(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "make", [FLOWS["tree 8"], FLOWS["standard 4"], FLOWS["example"], lambda: TreeFlows(TreeFlow(4, 2.0).to("meta"), 2)]
)
def test_no_tensor_is_left_on_the_host(make):
    """Torch's meta device refuses to mix with the CPU, as a GPU does."""
    flow = make().to("meta")
    flow.retarget_one(1, 2.5) if isinstance(flow, TreeFlows) else flow.retarget(2.5)
    links = torch.empty(6, 2, flow.domain, flow.domain, dtype=torch.float64, device="meta")
    with OneDevice():
        assert all(result.is_meta for result in (*flow.propose(links, links), flow.log_prob(links)))


class OneDevice(TorchDispatchMode):
    """Some of the meta device's operators would let a host tensor pass."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert all(x.is_meta or x.ndim == 0 for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)), (
            function
        )
        return function(*args, **kwargs or {})
