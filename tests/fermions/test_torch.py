"""Every way in which Torch differentiates gives the derivative of the dense matrix, or an error."""

import numpy as np
import pytest
import reference
import torch
from torch import func
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad

from flowgc_mpi import Dirac, log_det

# Torch's own modules use what it has deprecated, and its compiler looks at the .grad of what crosses a graph break.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")

LINKS, DIRECTION, SOURCE = (torch.tensor(reference.random_links((4, 3), seed)) for seed in range(3))
ARRAY = LINKS.numpy()
MASS = torch.tensor(0.1, dtype=torch.float64)


def dense(links, mass):
    """Wilson's matrix, indexed [spin, x0, x1]."""
    sites = torch.arange(links[0].numel()).reshape(links.shape[1:])
    signs = torch.ones(links.shape)
    signs[0, -1] = -1
    one, unit = torch.eye(2, dtype=torch.complex128), torch.eye(sites.numel(), dtype=torch.complex128)
    matrix = (2 + mass) * torch.kron(one, unit)
    for mu, gamma in enumerate(map(torch.tensor, reference.GAMMA)):
        hop = (signs * torch.exp(1j * links))[mu].reshape(-1, 1) * unit[sites.roll(-1, mu).ravel()]
        matrix = matrix - (torch.kron(one - gamma, hop) + torch.kron(one + gamma, hop.mH.contiguous())) / 2
    return matrix


def dense_log_det(links, mass):
    return dense(links, mass).det().abs().log()


def dense_solve(links, mass, b):
    return (dense(links, mass).inverse() @ (b.reshape(-1) + 0j)).reshape(b.shape)


def loss(psi):
    return (psi * (1 + 2j) * DIRECTION).real.sum() + (psi.conj() * psi).real.sum()


# A function of ours, the same with the dense matrix, and where it is taken.
CASES = {
    "log_det by links": (lambda t: log_det(t, 0.1), lambda t: dense_log_det(t, 0.1), LINKS),
    "log_det by mass": (lambda m: log_det(LINKS, m), lambda m: dense_log_det(LINKS, m), MASS),
    "log_det of NumPy links": (lambda m: log_det(ARRAY, m), lambda m: dense_log_det(LINKS, m), MASS),
    "Dirac.log_det": (lambda t: Dirac(t, 0.1).log_det, lambda t: dense_log_det(t, 0.1), LINKS),
    "solve by links": (lambda t: loss(Dirac(t, 0.1).solve(SOURCE)), lambda t: loss(dense_solve(t, 0.1, SOURCE)), LINKS),
    "solve by mass": (
        lambda m: loss(Dirac(ARRAY, m).solve(SOURCE)),
        lambda m: loss(dense_solve(LINKS, m, SOURCE)),
        MASS,
    ),
    "solve by source": (
        lambda b: loss(Dirac(ARRAY, 0.1).solve(b + 1j * b * b)),
        lambda b: loss(dense_solve(LINKS, 0.1, b + 1j * b * b)),
        SOURCE,
    ),
}


def backward(f, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(f(x) + (x * x).sum(), x)[0]


def forward(f, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, x.cos()))).tangent


def compiled(f, x, backend="aot_eager", **options):
    torch.compiler.reset()
    return backward(torch.compile(f, backend=backend, **options), x)


MODES = {
    "backward": backward,
    "forward": forward,
    "grad": lambda f, x: func.grad(f)(x),
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),))[1],
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "vmap": lambda f, x: func.vmap(f, -1)(torch.stack([x, 2 * x], -1)),
    "vmap of grad": lambda f, x: func.vmap(func.grad(f))(torch.stack([x, 2 * x])),
    "grad of vmap": lambda f, x: backward(lambda y: func.vmap(f)(y).sum(), torch.stack([x, 2 * x])),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", CASES)
def test_a_first_derivative_is_that_of_the_dense_matrix(case, mode):
    ours, exact, x = CASES[case]
    torch.testing.assert_close(MODES[mode](ours, x), MODES[mode](exact, x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_compiled(case):
    ours, exact, x = CASES[case]
    whole = case in ("log_det by links", "log_det by mass")
    torch.testing.assert_close(compiled(ours, x, fullgraph=whole), backward(exact, x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("mode", ["grad", "jvp", "vmap"])
def test_a_compiled_transform(mode):
    ours, exact, x = CASES["log_det by links"]
    torch.compiler.reset()
    result = torch.compile(lambda y: MODES[mode](ours, y), backend="aot_eager")(x)
    torch.testing.assert_close(result, MODES[mode](exact, x), rtol=0, atol=1e-9)


def twice_backward(f, x):
    return backward(lambda y: torch.autograd.grad(f(y), y, create_graph=True)[0].square().sum(), x)


SECOND = {
    "backward": twice_backward,
    "hessian": lambda f, x: func.hessian(f)(x),
    "reverse of forward": lambda f, x: func.jacrev(func.jacfwd(f))(x),
    "reverse of reverse": lambda f, x: func.jacrev(func.jacrev(f))(x),
    "forward of forward": lambda f, x: func.jacfwd(func.jacfwd(f))(x),
}


@pytest.mark.parametrize("mode", SECOND)
@pytest.mark.parametrize("case", ["log_det by links", "log_det by mass", "solve by mass", "solve by source"])
def test_a_second_derivative_is_refused_or_right(case, mode):
    ours, exact, x = CASES[case]
    try:
        result = SECOND[mode](ours, x)
    except NotImplementedError as error:
        assert "second derivative" in str(error)
    else:
        torch.testing.assert_close(result, SECOND[mode](exact, x), rtol=0, atol=1e-8)


@pytest.mark.parametrize("mode", ["backward", "forward", "grad", "jvp"])
@pytest.mark.parametrize("member", ["diagonal", "force"])
def test_what_has_no_derivative_says_so(member, mode):
    with pytest.raises(NotImplementedError, match=f"no derivative of Dirac.{member}"):
        MODES[mode](lambda t: getattr(Dirac(t, 0.1), member)().abs().sum(), LINKS)
    value = getattr(Dirac(LINKS.clone().requires_grad_(), 0.1), member)()
    np.testing.assert_allclose(value.detach(), getattr(Dirac(ARRAY, 0.1), member)(), atol=1e-12)


@pytest.mark.parametrize("boundary", ["antiperiodic", "periodic"])
def test_gradcheck_on_batches(boundary):
    links, mass = torch.stack([LINKS, SOURCE]).requires_grad_(), MASS.clone().requires_grad_()
    checks = {"check_forward_ad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(lambda *x: log_det(*x, boundary=boundary), (links, mass), **checks)
    inputs = (links[0], mass, links * (1 - 0.5j))
    assert torch.autograd.gradcheck(lambda t, m, b: Dirac(t, m, boundary=boundary).solve(b), inputs, **checks)


def test_a_dirac_keeps_the_links_that_it_was_given():
    links = LINKS.clone().requires_grad_()
    moved = links + 0
    dirac = Dirac(moved, 0.1)
    moved += 1
    (slope,) = torch.autograd.grad(loss(dirac.solve(SOURCE)) + (links * links).sum(), links)
    torch.testing.assert_close(slope, backward(CASES["solve by links"][1], LINKS), rtol=0, atol=1e-9)


def test_results_and_gradients_stay_on_the_device_of_the_links():
    links = torch.zeros(3, 2, 4, 4, device="meta", requires_grad=True)
    log_det(links, 0.1).sum().backward()
    assert links.grad.is_meta and links.grad.shape == links.shape
    with FakeTensorMode():
        value = log_det(torch.empty(3, 2, 4, 4, device="cuda"), 0.1)
    assert value.device.type == "cuda" and value.shape == (3,)
