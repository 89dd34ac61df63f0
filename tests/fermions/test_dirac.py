"""The public operator against a dense inverse."""

import numpy as np
import pytest
import reference
import torch
from hypothesis import given
from hypothesis import strategies as st

from flowgc_mpi import Dirac, FlowgcError, InputError, log_det, measure
from flowgc_mpi.joins.kept import KeptTree

LINKS = reference.random_links((6, 5), 1)


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def assert_matches_dense(links, m0, boundary):
    dirac, inverse = Dirac(links, m0, boundary=boundary), reference.propagator(links, m0, boundary)
    sign, log_abs = np.linalg.slogdet(reference.wilson_matrix(reference.with_boundary(links, boundary), m0).toarray())
    sources = np.random.default_rng(0).normal(size=(3, *links.shape, 2)) @ [1, 1j]
    assert dirac.sign == round(sign.real)
    assert_close(dirac.log_det, log_abs)
    assert_close(dirac.diagonal(), np.einsum("absabt->stab", inverse))
    assert_close(dirac.force(), reference.dense_force(links, m0, boundary))
    assert_close(dirac.solve(sources), np.einsum("abscdt,ntcd->nsab", inverse, sources))
    assert_close(dirac.sparse() @ dirac.solve(sources[0]).ravel(), sources[0].ravel())


@given(
    st.integers(2, 9),
    st.integers(2, 9),
    st.floats(-0.8, 1),
    st.sampled_from(["antiperiodic", "periodic"]),
    st.integers(0, 99),
)
def test_any_extents_and_either_boundary(n0, n1, m0, boundary, seed):
    assert_matches_dense(reference.random_links((n0, n1), seed), m0, boundary)


@pytest.mark.parametrize(
    ("size", "roughness", "m0"), [((20, 18), np.pi, -0.7), ((37, 9), 1.2, -0.3), ((2, 41), 0.5, 0.0)]
)
def test_rough_fields_beyond_the_critical_mass(size, roughness, m0):
    assert_matches_dense(reference.random_links(size, 8, roughness), m0, "antiperiodic")


def test_local_quantities_that_break_gauge_invariance_are_computed_again(monkeypatch):
    exact = KeptTree.pass_down

    def spoiled(tree):
        return [part + 1e-8 * tree.sites.form.hermitian * LINKS[0] for part in exact(tree)]

    monkeypatch.setattr(KeptTree, "pass_down", spoiled)
    assert_matches_dense(LINKS, 0.1, "antiperiodic")


def test_gauge_invariance():
    ours, theirs = Dirac(LINKS, -0.2), Dirac(reference.gauge_transformed(LINKS), -0.2)
    assert_close([ours.log_det, ours.sign], [theirs.log_det, theirs.sign])
    assert_close(ours.diagonal(), theirs.diagonal())
    assert_close(ours.force(), theirs.force())


@pytest.mark.parametrize("batch", [(), (0,), (2, 3), (35,)])
def test_any_batch_of_sources(batch):
    dirac, sources = Dirac(LINKS, 0.1), np.random.default_rng(0).integers(-1, 2, (*batch, *LINKS.shape))
    assert_close(dirac.solve(sources), np.einsum("abscdt,...tcd->...sab", reference.propagator(LINKS, 0.1), sources))


def test_a_solve_is_refined_or_refused(monkeypatch):
    once, dirac = KeptTree.solve, Dirac(LINKS, 0.1)
    expected = dirac.solve(LINKS)
    monkeypatch.setattr(KeptTree, "solve", lambda *arguments: 1.00001 * once(*arguments))
    assert_close(dirac.solve(LINKS), expected)
    monkeypatch.setattr(KeptTree, "solve", lambda *arguments: 0.5 * once(*arguments))
    with pytest.raises(FlowgcError, match="residual"):
        dirac.solve(LINKS)


def test_results_are_copies_of_the_kind_that_was_given():
    links = torch.tensor(LINKS)
    dirac, plain = Dirac(links, 0.1), Dirac(LINKS, 0.1)
    dirac.force().zero_()
    assert all(isinstance(x, torch.Tensor) for x in (dirac.force(), dirac.solve(LINKS), plain.solve(links)))
    assert_close(dirac.force().numpy(), plain.force())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Dirac(LINKS[0], 0.1), "shape"),
        (lambda: Dirac(LINKS[None], 0.1), "shape"),
        (lambda: Dirac(LINKS[:, :1], 0.1), "at least 2"),
        (lambda: Dirac(np.exp(1j * LINKS), 0.1), "real angles"),
        (lambda: Dirac(LINKS * np.nan, 0.1), "NaN"),
        (lambda: Dirac("links", 0.1), "array of numbers"),
        (lambda: Dirac(LINKS, np.nan), "m0"),
        (lambda: Dirac(LINKS, 0.1, boundary="open"), "boundary"),
        (lambda: Dirac(LINKS, 0.1).solve(LINKS[:, 1:]), r"\(..., 2, 6, 5\)"),
        (lambda: Dirac(LINKS, 0.1).solve(LINKS * np.inf), "finite"),
        (lambda: log_det(torch.zeros(3, 4, 4), 0.1), "shape"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("size", [(2, 2), (7, 4), (64, 64)])
@pytest.mark.parametrize("call", [Dirac, log_det])
def test_a_zero_mode_is_an_error(size, call):
    with pytest.raises(FlowgcError, match="singular"):
        call(reference.gauge_transformed(np.zeros((2, *size))), 0.0, boundary="periodic")


@pytest.mark.parametrize("size", [(2, 2), pytest.param((256, 256), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "call",
    [
        lambda links: log_det(torch.tensor(links, requires_grad=True), 0.0, boundary="periodic"),
        lambda links: measure(links, 0.0, boundary="periodic"),
    ],
)
def test_a_zero_mode_is_an_error_on_every_route_and_at_any_volume(size, call):
    with pytest.raises(FlowgcError, match="singular"):
        call(np.zeros((2, *size)))


def test_a_zero_mode_far_from_the_last_seam_is_an_error():
    links = np.zeros((2, 96, 4))
    links[:, 22:26] = reference.random_links((4, 4), 2)
    values = np.linalg.eigvals(Dirac(links, 0.0).sparse().toarray())
    real = values[abs(values.imag) < 1e-10].real
    m0 = -real[abs(real - 1).argmin()]
    with pytest.raises(FlowgcError, match="singular"):
        log_det(links, m0)
    assert log_det(links, m0 + 1e-8) == pytest.approx(reference.lu_log_det(links, m0 + 1e-8), abs=1e-4)


def test_log_det_takes_any_batch():
    fields = np.random.default_rng(0).uniform(-3, 3, (2, 3, 2, 6, 5))
    expected = [[reference.lu_log_det(links, -0.4) for links in row] for row in fields]
    assert_close(log_det(fields, -0.4), expected)
    assert_close(log_det(torch.tensor(fields), -0.4), expected)
    assert isinstance(log_det(fields[0, 0], -0.4), float) and log_det(fields[:0], 0.1).shape == (0, 3)
    assert log_det(torch.tensor(fields[0, 0], dtype=torch.float32), 0.1).dtype == torch.float32
