"""The matrix operations for a team of ranks. Each worker makes its own rows of every result."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Dagger, Formula, Matrix, marked_if_imprecise, squared
from flowgc_mpi.backend.base import Array
from flowgc_mpi.backend.program import program_of
from flowgc_mpi.backend.slabs import Mover, Slabs, Spread, by_triangle, evenly

_PANEL_BYTES = 1 << 24  # of the second factor of a product that a rank holds at a time
SMALLEST_DISTRIBUTED_LU = 512  # below this, ScaLAPACK is no faster than LAPACK on one rank
CYCLE = 16  # ScaLAPACK deals the rows out in blocks of this many


def _taken(ops: Algebra, lists: tuple[bytes, bytes], hermitian: Matrix) -> tuple[Matrix]:
    rows, columns = (np.frombuffer(part, np.intp) for part in lists)
    return (ops.take(hermitian, rows, columns),)


def _factorised(ops: Algebra, trusted: int, product: Matrix) -> tuple[()]:
    ops.factorise(ops.copy(product), trusted)
    return ()


@cache
def _dealt(workers: range, rows: int) -> tuple[np.ndarray, Spread]:
    """The order of the rows, and their spread, when blocks of them go to the workers in turn."""
    owners = np.arange(rows) // CYCLE % len(workers)
    starts = np.bincount(owners, minlength=len(workers)).cumsum()
    return np.argsort(owners, kind="stable"), Spread(workers, (0, *starts.tolist()))


class SlabAlgebra(Algebra):
    """Results are spread over the workers. `log_det` is this rank's part of the formula's ln det."""

    def __init__(self, mover: Mover, workers: range, batch: int) -> None:
        self._mover, self._workers, self._batch = mover, workers, batch
        self._backend, self._xp, self._me = mover.backend, mover.backend.xp, mover.me
        self.log_det = self._xp.zeros(batch, complex)

    def _take_here(self, hermitian: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        (taken,), _ = self._backend.evaluate(_taken, (rows.tobytes(), columns.tobytes()), hermitian.swapaxes(0, 1))
        return taken.swapaxes(0, 1)

    def _mirror(self, matrix: Slabs) -> None:
        """Fill in the upper triangle. What a rank holds left of its diagonal block goes to the ranks above it."""
        shares = dict(matrix.spread.shares())
        local = matrix.local
        if self._me in shares and not matrix.mirrored:
            parcels = {rank: local[:, :, share] for rank, share in shares.items() if rank < self._me}
            below = {rank: share for rank, share in shares.items() if rank > self._me}
            shapes = {rank: (share.stop - share.start, self._batch, len(local)) for rank, share in below.items()}
            for rank, block in self._mover.deliver(parcels, shapes).items():
                local[:, :, below[rank]] = block.conj().swapaxes(0, 2)
            every = np.arange(len(local))
            local[:, :, shares[self._me]] = self._take_here(local[:, :, shares[self._me]], every, every)
        matrix.mirrored = True

    def take(self, matrix: Slabs, rows: np.ndarray, columns: np.ndarray, hermitian: bool = True) -> Slabs:
        holders = matrix.spread.holders
        if len(holders) > 1 or not hermitian:
            if hermitian:
                self._mirror(matrix)
            return self._mover.pick(matrix, rows, evenly(self._workers, len(rows)), columns)
        # With one holder the result stays there, and goes straight to where its first use needs it.
        if self._me in holders:
            return Slabs(evenly(holders, len(rows)), self._take_here(matrix.local, rows, columns))
        return self._mover.empty(evenly(holders, len(rows)), self._batch, len(columns))

    def rows(self, matrix: Slabs, rows: np.ndarray) -> Slabs:
        return self._mover.pick(matrix, rows, evenly(self._workers, len(rows)))

    def part(self, matrix: Slabs, rows: slice, columns: slice = ALL) -> Slabs:
        narrow = Slabs(matrix.spread, matrix.local[:, :, columns])
        return narrow if rows == ALL else self.rows(narrow, np.arange(matrix.rows)[rows])

    def assemble(self, blocks: Sequence[Sequence[Slabs | None]]) -> Slabs:
        lines = [[block for block in line if block is not None] for line in blocks]
        spread = evenly(self._workers, sum(line[0].rows for line in lines))
        whole = self._mover.empty(spread, self._batch, sum(block.columns for block in lines[-1]))
        row = filled = 0
        for line in lines:
            column, band = 0, spread.within(row, line[0].rows)
            own = slice(filled, filled + len(band.rows_of(self._me)))
            for block in line:
                place = Slabs(band, whole.local[own, :, column : column + block.columns])
                self._mover.fill(place, block, np.arange(block.rows))
                column += block.columns
            row, filled = row + line[0].rows, own.stop
        return whole

    def _plain(self, factor: Slabs | Dagger, divide: Callable[[range, int], Spread] = evenly) -> Slabs:
        if isinstance(factor, Dagger):
            return self._mover.adjoint(factor.matrix, divide(self._workers, factor.matrix.columns))
        return self._mover.respread(factor, divide(self._workers, factor.rows))

    def multiply(
        self, a: Slabs | Dagger, b: Slabs | Dagger, onto: Slabs | None = None, hermitian: bool = False
    ) -> Slabs:
        """The product. If it is Hermitian, a worker makes its rows up to the diagonal."""
        divide = by_triangle if hermitian else evenly
        left = self._plain(a, divide)
        width = left.spread.rows_of(self._me).stop if hermitian else None
        product = None
        for rows, panel in self._panels(b, [rank for rank, _ in left.spread.shares()]):
            if len(left.local):
                part = (left.local[:, :, rows].swapaxes(0, 1) @ panel[:, :, :width].swapaxes(0, 1)).swapaxes(0, 1)
                if product is None:
                    product = part
                else:
                    product += part
        columns = b.matrix.rows if isinstance(b, Dagger) else b.columns
        if onto is not None:
            total = self._plain(onto, divide).local.copy()
        elif product is None or hermitian:
            total = self._xp.zeros((len(left.local), self._batch, columns), complex)
        else:
            return Slabs(left.spread, product)
        if product is not None:
            total[:, :, :width] += product
        return Slabs(left.spread, total)

    def _panels(self, factor: Slabs | Dagger, receivers: list[int]) -> Iterator[tuple[slice, Array]]:
        """All the rows of a matrix, on each of the receivers, as many at a time as the memory allows."""
        matrix = self._plain(factor) if isinstance(factor, Dagger) else factor
        rounds = 1 + 16 * matrix.rows * self._batch * matrix.columns // _PANEL_BYTES
        if rounds > 1:
            matrix = self._plain(matrix)
        shares = matrix.spread.shares()
        at_once = max(len(shares) // rounds, 1)
        for first in range(0, len(shares), at_once):
            group = shares[first : first + at_once]
            yield slice(group[0][1].start, group[-1][1].stop), self._mover.gathered(matrix, group, receivers)

    def _one_minus(self, product: Slabs, trusted: int) -> Slabs:
        """The matrix K. Each rank checks the precision of its own rows."""
        own = product.spread.rows_of(self._me)
        squares = squared(product.local).sum(axis=(0, 2)) * product.rows / max(len(own), 1)
        self.log_det = marked_if_imprecise(self._xp, self.log_det, squares, trusted)
        return Slabs(product.spread, self._xp.eye(len(own), product.columns, own.start)[:, None] - product.local)

    def _has_scalapack_for(self, product: Slabs) -> bool:
        return self._backend.scalapack is not None and product.rows >= SMALLEST_DISTRIBUTED_LU

    def _by_scalapack(self, product: Slabs, trusted: int, invert: bool) -> tuple[Slabs, np.ndarray]:
        """The factors or the inverse of K, and the order in which they have their rows."""
        order, spread = _dealt(self._workers, product.rows)
        dealt = self._mover.pick(self._one_minus(product, trusted), order, spread)
        if self._me in self._workers:
            part = self._backend.scalapack.eliminate(self._mover.comm, self._workers, dealt.local, CYCLE, invert)
            self.log_det = self.log_det + part
        return dealt, order

    def invert(self, product: Slabs, trusted: int) -> Slabs:
        """The inverse of K. Without ScaLAPACK the last worker factorises, and each solves for its own rows."""
        if self._has_scalapack_for(product):
            dealt, order = self._by_scalapack(product, trusted, invert=True)
            return self.rows(dealt, np.argsort(order))
        mover, chief, n = self._mover, self._workers[-1], product.rows
        shares = product.spread.shares()
        k = mover.gathered(self._one_minus(product, trusted), shares, [chief])
        packed = self._xp.empty((0, self._batch, n), complex)  # the factors, with the pivots as one more row
        if self._me == chief:
            (factors, pivots), log_det = self._backend.lu(k.swapaxes(0, 1))
            self.log_det = self.log_det + log_det
            packed = self._xp.concatenate([factors, pivots[:, None] + 0j], axis=1).swapaxes(0, 1)
        held = Slabs(evenly(self._workers[-1:], n + 1), packed)
        packed = mover.gathered(held, held.spread.shares(), [rank for rank, _ in shares]).swapaxes(0, 1)
        if own := product.spread.rows_of(self._me):
            inverse = self._backend.inverse_rows((packed[:, :n], packed[:, n].real.astype(int)), own)
            return Slabs(product.spread, inverse.swapaxes(0, 1))
        return product  # of which this rank has no row

    def factorise(self, product: Slabs, trusted: int) -> None:
        if self._has_scalapack_for(product):
            self._by_scalapack(product, trusted, invert=False)
            return
        whole = self._mover.gathered(product, product.spread.shares(), [self._workers[-1]])
        if self._me == self._workers[-1]:
            self.log_det = self.log_det + self._backend.evaluate(_factorised, trusted, whole.swapaxes(0, 1))[1]


def evaluate_shared(
    mover: Mover, workers: range, formula: Formula, geometry: Hashable, *matrices: Slabs
) -> tuple[list[Slabs], Array]:
    """`Backend.evaluate` by the given workers, with this rank's part of ln det. The holders of the inputs call too."""
    batch, is_worker = matrices[0].local.shape[1], mover.me in workers
    if len(workers) > 1 and (is_worker or any(mover.me in matrix.spread.holders for matrix in matrices)):
        ops = SlabAlgebra(mover, workers, batch)
        return list(formula(ops, geometry, *matrices)), ops.log_det
    inputs = [mover.move(matrix, workers) for matrix in matrices if is_worker or mover.me in matrix.spread.holders]
    if not is_worker:
        shapes = program_of(formula, geometry, tuple((matrix.rows, matrix.columns) for matrix in matrices))
        nothing = [mover.empty(evenly(workers, rows), batch, columns) for rows, columns in shapes.output_shapes]
        return nothing, mover.backend.xp.zeros(batch, complex)
    outputs, log_det = mover.backend.evaluate(formula, geometry, *(matrix.local.swapaxes(0, 1) for matrix in inputs))
    return [Slabs(evenly(workers, output.shape[1]), output.swapaxes(0, 1)) for output in outputs], log_det
