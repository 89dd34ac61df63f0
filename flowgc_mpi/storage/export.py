"""The saved fields of a run as one array, in memory or as a NumPy file. Nothing here is collective."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.foreign import Hints, links_of_run, read_links
from flowgc_mpi.storage.replicas import stored_chains, warn_of_lost_replicas


class Selection:
    """Every `thin`-th saved field of each replica, replica by replica. `hints.index` picks one of those."""

    def __init__(self, out: Path, hints: Hints, thin: int = 1) -> None:
        self._out = out
        self._hints = hints
        self._chains = stored_chains(out)
        warn_of_lost_replicas(out)
        each = (chain.present_fields()[thin - 1 :: thin] for chain in self._chains)
        self._fields = [(number, field) for number, fields in enumerate(each) for field in fields]
        if not self._fields:
            raise InputError(
                f"{out} has "
                + ("no saved fields; see --save-every" if thin == 1 else f"fewer than {thin} saved fields")
            )
        if hints.index is not None:
            if hints.index >= len(self._fields):
                raise InputError(f"{out} has no field number {hints.index}: it holds {len(self._fields)}")
            self._fields = [self._fields[hints.index]]
        size = self._chains[0].history.definition.size
        field_shape = (2, *(size[::-1] if hints.time_axis else size))
        self.shape = field_shape if hints.index is not None else (len(self._fields), *field_shape)

    def batches(self) -> Iterator[np.ndarray]:
        for number, chain in enumerate(self._chains):
            for batch in chain.read([field for owner, field in self._fields if owner == number]):
                plain = self._hints.size is None and not self._hints.time_axis
                yield batch if plain else np.array([links_of_run(self._out, links, self._hints) for links in batch])

    def array(self) -> np.ndarray:
        whole = np.empty((len(self._fields), *self.shape[-3:]))
        at = 0
        for batch in self.batches():
            whole[at : at + len(batch)] = batch
            at += len(batch)
        return whole.reshape(self.shape)

    def columns(self) -> dict[str, np.ndarray]:
        """The replica and the step of each field, with what the history says of it: NaN beyond the last checkpoint."""
        replicas, steps = np.array([(number, field.step) for number, field in self._fields]).T
        numbers = np.array([0 if chain.folder.path == self._out else chain.folder.number for chain in self._chains])
        columns = {"replica": numbers[replicas], "step": steps}
        weights = ("log_q", "log_weight") if self._chains[0].history.definition.is_sampled else ()
        for name in ("plaquette", "charge", "log_det", "sign", *weights):
            histories = [chain.history.steps.get(name, np.zeros(0)) for chain in self._chains]
            values = (
                histories[r][step - 1] if step <= len(histories[r]) else np.nan
                for r, step in zip(replicas, steps, strict=True)
            )
            columns[name] = np.array(list(values))
        return columns


def _write_npy(file: IO[bytes], shape: tuple[int, ...], batches: Iterator[np.ndarray]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
    for batch in batches:
        file.write(batch.astype("<f8").tobytes())


def export(source: Path, target: Path, hints: Hints, thin: int = 1) -> tuple[int, ...]:
    """Write the angles of a file or a run as .npy, or as .npz with their `columns`. Returns their shape."""
    if target.suffix.lower() not in (".npy", ".npz"):
        raise InputError(f"{target}: the name must end in .npy or .npz, which are the formats that export writes")
    if target.exists():
        raise InputError(f"{target} exists already. Remove it, or choose another name.")
    if source.is_dir():
        selection = Selection(source, hints, thin)
        shape = selection.shape
        batches = selection.batches()
        columns = selection.columns()
    elif thin > 1:
        raise InputError(f"thin is for the folder of a run, and {source} is none")
    else:
        links = read_links(source, hints)[0]
        shape = links.shape
        batches = iter([links])
        columns = {}
    with atomic.replacing(target) as partial, partial.open("wb") as file:
        if target.suffix.lower() == ".npy":
            _write_npy(file, shape, batches)
        else:
            with zipfile.ZipFile(file, "w") as archive:
                with archive.open("links.npy", "w", force_zip64=True) as member:
                    _write_npy(member, shape, batches)
                for name, column in columns.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, column)
    return shape
