"""Packs: many saved fields in one file. Nothing here is collective.

A pack is laid out once, for the steps that it is to hold. Each field is then written into its place, and its checksum
last. No HDF5 structure ever changes, so a kill cannot damage the file, and a place whose checksum is 0 is empty.

A pack that shares its bytes with a linked copy, or that a tool has laid out in another way, is first written anew.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.storage import atomic, hdf5
from flowgc_mpi.storage.fields import FieldHeader, link_hashes


def _checksums(links: np.ndarray, steps: np.ndarray) -> np.ndarray:
    size = (links.shape[2], links.shape[3])
    return (link_hashes(links, Box((0, 0), size), size) + 2 * steps.astype(np.uint64)) | np.uint64(1)


def _offset(dataset: h5py.Dataset, kind: str) -> int | None:
    """The offset of the values, if they lie in the file one after the other as numbers of this kind."""
    return dataset.id.get_offset() if dataset.dtype == np.dtype(kind) else None


def _write_at(file: IO[bytes], offset: int | None, place: int, values: np.ndarray) -> None:
    assert offset is not None
    file.seek(offset + place * values.nbytes, os.SEEK_SET)
    file.write(values.tobytes())


def _lay_out(partial: Path, attributes: Mapping[str, Any], size: Pair, steps: np.ndarray) -> None:
    partial.write_bytes(hdf5.empty_file())
    atomic.reserve(partial, 24 * len(steps) + hdf5.SLACK)
    with hdf5.open_partial(partial) as file:
        hdf5.write_attributes(file, hdf5.stamped(attributes))
        file.create_dataset("step", data=steps, fletcher32=True)
        hdf5.allocated_dataset(file, "checksum", steps.shape, "<u8")[...] = 0
        hdf5.allocated_dataset(file, "links", (len(steps), 2, *size), "<f8")


@dataclass
class Pack:
    path: Path
    attributes: dict[str, Any]
    size: Pair
    steps: np.ndarray  # of each place
    checksums: np.ndarray
    offsets: dict[str, int | None]  # of the links and the checksums in the file
    inode: int  # of the file that has those offsets

    @classmethod
    def open(cls, path: Path) -> Pack:
        with hdf5.reading(path) as file:
            links, checksums = file["links"], file["checksum"]
            _, _, first, second = links.shape
            offsets = {"links": _offset(links, "<f8"), "checksum": _offset(checksums, "<u8")}
            places = (file["step"][...], checksums[...].astype(np.uint64))
            return cls(path, hdf5.read_attributes(file), (first, second), *places, offsets, path.stat().st_ino)

    @classmethod
    def create(cls, path: Path, attributes: Mapping[str, Any], size: Pair, steps: np.ndarray) -> Pack:
        with atomic.replacing(path) as partial:
            _lay_out(partial, attributes, size, steps)
        return cls.open(path)

    @property
    def header(self) -> FieldHeader:
        """What all its fields share."""
        return FieldHeader.of(self.size, self.attributes)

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

    def _is_ours_to_change(self) -> bool:
        status = self.path.lstat()
        is_alone = stat.S_ISREG(status.st_mode) and status.st_nlink == 1
        return is_alone and status.st_ino == self.inode and None not in self.offsets.values()

    def _write_anew(self) -> None:
        with atomic.replacing(self.path) as partial:
            _lay_out(partial, self.attributes, self.size, self.steps)
            offsets = Pack.open(partial).offsets
            with partial.open("r+b") as file:
                for place, links in self._stored_links():
                    _write_at(file, offsets["links"], place, links)
                _write_at(file, offsets["checksum"], 0, self.checksums)
        self.offsets, self.inode = offsets, self.path.stat().st_ino

    def _stored_links(self) -> Iterator[tuple[int, np.ndarray]]:
        with hdf5.reading(self.path) as file:
            dataset = file["links"]
            for place in self.filled().tolist():
                yield place, dataset[place].astype("<f8")

    def _write(self, place: int, **values: np.ndarray) -> None:
        """Write to the named datasets in turn, starting at this place."""
        with atomic.writing(self.path):
            if not self._is_ours_to_change():
                self._write_anew()
            with self.path.open("r+b") as file:
                for name, array in values.items():
                    _write_at(file, self.offsets[name], place, array)

    def place_of(self, step: int) -> int | None:
        place = int(np.searchsorted(self.steps, step))
        return place if place < len(self.steps) and self.steps[place] == step else None

    def put(self, place: int, links: np.ndarray) -> None:
        checksum = _checksums(links[None], self.steps[place : place + 1])
        self._write(place, links=links, checksum=checksum)
        self.checksums[place] = checksum[0]

    def clear_after(self, step: int) -> None:
        """Empty the places beyond a checkpoint. They are made again, and a crash may have left them torn."""
        if self.checksums[self.steps > step].any():
            self.checksums[self.steps > step] = 0
            self._write(0, checksum=self.checksums)
