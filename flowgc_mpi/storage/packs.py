"""Packs: many saved fields in one file. Nothing here is collective.

A pack is laid out once, for the steps that it is to hold. Each field is then written into its place, and its checksum
last. No HDF5 structure ever changes, so a kill cannot damage the file, and a place whose checksum is 0 is empty.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.storage import atomic, hdf5
from flowgc_mpi.storage.fields import link_hashes


def _checksums(links: np.ndarray, steps: np.ndarray) -> np.ndarray:
    size = (links.shape[2], links.shape[3])
    return (link_hashes(links, Box((0, 0), size), size) + 2 * steps.astype(np.uint64)) | np.uint64(1)


@dataclass
class Pack:
    path: Path
    attributes: dict[str, Any]
    size: Pair
    steps: np.ndarray  # of each place
    checksums: np.ndarray
    offsets: tuple[int, int]  # of the links and the checksums in the file

    @classmethod
    def open(cls, path: Path) -> Pack:
        with hdf5.reading(path) as file:
            links, checksums = file["links"], file["checksum"]
            _, _, first, second = links.shape
            offsets = (links.id.get_offset(), checksums.id.get_offset())
            return cls(path, hdf5.read_attributes(file), (first, second), file["step"][...], checksums[...], offsets)

    @classmethod
    def create(cls, path: Path, attributes: Mapping[str, Any], size: Pair, steps: np.ndarray) -> Pack:
        with atomic.replacing(path) as partial:
            partial.write_bytes(hdf5.empty_file())
            atomic.reserve(partial, 24 * len(steps) + hdf5.SLACK)
            with hdf5.open_partial(partial) as file:
                hdf5.write_attributes(file, hdf5.stamped(attributes))
                file.create_dataset("step", data=steps, fletcher32=True)
                hdf5.allocated_dataset(file, "checksum", steps.shape, "<u8")[...] = 0
                hdf5.allocated_dataset(file, "links", (len(steps), 2, *size), "<f8")
        return cls.open(path)

    def filled(self) -> np.ndarray:
        """The places that hold a field."""
        return np.flatnonzero(self.checksums)

    def read(self, places: np.ndarray) -> np.ndarray:
        """The fields (n, 2, L0, L1) at ascending places, after a check of their checksums."""
        with hdf5.reading(self.path) as file:
            strides = np.unique(np.diff(places))
            even = slice(places[0], places[-1] + 1, int(strides.max(initial=1))) if len(strides) <= 1 else places
            links = file["links"][even]
        steps = self.steps[places]
        damaged = steps[_checksums(links, steps) != self.checksums[places]]
        if len(damaged):
            raise DamagedFileError(f"{self.path} is damaged: the field of step {damaged[0]} fails its checksum")
        return links

    def _write(self, *parts: tuple[int, np.ndarray]) -> None:
        with atomic.writing(self.path), self.path.open("r+b") as file:
            for offset, values in parts:
                file.seek(offset, os.SEEK_SET)
                file.write(values.tobytes())

    def place_of(self, step: int) -> int | None:
        place = int(np.searchsorted(self.steps, step))
        return place if place < len(self.steps) and self.steps[place] == step else None

    def put(self, place: int, links: np.ndarray) -> None:
        checksum = _checksums(links[None], self.steps[place : place + 1])
        self._write((self.offsets[0] + place * links.nbytes, links), (self.offsets[1] + 8 * place, checksum))
        self.checksums[place] = checksum[0]

    def clear_after(self, step: int) -> None:
        """Empty the places beyond a checkpoint. They are made again, and a crash may have left them torn."""
        if self.checksums[self.steps > step].any():
            self.checksums[self.steps > step] = 0
            self._write((self.offsets[1], self.checksums))
