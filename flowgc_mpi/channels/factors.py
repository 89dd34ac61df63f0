"""Matrices that multiply many others. That of a bilinear has one or two entries in a row, which saves most work."""

from __future__ import annotations

import math

import numpy as np


class Factor:
    """Square matrices (…, m, m), whose leading axes broadcast against those of the others."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.matrices, is_filled = matrices, matrices != 0
        self._entries: list[tuple[np.ndarray, np.ndarray]] | None = None  # the columns and the values, in each row
        if (count := is_filled.sum(axis=-1).max()) <= 2:
            first, last = is_filled.argmax(axis=-1), matrices.shape[-1] - 1 - is_filled[..., ::-1].argmax(axis=-1)
            values = (np.take_along_axis(matrices, columns[..., None], -1)[..., 0] for columns in (first, last))
            self._entries = [(first, next(values)), (last, next(values) * (last > first))][: max(count, 1)]

    @staticmethod
    def _rows(others: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of these rows among the rows of all the other matrices."""
        *batch, size, _ = others.shape
        return np.arange(0, math.prod(batch) * size, size).reshape(*batch, 1) + columns

    def times(self, others: np.ndarray) -> np.ndarray:
        if self._entries is None:
            return self.matrices @ others
        parts = []
        for columns, values in self._entries:
            parts.append(others.reshape(-1, others.shape[-1]).take(self._rows(others, columns), axis=0))
            parts[-1] *= values[..., None]
        return sum(parts[1:], parts[0])

    def trace_with(self, others: np.ndarray) -> np.ndarray:
        if self._entries is None:
            return np.einsum("...ab,...ba->...", self.matrices, others)
        size = others.shape[-1]
        picked = (
            (others.take(self._rows(others, at) * size + np.arange(size)), values) for at, values in self._entries
        )
        return np.sum([(entries * values).sum(axis=-1) for entries, values in picked], axis=0)
