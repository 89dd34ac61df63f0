"""The arithmetic of one join: the determinant, the pass down and the solve. docs/joins.md derives it.

Two regions have the matrices A and B, with inner ports i, which they share, and outer ports o. Amplitudes u enter the
union from outside. Then x = X·u enters B from A, and y = Y·u enters A from B, where

    K = 1 − A_ii B_ii        X = K⁻¹ [A_io, A_ii B_io]        Y = [0, B_io] + B_ii X.

Where the seam says that A and B are Hermitian, whatever is the adjoint of something else is not computed.

Each function here is a formula in the sense of `backend.algebra`, so the CPU, the GPU and a team of ranks all run it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Dagger, Matrix
from flowgc_mpi.joins.ports import Seam

_SMALLEST_MIRRORED = 64  # from this size on, half a Hermitian product and its mirror image are faster than all of it


class Factors(NamedTuple):
    """What a join keeps for the later passes. X = [x_a, x_b], and y_a is the first part of Y."""

    a_io: Matrix
    b_io: Matrix
    b_ii: Matrix
    inverse: Matrix  # K⁻¹
    p_b: Matrix  # K⁻¹ A_ii
    x_a: Matrix
    x_b: Matrix
    y_a: Matrix
    a_oi: Matrix = None  # these two are kept only if they are not the adjoints of the first two
    b_oi: Matrix = None

    def outwards(self) -> tuple[Matrix, Matrix]:
        """A_oi and B_oi."""
        return (Dagger(self.a_io), Dagger(self.b_io)) if self.a_oi is None else (self.a_oi, self.b_oi)

    def y_b(self, ops: Algebra) -> Matrix:
        return ops.multiply(self.b_ii, self.x_b, onto=ops.copy(self.b_io))


def _inner_blocks(ops: Algebra, seam: Seam, a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    a_ii = ops.take(a, seam.inner_a, seam.inner_a, seam.hermitian)
    return a_ii, ops.take(b, seam.inner_b, seam.inner_b, seam.hermitian)


def factorise_join(ops: Algebra, seam: Seam, a: Matrix, b: Matrix) -> tuple[Matrix, ...]:
    """The union's matrix S, and then the factors. The union's determinant is that of A times that of B times det K.

    What leaves is what the outer ports reflect, and what the inner ones pass on:
    S = diag(A_oo, B_oo) + [A_oi Y; B_oi X].
    """
    hermitian = seam.hermitian
    a_ii, b_ii = _inner_blocks(ops, seam, a, b)
    inverse = ops.invert(ops.multiply(a_ii, b_ii), seam.trusted)
    if hermitian and len(seam.inner_a) >= _SMALLEST_MIRRORED:
        inner = np.arange(len(seam.inner_a))
        p_b = ops.take(ops.multiply(inverse, a_ii, hermitian=True), inner, inner)
    else:
        p_b = ops.multiply(inverse, a_ii)
    a_io, b_io = ops.take(a, seam.inner_a, seam.outer_a, hermitian), ops.take(b, seam.inner_b, seam.outer_b, hermitian)
    x_a, x_b = ops.multiply(inverse, a_io), ops.multiply(p_b, b_io)
    kept = [a_io, b_io, b_ii, inverse, p_b, x_a, x_b, ops.multiply(b_ii, x_a)]
    if not hermitian:
        kept += [ops.take(a, seam.outer_a, seam.inner_a, False), ops.take(b, seam.outer_b, seam.inner_b, False)]
    f = Factors(*kept)
    a_oi, b_oi = f.outwards()
    s_aa = ops.multiply(a_oi, f.y_a, onto=ops.restrict(a, seam.outer_a, hermitian), hermitian=hermitian)
    s_bb = ops.multiply(b_oi, x_b, onto=ops.restrict(b, seam.outer_b, hermitian), hermitian=hermitian)
    s_ab = None if hermitian else ops.multiply(a_oi, f.y_b(ops))
    return ops.assemble([[s_aa, s_ab], [ops.multiply(b_oi, x_a), s_bb]]), *kept


def join_matrices(ops: Algebra, seam: Seam, a: Matrix, b: Matrix) -> tuple[Matrix]:
    """S alone. If no port is left, det K is all that is needed."""
    if len(seam.outer_a) + len(seam.outer_b):
        return (factorise_join(ops, seam, a, b)[0],)
    ops.factorise(ops.multiply(*_inner_blocks(ops, seam, a, b)), seam.trusted)
    return (ops.restrict(a, seam.outer_a, seam.hermitian),)


def _own_order(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The place of each of a region's ports when the outer ones come first."""
    return np.argsort(np.concatenate([outer, inner]))


def pass_down(ops: Algebra, seam: Seam, w: Matrix, *factors: Matrix) -> tuple[Matrix, Matrix]:
    """W of A and of B from that of the union. W is defined by d ln det D = −tr(W dS) + the region's own change.

    On the inner ports W_A = Y W Ỹ + B_ii K⁻¹ and W_B = X W X̃ + K⁻¹ A_ii. The union emits Ỹ·e when A emits e through
    its inner ports, and X̃·e when B does.
    """
    f, hermitian = Factors(*factors), seam.hermitian
    of_a = slice(len(seam.outer_a))
    of_b = slice(len(seam.outer_a), None)
    x = ops.assemble([[f.x_a, f.x_b]])
    x_tilde: Matrix
    if hermitian:
        x_tilde, y_tilde = Dagger(x), Dagger(ops.assemble([[f.y_a, f.y_b(ops)]]))
        upper_a = upper_b = None
    else:
        bounced = ops.multiply(f.a_oi, f.b_ii)
        x_tilde = ops.assemble([[ops.multiply(bounced, f.p_b, onto=ops.copy(f.a_oi))], [ops.multiply(f.b_oi, f.p_b)]])
        y_tilde = ops.assemble([[ops.multiply(bounced, f.inverse)], [ops.multiply(f.b_oi, f.inverse)]])
        upper_a, upper_b = ops.multiply(ops.part(w, of_a), y_tilde), ops.multiply(ops.part(w, of_b), x_tilde)
    xw = ops.multiply(x, w)
    yw = ops.multiply(f.b_io, ops.part(w, of_b), onto=ops.multiply(f.b_ii, xw))
    inner_a = ops.multiply(yw, y_tilde, onto=ops.multiply(f.b_ii, f.inverse, hermitian=hermitian), hermitian=hermitian)
    inner_b = ops.multiply(xw, x_tilde, onto=ops.copy(f.p_b), hermitian=hermitian)
    w_a = ops.assemble([[ops.part(w, of_a, of_a), upper_a], [ops.part(yw, ALL, of_a), inner_a]])
    w_b = ops.assemble([[ops.part(w, of_b, of_b), upper_b], [ops.part(xw, ALL, of_b), inner_b]])
    order_a, order_b = _own_order(seam.outer_a, seam.inner_a), _own_order(seam.outer_b, seam.inner_b)
    return ops.take(w_a, order_a, order_a, hermitian), ops.take(w_b, order_b, order_b, hermitian)


def emit(ops: Algebra, seam: Seam, e_a: Matrix, e_b: Matrix, *factors: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """The way up of a solve, with a column for each source. A and B emit e_a and e_b when nothing enters them.

    Returns what their union emits, the x that then enters B, and what B itself emits towards A.
    """
    f = Factors(*factors)
    from_b = ops.rows(e_b, seam.inner_b)
    x = ops.multiply(f.p_b, from_b, onto=ops.multiply(f.inverse, ops.rows(e_a, seam.inner_a)))
    y = ops.multiply(f.b_ii, x, onto=ops.copy(from_b))
    a_oi, b_oi = f.outwards()
    out_a = ops.multiply(a_oi, y, onto=ops.rows(e_a, seam.outer_a))
    out_b = ops.multiply(b_oi, x, onto=ops.rows(e_b, seam.outer_b))
    return ops.assemble([[out_a], [out_b]]), x, from_b


def descend(ops: Algebra, seam: Seam, u: Matrix, x: Matrix, from_b: Matrix, *factors: Matrix) -> tuple[Matrix, Matrix]:
    """The way down of a solve: all that enters A and B, from the u that enters their union and the rest of `emit`."""
    f = Factors(*factors)
    u_a, u_b = ops.part(u, slice(len(seam.outer_a))), ops.part(u, slice(len(seam.outer_a), None))
    into_b = ops.multiply(f.x_a, u_a, onto=ops.multiply(f.x_b, u_b, onto=ops.copy(x)))
    into_a = ops.multiply(f.b_ii, into_b, onto=ops.multiply(f.b_io, u_b, onto=ops.copy(from_b)))
    order_a, order_b = _own_order(seam.outer_a, seam.inner_a), _own_order(seam.outer_b, seam.inner_b)
    return ops.rows(ops.assemble([[u_a], [into_a]]), order_a), ops.rows(ops.assemble([[u_b], [into_b]]), order_b)
