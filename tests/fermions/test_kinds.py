"""Each kind of fermion passes the same tests against its dense matrix."""

from dataclasses import replace
from functools import partial

import dense
import numpy as np
import pytest
import reference
import torch
from helpers import DOMAIN_WALL, chains_of

import flowgc_mpi as fg
from flowgc_mpi.fermions.select import name_or_own
from flowgc_mpi.fermions.staggered import STAGGERED
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.observables.walls import WallObservable, Walls


def twisted_staggered(links, m0, mu=0.2):
    return dense.staggered(links, m0) + 1j * mu * dense.parity(links)


# The keywords, the dense matrix, and Γ.
KINDS = {
    "wilson": ({}, dense.wilson, dense.gamma5),
    "staggered": ({"fermions": "staggered"}, dense.staggered, dense.parity),
    "twisted": ({"fermions": "twisted", "mu": 0.07}, partial(dense.twisted, mu=0.07), dense.gamma5),
    "twisted back": ({"fermions": "twisted", "mu": -0.3}, partial(dense.twisted, mu=-0.3), dense.gamma5),
    "twisted staggered": (
        {"fermions": replace(STAGGERED, name="mine", tastes=1, twist=0.2)},
        twisted_staggered,
        dense.parity,
    ),
    "domain wall": ({"fermions": DOMAIN_WALL}, dense.domain_wall, dense.reflection),
}
LINKS = reference.random_links((6, 4), 3)


def assert_close(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("size", "roughness", "m0"), [((2, 2), 3, 0.3), ((6, 10), 3, 0.01), ((18, 4), 0, 0.1)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_operator(kind, size, roughness, m0):
    keywords, matrix_of, _ = KINDS[kind]
    links, direction = reference.random_links(size, 1, roughness), reference.random_links(size, 2)
    dirac, matrix = fg.Dirac(links, m0, **keywords), matrix_of(links, m0)
    inverse, n = np.linalg.inv(matrix), len(matrix) // links[0].size
    b = np.random.default_rng(0).normal(size=(3, n, *size))
    assert_close(dirac.sparse().toarray(), matrix)
    assert_close([dirac.log_det, fg.log_det(links, m0, **keywords)], np.linalg.slogdet(matrix)[1])
    assert_close(dirac.solve(b).reshape(3, -1), b.reshape(3, -1) @ inverse.T)
    assert_close(dirac.diagonal(), np.einsum("sabtab->stab", inverse.reshape(n, *size, n, *size)))
    change = (matrix_of(links + 1e-6 * direction, m0) - matrix_of(links - 1e-6 * direction, m0)) / 2e-6
    assert_close((dirac.force() * direction).sum(), np.trace(inverse @ change).real, 1e-6)


@pytest.mark.parametrize("m0", [1e-3, 1e-6, 1e-10])
def test_very_light_staggered_quarks(m0):
    links = reference.random_links((20, 18), 1, 0.8)
    assert_close(fg.log_det(links, m0, fermions="staggered"), np.linalg.slogdet(dense.staggered(links, m0))[1], 1e-8)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "wilson"])
def test_the_derivatives_in_torch(kind):
    keywords = KINDS[kind][0]
    links, mass = torch.tensor(LINKS, requires_grad=True), torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    b = torch.tensor(fg.Dirac(LINKS, 0.1, **keywords).diagonal()[0], requires_grad=True)
    checks = {"check_forward_ad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(partial(fg.log_det, **keywords), (links, mass), **checks)
    assert torch.autograd.gradcheck(lambda t, m, b: fg.Dirac(t, m, **keywords).solve(b), (links, mass, b), **checks)


@pytest.mark.parametrize(("roughness", "k"), [(1.0, 6), (0.0, 8), (0.0, 11)])
@pytest.mark.parametrize("kind", ["wilson", "staggered", "twisted", "domain wall"])
def test_the_eigenvalues_with_all_their_copies(monkeypatch, kind, roughness, k):
    monkeypatch.setattr("flowgc_mpi.fermions.spectrum._LARGEST_IN_NEED", 0)  # so that the iteration must find them
    keywords, matrix_of, gamma_of = KINDS[kind]
    links = reference.random_links({"staggered": (18, 18), "domain wall": (8, 6)}.get(kind, (14, 12)), 1, roughness)
    matrix = gamma_of(links) @ matrix_of(links, 0.05)
    exact, ours = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2), fg.Dirac(links, 0.05, **keywords).eigenvalues(k)
    assert_close(np.sort(abs(ours.real)), np.sort(abs(exact))[:k])
    assert_close(abs(ours.real[:, None] - exact).min(axis=1), 0)
    assert (np.diff(ours.real) >= 0).all() and (ours.imag == keywords.get("mu", 0)).all()


def test_a_small_operator_has_all_its_eigenvalues():
    exact = np.linalg.eigvalsh(dense.gamma5(LINKS) @ dense.wilson(LINKS, -0.3))
    assert_close(fg.Dirac(LINKS, -0.3).eigenvalues(48), exact)
    with pytest.raises(fg.InputError, match="from 1 to 48"):
        fg.Dirac(LINKS, -0.3).eigenvalues(49)


@pytest.mark.parametrize(("size", "beta"), [((2, 3), 0.5), ((9, 6), 0.5), ((12, 16), 1.0)])
def test_the_overlap_index_is_half_the_signature(size, beta):
    fields = list(reference.quenched_draws(size, beta, 8, np.random.default_rng(0)))
    signatures = [np.sign(np.linalg.eigvalsh(dense.gamma5(u) @ dense.wilson(u, -1.0))).sum() for u in fields]
    assert [2 * fg.overlap_index(links) for links in fields] == signatures


def test_the_overlap_index_of_a_smooth_field_is_its_charge():
    fields = [np.zeros((2, 48, 48)), *reference.quenched_draws((32, 32), 6.0, 5, np.random.default_rng(1))]
    charges = [reference.charge(links) for links in fields]
    assert min(charges) < 0 < max(charges) and [fg.overlap_index(links) for links in fields] == charges


@pytest.mark.parametrize("kind", KINDS)
def test_the_condensate_and_the_pion(kind, monkeypatch):
    waves = np.tile(np.fft.fft(np.eye(4)), (6, 1))  # on every time slice, and so complete that no noise is left
    monkeypatch.setattr(WallObservable, "batches", lambda *_: [Walls(np.arange(6).repeat(4)[None], waves[None])])
    keywords, matrix_of, _ = KINDS[kind]
    result = fg.measure(LINKS, 0.2, full=True, sources=24, **keywords)
    if "twisted" in kind:
        moved = [matrix_of(LINKS, 0.2, mu=keywords.get("mu", 0.2) + step) for step in (1e-6, -1e-6)]
    else:
        moved = [matrix_of(LINKS, 0.2 + step) for step in (1e-6, -1e-6)]
    slope = -np.diff(np.linalg.slogdet(moved)[1]).item() / 2e-6 / 24
    assert result["condensate"] == pytest.approx(slope / (2 if kind == "staggered" else 1), rel=1e-6)
    inverse = np.linalg.inv(matrix_of(LINKS, 0.2)).reshape(-1, 6, 4, len(moved[0]) // 24, 6, 4)
    if kind == "domain wall":  # the quark is right-handed on the last slice, and left-handed on the first
        inverse = inverse[[6, 1]][:, :, :, [0, 7]]
    squares = (abs(inverse) ** 2).sum(axis=(0, 2, 3, 5)) / 4
    assert result["pseudoscalar"] == pytest.approx(sum(np.roll(squares[:, t], -t) for t in range(6)) / 6, rel=1e-9)
    assert ("axial" in result, "eta" in result) == ("staggered" not in kind, kind in ("wilson", "domain wall"))
    if "eta" not in result:
        shifts = [np.einsum("m,t,x->mtx", [0, 1e-5], np.arange(6) == t, np.ones(4)) for t in range(6)]
        changes = [(matrix_of(LINKS + shift, 0.2) - matrix_of(LINKS - shift, 0.2)) / 2e-5 for shift in shifts]
        loops, tastes = np.linalg.solve(matrix_of(LINKS, 0.2), np.array(changes)), 2 if kind == "staggered" else 1
        pairs = np.einsum("sab,tba->st", loops, loops).real
        assert_close(result["current"], sum(np.roll(pairs[t], -t) for t in range(6)) / 24 / tastes, 1e-7)
        assert_close(result["current_loops"], np.einsum("taa->t", loops).real / tastes, 1e-7)


STEPS = {
    "flowgc with odd blocks": {"size": (12, 6), "block": 3, "domain": 3},
    "sweep with odd domains": {"size": (10, 8), "algorithm": "sweep", "domain": 3},
    "tiles and hits": {"size": (18, 6), "algorithm": "sweep", "domain": 3, "tiles": (2, 1), "margin": 3, "windings": 1},
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("kind", ["staggered", "twisted", "domain wall"])
def test_each_step_knows_the_determinant_of_its_field(kind, name):
    keywords, matrix_of, _ = KINDS[kind]
    chains = chains_of(2, **{"m0": 0.1, "block": None, **STEPS[name], **keywords})
    rows = [chains.advance() for _ in range(3)]
    assert np.mean([row["accepted"] for step in rows for row in step]) > 0.4
    for links, row in zip(chains.state.links, rows[-1], strict=True):
        exact = np.linalg.slogdet(matrix_of(links, 0.1))[1] / (2 if kind == "staggered" else 1)
        regulator = np.linalg.slogdet(matrix_of(links, 1.0))[1] if kind == "domain wall" else 0
        assert_close(row["log_det"], exact - regulator)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"fermions": "twisted", "mu": 0.1, "flavours": 3}, "doublets"),
        ({"fermions": "twisted"}, "give --mu"),
        ({"mu": 0.1}, "--fermions twisted"),
        ({"fermions": "staggered", "mu": 0.0}, "--fermions twisted"),
        ({"fermions": "staggered", "m0": 0.0}, "positive mass"),
        ({"fermions": "staggered", "m0": -0.1, "flavours": 0}, "positive mass"),
        ({"fermions": "staggered", "size": (8, 9)}, "even extents"),
        ({"fermions": "staggered", "m0": None, "kappa": 0.2}, "hopping parameter"),
        ({"fermions": "staggered", "algorithm": "hmc"}, "Wilson quarks"),
        ({"fermions": "twisted", "mu": 0.1, "hmc_every": 2}, "Wilson quarks"),
        ({"fermions": "overlap"}, "wilson, staggered, twisted or FILE.py:NAME"),
        ({"fermions": DOMAIN_WALL.replace(":domain_wall", ":shamir")}, "must be a flowgc_mpi.Fermions, not function"),
    ],
    ids=str,
)
def test_a_bad_combination_is_named(values, words):
    with pytest.raises(fg.InputError, match=words):
        fg.Parameters(**{"size": 8, "beta": 2, "m0": 0.1} | values)


@pytest.mark.parametrize(
    ("base", "change", "words"),
    [
        (WILSON, {"forward": np.eye(2)}, r"forward .* shape \(2, 2, 2\)"),
        (WILSON, {"on_site": "two"}, "on_site .* finite numbers"),
        (WILSON, {"on_site": [[2, 1], [1, 2]]}, "gamma·on_site is not"),
        (WILSON, {"backward": WILSON.forward}, r"backward\[0\] is not the adjoint"),
        (WILSON, {"gamma": 2 * np.eye(2)}, "square must be 1"),
        (WILSON, {"mass": torch.eye(2)}, "no derivative"),
        (WILSON, {"tastes": 2}, "root of det D"),
        (WILSON, {"name": "wilson", "on_site": np.eye(2)}, "wilson is taken"),
        (STAGGERED, {"signs": None}, "not the adjoint"),
        (WILSON, {"signs": [np.ones((2, 2)), [[1, 1], [1, -1]], np.ones((2, 2))]}, "shifted by one site"),
    ],
)
def test_a_fault_of_own_fermions_is_named(base, change, words):
    with pytest.raises(fg.InputError, match=words):
        name_or_own(replace(base, **{"name": "mine"} | change))


def test_own_fermions_whose_hops_have_full_rank():
    """Wilson's with r = 1/2, whose two hops differ in strength."""
    hops = [
        [weight * (sign * gamma - 0.5 * np.eye(2)) / 2 for weight, gamma in zip((1, 0.7), reference.GAMMA, strict=True)]
        for sign in (1, -1)
    ]
    mine = fg.Fermions(name="mine", on_site=0.85 * np.eye(2), forward=hops[0], backward=hops[1], gamma=np.diag([1, -1]))
    dirac = fg.Dirac(np.zeros((2, 20, 12)), -0.2, fermions=mine)
    p0, p1 = (2 * np.arange(20)[:, None] + 1) * np.pi / 20, np.arange(12) * np.pi / 6
    scalar = 0.65 - 0.5 * np.cos(p0) - 0.35 * np.cos(p1)
    assert_close(dirac.log_det, np.log(scalar**2 + np.sin(p0) ** 2 + 0.49 * np.sin(p1) ** 2).sum())
