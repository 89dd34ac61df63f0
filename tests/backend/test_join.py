"""The formulas on each kind of matrix operations, with matrices that need pivoting."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from flowgc_mpi.backend.arrays import ArrayAlgebra
from flowgc_mpi.joins.formulas import factorise_join, join_matrices
from flowgc_mpi.joins.ports import Seam

SHAPES = [(0, 3, 2), (1, 3, 3), (7, 0, 5), (9, 50, 0), (16, 8, 32), (33, 0, 0), (96, 8, 99), (101, 4, 6), (136, 8, 0)]


def by_arrays(backend, formula, seam, *matrices):
    ops = ArrayAlgebra(backend, (1,))
    return formula(ops, seam, *matrices), ops.log_det


@pytest.mark.parametrize(("n", "p", "q"), SHAPES)
@pytest.mark.parametrize("hermitian", [True, False])
@pytest.mark.parametrize("formula", [join_matrices, factorise_join])
def test_join_is_a_schur_complement(backend, formula, hermitian, n, p, q):
    rng = np.random.default_rng(n)
    a, b = (rng.normal(size=(m, m, 2)) @ [0.3, 0.3j] for m in (n + p, n + q))
    if hermitian:
        a, b = a + a.conj().T, b + b.conj().T
    order_a, order_b = rng.permutation(n + p), rng.permutation(n + q)
    seam = Seam(order_a[:n], order_b[:n], np.sort(order_a[n:]), np.sort(order_b[n:]), hermitian)
    defined = np.tril if hermitian else np.asarray
    unread = [np.where(defined(np.ones(m.shape)), m, np.nan)[None] for m in (a, b)]

    whole = block_diag(a, b)
    whole[seam.inner_a, n + p + seam.inner_b] = whole[n + p + seam.inner_b, seam.inner_a] = -1
    inner, outer = np.r_[seam.inner_a, n + p + seam.inner_b], np.r_[seam.outer_a, n + p + seam.outer_b]
    ii, io, oi = whole[np.ix_(inner, inner)], whole[np.ix_(inner, outer)], whole[np.ix_(outer, inner)]
    expected = whole[np.ix_(outer, outer)] - oi @ np.linalg.solve(ii, io)
    sign, log_abs = np.linalg.slogdet(ii)
    for evaluate in (type(backend).evaluate, by_arrays)[: 1 + (n > 0)]:
        (matrix, *_), log_det = evaluate(backend, formula, seam, *unread)
        np.testing.assert_allclose(defined(matrix[0]), defined(expected), atol=1e-8)
        assert np.exp(log_det[0] - log_abs) == pytest.approx(sign * (-1) ** n, abs=1e-9)


def test_a_singular_seam_is_not_finite(backend):
    one, rows = np.eye(2, dtype=complex)[None], np.arange(2)
    assert not np.isfinite(backend.evaluate(join_matrices, Seam(rows, rows, rows[:0], rows[:0]), one, one)[1]).any()
