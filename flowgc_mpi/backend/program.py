"""A formula as a table of instructions, which the compiled kernels of the CPU and the GPU run for whole batches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from flowgc_mpi.backend.algebra import ALL, Algebra, Dagger, Formula

# An instruction is a row of integers: its kind, its flags, the shape of its result, the length of a product's sum,
# the places of its row and column lists, and then (buffer, offset, row stride) of its result and its two operands.
# In place of that length, PHASED has its number of phases, and INVERT and FACTORISE their trusted power of ten.
KIND, FLAGS, ROWS, COLUMNS, DEPTH, ROW_LIST, COLUMN_LIST, OUT, FIRST, SECOND = 0, 1, 2, 3, 4, 5, 6, 7, 10, 13
TAKE, RESTRICT, PICK_ROWS, COPY, MULTIPLY, INVERT, FACTORISE, PHASED, PICK = range(9)
ADD, LOWER, FIRST_ADJOINT, SECOND_ADJOINT, ON_ROWS, ON_COLUMNS = 1, 2, 4, 8, 16, 32

Shape = tuple[int, int]


@dataclass(eq=False)
class _Slot:
    """A matrix of a program. It has memory of its own, or lies in another at `corner`."""

    rows: int
    columns: int
    inside: _Slot | None = None
    corner: Shape = (0, 0)
    fixed: bool = False  # an input or output, which cannot be moved into another matrix
    hermitian: bool = False

    def home(self) -> tuple[_Slot, int, int]:
        if self.inside is None:
            return self, 0, 0
        owner, row, column = self.inside.home()
        return owner, row + self.corner[0], column + self.corner[1]


class _Instruction(NamedTuple):
    kind: int
    slots: tuple[_Slot, ...]  # the result, then the operands
    flags: int = 0
    depth: int = 0
    lists: tuple[np.ndarray, ...] = ()


class ProgramAlgebra(Algebra):
    """Notes the operations, and carries none out."""

    def __init__(self) -> None:
        self.instructions: list[_Instruction] = []

    def _note(self, kind: int, *slots: _Slot, flags: int = 0, depth: int = 0, lists: tuple = ()) -> _Slot:
        if slots[0].rows and slots[0].columns:
            self.instructions.append(_Instruction(kind, slots, flags, depth, lists))
        return slots[0]

    def take(self, matrix: _Slot, rows: np.ndarray, columns: np.ndarray, hermitian: bool = True) -> _Slot:
        return self._note(TAKE if hermitian else PICK, _Slot(len(rows), len(columns)), matrix, lists=(rows, columns))

    def restrict(self, matrix: _Slot, rows: np.ndarray, hermitian: bool = True) -> _Slot:
        if not hermitian:
            return self.take(matrix, rows, rows, hermitian)
        return self._note(RESTRICT, _Slot(len(rows), len(rows), hermitian=True), matrix, lists=(rows, rows))

    def rows(self, matrix: _Slot, rows: np.ndarray) -> _Slot:
        return self._note(PICK_ROWS, _Slot(len(rows), matrix.columns), matrix, lists=(rows,))

    def part(self, matrix: _Slot, rows: slice, columns: slice = ALL) -> _Slot:
        down, across = range(matrix.rows)[rows], range(matrix.columns)[columns]
        return _Slot(len(down), len(across), matrix, (down.start, across.start))

    def copy(self, matrix: _Slot) -> _Slot:
        return self._note(COPY, _Slot(matrix.rows, matrix.columns), matrix)

    def assemble(self, blocks: Sequence[Sequence[_Slot | None]]) -> _Slot:
        """A block is not copied if it can be computed in its place from the start."""
        whole = _Slot(0, 0, hermitian=any(block is None for line in blocks for block in line))
        for line in blocks:
            column = height = 0
            for block in filter(None, line):
                placed = self.copy(block) if block.inside or block.fixed else block
                placed.inside, placed.corner = whole, (whole.rows, column)
                column, height = column + block.columns, block.rows
            whole.rows, whole.columns = whole.rows + height, column
        return whole

    def multiply(
        self, a: _Slot | Dagger, b: _Slot | Dagger, onto: _Slot | None = None, hermitian: bool = False
    ) -> _Slot:
        flags = ADD * (onto is not None) + LOWER * hermitian
        if isinstance(a, Dagger):
            first, rows, depth, flags = a.matrix, a.matrix.columns, a.matrix.rows, flags + FIRST_ADJOINT
        else:
            first, rows, depth = a, a.rows, a.columns
        if isinstance(b, Dagger):
            second, columns, flags = b.matrix, b.matrix.rows, flags + SECOND_ADJOINT
        else:
            second, columns = b, b.columns
        return self._note(MULTIPLY, onto or _Slot(rows, columns), first, second, flags=flags, depth=depth)

    def invert(self, product: _Slot, trusted: int) -> _Slot:
        return self._note(INVERT, product, depth=trusted)

    def factorise(self, product: _Slot, trusted: int) -> None:
        self._note(FACTORISE, product, depth=trusted)

    def phased(self, matrix: _Slot, phases: _Slot, rows: bool = False, columns: bool = False) -> _Slot:
        result, flags = _Slot(matrix.rows, matrix.columns), ON_ROWS * rows + ON_COLUMNS * columns
        return self._note(PHASED, result, matrix, phases, flags=flags, depth=phases.columns)


def _needed(instructions: list[_Instruction], outputs: list[_Slot]) -> list[_Instruction]:
    """The instructions that lead to an output or to ln det."""
    wanted, kept = set(outputs), []
    for instruction in reversed(instructions):
        owners = [slot.home()[0] for slot in instruction.slots]
        if owners[0] in wanted or instruction.kind in (INVERT, FACTORISE):
            wanted.update(owners)
            kept.append(instruction)
    return kept[::-1]


def _stride(slot: _Slot) -> int:
    """Rows whose length is a large power of two would all fall into the same sets of the cache."""
    return slot.columns + (4 if slot.columns % 32 == 0 and not slot.fixed else 0)


class Program:
    """Buffer 0 is the workspace, and the inputs and outputs follow. With `one_buffer`, they lie in the workspace."""

    def __init__(self, formula: Formula, geometry: Hashable, shapes: tuple[Shape, ...], one_buffer: bool) -> None:
        ops = ProgramAlgebra()
        inputs = [_Slot(*shape, fixed=True) for shape in shapes]
        outputs = []
        for result in formula(ops, geometry, *inputs):
            outputs.append(ops.copy(result) if result.inside or result.fixed else result)
            outputs[-1].fixed = True
        self.output_shapes = [(slot.rows, slot.columns) for slot in outputs]
        self.hermitian = [slot.hermitian for slot in outputs]
        instructions = _needed(ops.instructions, outputs)

        self.workspace = 0  # complex numbers
        self._places: dict[_Slot, tuple[int, int]] = {}
        for buffer, slot in enumerate([*inputs, *outputs], 1):
            self._places[slot] = (0, self._grow(slot.rows * slot.columns)) if one_buffer else (buffer, 0)
        self._allocate(instructions)
        self._encode(instructions)
        # For each buffer a place for its address, and its entries for one member.
        self.buffers = np.array([(0, 0), *((0, slot.rows * slot.columns) for slot in (*inputs, *outputs))])

    def _grow(self, size: int) -> int:
        self.workspace += size
        return self.workspace - size

    def _allocate(self, instructions: list[_Instruction]) -> None:
        """Memory that is no longer needed goes to the next matrix of its size class, so it stays in the cache."""
        owners = [[slot.home()[0] for slot in instruction.slots] for instruction in instructions]
        last_use = {slot: number for number, slots in enumerate(owners) for slot in slots}
        free: dict[int, list[int]] = defaultdict(list)

        def size_class(slot: _Slot) -> int:
            size = slot.rows * _stride(slot)
            step = 1 << max(size.bit_length() - 3, 2)  # at least a cache line
            return -(-size // step) * step

        for number, slots in enumerate(owners):
            temporaries = [slot for slot in dict.fromkeys(slots) if not slot.fixed]
            for slot in temporaries:
                if slot not in self._places:
                    spare = free[size_class(slot)]
                    self._places[slot] = (0, spare.pop() if spare else self._grow(size_class(slot)))
            for slot in temporaries:
                if last_use[slot] == number:
                    free[size_class(slot)].append(self._places[slot][1])

    def _encode(self, instructions: list[_Instruction]) -> None:
        lists: list[int] = []
        starts: dict[bytes, int] = {}
        self.table = np.zeros((len(instructions), 16), np.int32)
        for row, (kind, slots, flags, depth, indices) in zip(self.table, instructions, strict=True):
            words = [kind, flags, slots[0].rows, slots[0].columns, depth, 0, 0]
            for place, values in enumerate(indices, ROW_LIST):
                if values.tobytes() not in starts:
                    starts[values.tobytes()] = len(lists)
                    lists += values.tolist()
                words[place] = starts[values.tobytes()]
            for slot in slots:
                owner, down, across = slot.home()
                buffer, offset = self._places[owner]
                words += [buffer, offset + down * _stride(owner) + across, _stride(owner)]
            row[: len(words)] = words
        self.lists = np.array([*lists, 0], np.int32)

        kinds = self.table[:, KIND]
        rows, columns, depth = self.table[:, ROWS:ROW_LIST].T.astype(float)
        share = np.where(self.table[:, FLAGS] & LOWER, 0.5, 1.0)
        cubes = (rows**3)[kinds == INVERT].sum() + (rows**3)[kinds == FACTORISE].sum() / 3
        self.work = float((share * rows * columns * depth)[kinds == MULTIPLY].sum() + cubes)  # complex multiply-adds
        self.largest_inverse = int(rows[(kinds == INVERT) | (kinds == FACTORISE)].max(initial=0))


@cache
def program_of(formula: Formula, geometry: Hashable, shapes: tuple[Shape, ...], one_buffer: bool = False) -> Program:
    return Program(formula, geometry, shapes, one_buffer)
