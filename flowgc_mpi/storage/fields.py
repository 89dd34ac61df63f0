"""Gauge fields in HDF5: configurations and checkpoints. Each rank writes and reads its own patch.

Rank 0 lays the file out with its attributes. The links then go in through MPI-IO where h5py has it, and otherwise
patch by patch through rank 0. Both ways give the same file.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.lattice.gauge import inner_plaquettes, wrap
from flowgc_mpi.lattice.geometry import Box, Pair
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import atomic, hdf5

FIELD_FORMAT = 1  # a single field has had the same layout in every format
_SITES_AT_ONCE = 1 << 18


class FieldHeader(NamedTuple):
    """What a file says of one field. A file of another code says only the size."""

    size: Pair
    step: int = 0
    plaquette: float = math.nan
    charge: int | None = None
    seed: int | None = None
    checksum: str = ""
    parameters: str = ""  # these three are JSON
    settings: str = ""
    state: str = ""  # only a checkpoint has it

    @classmethod
    def of(cls, size: Pair, attributes: Mapping[str, Any]) -> FieldHeader:
        return cls(size, **{name: attributes[name] for name in cls._fields[1:] if name in attributes})

    @property
    def definition(self) -> ChainDefinition | None:
        return ChainDefinition.from_json(json.loads(self.parameters)) if self.parameters else None


def uses_mpi_io(comm: Communicator) -> bool:
    return comm.size > 1 and bool(h5py.get_config().mpi)


def link_hashes(links: np.ndarray, patch: Box, size: Pair) -> np.ndarray:
    """The sum of a hash of each link's bits and place, for patches (..., 2, T0, T1). They add in any order."""
    mu, x0, x1 = np.ogrid[(slice(2), *patch.slices())]
    place = ((mu * size[0] + x0) * size[1] + x1 + 1).astype(np.uint64)
    z = np.ascontiguousarray(links, np.float64).view(np.uint64) + place * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # the mixer of SplitMix64
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z.sum(axis=(-3, -2, -1))


def _checksum(hashes: Iterable[int], attributes: Mapping[str, Any]) -> str:
    """The checksum of a field, from the `link_hashes` of all its parts."""
    described = json.dumps({name: value for name, value in attributes.items() if name != "checksum"}, sort_keys=True)
    total = sum(hashes)
    return f"{(total + int(hashlib.sha256(described.encode()).hexdigest()[:16], 16)) % 2**64:016x}"


def _require_checksum(path: Path, hashes: Iterable[int], attributes: Mapping[str, Any]) -> None:
    if _checksum(hashes, attributes) != attributes.get("checksum"):
        raise DamagedFileError(f"{path} is damaged: it does not match its checksum")


def _lay_out(path: Path, size: Pair, attributes: Mapping[str, Any]) -> Path:
    partial = atomic.new_partial(path)
    with atomic.writing(path, partial):
        partial.write_bytes(hdf5.empty_file())
        atomic.reserve(partial, 16 * size[0] * size[1] + hdf5.SLACK)
        with hdf5.open_partial(partial) as file:
            hdf5.write_attributes(file, attributes)
            hdf5.allocated_dataset(file, "links", (2, *size), "<f8")
    return partial


def _write_collectively(comm: Communicator, partial: Path, links: np.ndarray, patch: Box) -> None:
    with h5py.File(partial, "r+", driver="mpio", comm=comm.mpi, libver=hdf5.LAYOUT) as file:
        dataset = file["links"].id
        # h5py's own slicing skips an empty write, and the other ranks would wait for it forever.
        source = h5py.h5s.create_simple((max(links.size, 1),))
        target = dataset.get_space()
        if links.size:
            target.select_hyperslab((0, *patch.origin), links.shape)
        else:
            source.select_none()
            target.select_none()
        transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        dataset.write(source, target, links.ravel() if links.size else np.zeros(1), dxpl=transfer)
        file.flush()


def _write_through_root(
    comm: Communicator, path: Path, partial: Path, links: np.ndarray, patches: Sequence[Box]
) -> None:
    if not comm.is_root:
        comm.send(links, 0)
        return
    parts = (comm.receive(rank) if rank else links for rank in range(comm.size))
    try:
        with atomic.writing(path, partial), hdf5.open_partial(partial) as file:
            for patch, part in zip(patches, parts, strict=True):
                file["links"][(slice(None), *patch.slices())] = part
    finally:
        for _ in parts:  # after a failure, the other ranks still have to be heard
            pass


def write_field(
    comm: Communicator,
    path: Path,
    links: np.ndarray,
    patches: Sequence[Box],
    attributes: Mapping[str, Any],
    keep_previous: bool = False,
) -> None:
    """Write the field of which each rank has the patch `patches[rank]`, possibly an empty one. Collective."""
    first, second = (max(patch.origin[axis] + patch.extents[axis] for patch in patches) for axis in (0, 1))
    size = (first, second)
    patch = patches[comm.rank]
    links = np.ascontiguousarray(links)
    attributes = hdf5.stamped(attributes, FIELD_FORMAT)
    attributes["checksum"] = _checksum(comm.allgather(int(link_hashes(links, patch, size))), attributes)
    partial = comm.on_root(lambda: _lay_out(path, size, attributes))
    if uses_mpi_io(comm):
        _write_collectively(comm, partial, links, patch)
    else:
        comm.on_all(lambda: _write_through_root(comm, path, partial, links, patches))
    comm.on_root(lambda: atomic.commit(path, partial, keep_previous))


def _header(path: Path, file: h5py.File) -> tuple[Pair, dict[str, Any]]:
    if "links" not in file or file["links"].ndim != 3:
        raise DamagedFileError(f"{path} holds no single gauge field")
    _, first, second = file["links"].shape
    return (first, second), hdf5.read_attributes(file)


def read_header(path: Path) -> FieldHeader:
    """The header of a field, without a test of its checksum. Not collective."""
    with hdf5.reading(path) as file:
        return FieldHeader.of(*_header(path, file))


def read_field(comm: Communicator, path: Path, patch: Box | None = None) -> tuple[np.ndarray, FieldHeader]:
    """This rank's patch, or on one rank the whole field, with the header. The checksum is verified. Collective."""

    def read() -> tuple[np.ndarray, Box, Pair, dict[str, Any]]:
        with hdf5.reading(path) as file:  # only once, since a running job may replace the file
            size, attributes = _header(path, file)
            box = patch or Box((0, 0), size)
            return file["links"][(slice(None), *box.slices())].reshape(2, *box.extents), box, size, attributes

    links, box, size, attributes = comm.on_all(read)
    _require_checksum(path, comm.allgather(int(link_hashes(links, box, size))), attributes)
    return links, FieldHeader.of(size, attributes)


def scan_field(path: Path) -> tuple[float, int, FieldHeader]:
    """Verify the checksum, and return the plaquette, the charge and the header. Not collective.

    Only some time slices are held at once.
    """
    hashes, g, flux = [], 0.0, 0.0
    with hdf5.reading(path) as file, np.errstate(invalid="ignore"):
        size, attributes = _header(path, file)
        step = max(_SITES_AT_ONCE // size[1], 1)
        for first in range(0, size[0], step):
            last = min(first + step, size[0])
            links = np.concatenate([file["links"][:, first:last], file["links"][:, last % size[0]][:, None]], axis=1)
            hashes.append(int(link_hashes(links[:, :-1], Box((first, 0), (last - first, size[1])), size)))
            angles = inner_plaquettes(np.concatenate([links, links[:, :, :1]], axis=2))
            g, flux = g + np.cos(angles).sum(), flux + wrap(angles).sum()
    _require_checksum(path, hashes, attributes)
    return float(g / (size[0] * size[1])), round(flux / (2 * np.pi)), FieldHeader.of(size, attributes)
