"""The Metropolis tests of one step, and their record."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.errors import NumericalError
from flowgc_mpi.lattice.distributed import Lattice

GLOBAL = "level4"  # the name of every algorithm's outermost test
NEVER = -1e6  # the ΔF that stands for an update without a way back, so that the tally stays finite


class Tally:
    """Tests by name, for each replica. Those made on the device stay there until `columns` sums them."""

    def __init__(self, lattice: Lattice, names: Sequence[str], replicas: int) -> None:
        self._lattice, self._names = lattice, list(names)
        self._on_device: dict[str, list[tuple[Array, Array]]] = {}
        self._sums = np.zeros((replicas, len(names), 4))  # of 1, the acceptance, ΔF and ΔF²

    def of(self, replica: int) -> Tally:
        """The part of one replica, for tests on the host."""
        part = copy.copy(self)
        part._sums = self._sums[replica : replica + 1]
        return part

    def keep(self, name: str, change: Array, accept: Array) -> None:
        """Tests (R, ...) that were made on the device."""
        self._on_device.setdefault(name, []).append((change.reshape(len(change), -1), accept.reshape(len(change), -1)))

    def test_global(self, name: str, change: np.ndarray, generators: Sequence[np.random.Generator]) -> np.ndarray:
        """One test for each replica, which every rank makes alike."""
        accept = change >= np.log1p(-np.array([generator.random() for generator in generators]))
        self.record(name, change[:, None], accept[:, None])
        return accept

    def record(self, name: str, change: np.ndarray, accept: np.ndarray) -> None:
        """Tests (R, n) that were made on the host."""
        totals = self._sums[:, self._names.index(name)]
        totals[:, 0] += change.shape[1]
        totals[:, 1:] += np.array([accept, change, change * change]).sum(2).T

    def columns(self) -> dict[str, np.ndarray]:
        """The acceptance, ⟨ΔF⟩ and ⟨ΔF²⟩ of each test, (R,), or NaN if none was made. Collective."""
        backend, xp = self._lattice.backend, self._lattice.backend.xp
        for name, batches in self._on_device.items():
            change, accept = (xp.concatenate(parts, axis=1) for parts in zip(*batches, strict=True))
            totals = self._sums[:, self._names.index(name)]
            totals[:, 0] += change.shape[1]
            totals[:, 1:] += backend.to_host(xp.stack([1.0 * accept, change, change * change], axis=1).sum(axis=2))
        self._on_device.clear()
        sums, columns = self._lattice.comm.sum(self._sums), {}
        means = sums[..., 1:] / np.where(sums[..., :1] > 0, sums[..., :1], np.nan)
        finite = np.isfinite(sums).all(axis=(0, 2)).tolist()
        for number, name in enumerate(self._names):
            if not finite[number]:
                raise NumericalError(
                    f"a weight in the {name} test is not finite: the flow failed, or a matrix is singular"
                )
            for place, prefix in enumerate(("acceptance", "delta", "delta_squared")):
                columns[f"{prefix}_{name}"] = means[:, number, place]
        return columns
