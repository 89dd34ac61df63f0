"""`flowgc import`: write fields as a run. Its folder appears whole, or not at all. Nothing here is collective."""

from __future__ import annotations

import hashlib
import json
import logging
import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.importing.chains import arrange, interleaving
from flowgc_mpi.importing.checks import Duplicates, Place, made_otherwise, unsuited
from flowgc_mpi.importing.equations import SampledEquations, warn_of_broken_equations
from flowgc_mpi.importing.log_q import read_log_q
from flowgc_mpi.importing.sources import Sources, each_warning_once
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_columns
from flowgc_mpi.measurement.request import measuring_lattice
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parameters.declared import ImportOptions
from flowgc_mpi.parameters.options import convert_fields, flag
from flowgc_mpi.parameters.parameters import theory_of
from flowgc_mpi.paths import path_of
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.arrays.unpacking import Unpacker
from flowgc_mpi.storage.fields import write_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import History, write_history
from flowgc_mpi.storage.missing_fields import with_saved
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.replicas import Replicas, replica_folder, write_replicas
from flowgc_mpi.storage.stacks import Hints
from flowgc_mpi.tables import Series, Table, select, stacked
from flowgc_mpi.theory import Theory

_log = logging.getLogger("flowgc")
_PACK_BYTES = 1 << 30


def _check(options: ImportOptions) -> None:
    convert_fields(options)
    needed = ["beta", "out", *(["m0"] if np.any(options.flavours) and options.kappa is None else [])]
    if missing := [flag(name) for name in needed if getattr(options, name) is None]:
        hint = ". For fields without sea quarks, give --flavours 0 and no mass" if "--m0" in missing else ""
        raise InputError(f"import needs {' and '.join(missing)}{hint}")
    out = Path(options.out)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists already. Remove it, or choose another --out.")


@contextmanager
def _new_folder(out: Path) -> Iterator[Path]:
    partial = atomic.new_partial(out := out.resolve())
    try:
        with atomic.writing(out):
            partial.mkdir(parents=True)
        yield partial
        with atomic.writing(out):
            partial.replace(out)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


class Imported(NamedTuple):
    """What an import took."""

    fields: int
    source: str  # the files, their arrays and the index order
    arrangement: str  # the chains


class _ChainWriter:
    """The folder of one chain, which is given its fields in turn."""

    def __init__(self, folder: RunFolder, definition: ChainDefinition, length: int) -> None:
        self._folder, self._length = folder, length
        self._attributes = {"parameters": json.dumps(definition.to_json()), "settings": "{}"}
        self.done = 0
        with atomic.writing(folder.path):
            folder.config(0).parent.mkdir(parents=True)

    def add(self, links: np.ndarray) -> None:
        per_pack = max(_PACK_BYTES // links.nbytes, 1)
        if self.done % per_pack == 0:
            steps = np.arange(self.done, min(self.done + per_pack, self._length)) + 1
            size = (links.shape[1], links.shape[2])
            self._pack = Pack.create(self._folder.pack(self.done + 1), self._attributes, size, steps)
        self._pack.put(self.done % per_pack, links)
        self.done += 1

    def finish(self, lattice: Lattice, rows: Table, series: list[Series]) -> None:
        """The last field stands in the place of a checkpoint."""
        for path in self._folder.packs():
            with atomic.writing(path):
                atomic.sync(path)
        steps = {"step": np.arange(self._length) + 1} | rows
        saved = with_saved(History({}), steps["step"].tolist())
        write_history(self._folder.history, History(self._attributes | saved, steps, series))
        last = {name: steps[name][-1].item() for name in ("step", "plaquette", "charge")} | {"state": "{}"}
        links = self._pack.read(self._pack.filled()[-1:])[0]
        write_field(lattice.comm, self._folder.checkpoint, links, lattice.patches, self._attributes | last)


class _Import:
    def __init__(self, sources: Sources, options: ImportOptions, unpacker: Unpacker) -> None:
        self._sources, self._options = sources, options
        m0, self._theory = theory_of(options, sources.size)
        self._chains, self._how_stored = arrange(sources, options.chains, are_samples=bool(options.log_q))
        self._kept = np.sort(np.concatenate(self._chains))
        self._log_q = None
        if options.log_q:
            needs_table = any(
                layout.has_table_last and min(shape[-2:]) > 1 for shape, layout in sources.layouts.items()
            )
            self._log_q = read_log_q(unpacker.plain(path_of(options.log_q)), sources.blocks, self._kept, needs_table)
        elif sources.have_log_q():
            _log.warning(
                "the fields come with their ln q, but are taken as a Markov chain and are not reweighted. "
                "If they are a flow's samples, import them with --log-q."
            )
        self._object(sources.reordering, is_fatal=self._log_q is not None)
        first, last = (sources.field(int(number)).tobytes() for number in self._kept[[0, -1]])
        # The seed sets the noise of the measurements, and tells replicas from the same fields imported twice.
        seed = int(hashlib.sha256(first + last).hexdigest()[:12], 16)
        log_q = None
        if self._log_q is not None:  # two lists need not have one normalisation, so their runs are no replicas
            log_q = hashlib.sha256(self._log_q[self._kept].tobytes() + first).hexdigest()[:16]
        else:
            self._object(made_otherwise(sources.recorded, self._theory), is_fatal=False)
        definition = ChainDefinition(
            size=sources.size,
            beta=options.beta,
            m0=m0,
            flavours=options.flavours,
            fermions=self._theory.fermions,
            algorithm="imported",
            seed=seed,
            log_q=log_q,
        )
        self._replicas = Replicas(len(self._chains), definition, frozenset(range(len(self._chains))))

    def _object(self, problem: str, is_fatal: bool = True) -> None:
        if problem and is_fatal and not self._options.force:
            raise InputError(f"{problem} Nothing was imported; --force takes the fields as they are.")
        if problem:
            _log.warning("%s", problem)

    def _rows(self, lattice: Lattice, numbers: np.ndarray, batch: np.ndarray) -> Table:
        theory: Theory = self._theory
        links = lattice.backend.xp.asarray(batch)
        values = log_dets(lattice, links, theory.operators)
        rows = gauge_columns(lattice, links) | theory.columns(values)
        if self._log_q is not None:
            rows["log_q"] = self._log_q[numbers]
            rows["log_weight"] = theory.log_weight(rows["plaquette"] * lattice.volume, values) - rows["log_q"]
        seconds = np.full(len(batch), self._options.core_seconds or math.nan)
        return rows | {"seconds": seconds, "cores": np.ones(len(batch), int)}

    def _store(
        self,
        writers: list[_ChainWriter],
        lattice: Lattice,
        equations: SampledEquations,
        on_field: Callable[[int, int], None],
    ) -> Table:
        """The rows of all the fields, in the order of the files."""
        duplicates = Duplicates(self._sources.name, self._log_q is not None)
        owners = np.zeros(self._sources.count, int)
        for chain, numbers in enumerate(self._chains):
            owners[numbers] = chain
        tables, done = [], 0
        for numbers, batch in self._sources.batches(self._kept):
            steps = []
            for number, chain, links in zip(numbers.tolist(), owners[numbers].tolist(), batch, strict=True):
                duplicates.add(links, Place(number, chain, writers[chain].done))
                writers[chain].add(links)
                steps.append(writers[chain].done)
            if not self._options.force:
                self._object(duplicates.problem)
            tables.append(self._rows(lattice, numbers, batch))
            equations.add(batch, owners[numbers].tolist(), steps)
            on_field(done := done + len(batch), len(self._kept))
        self._object(duplicates.problem)
        self._object(duplicates.note(), is_fatal=False)
        return stacked(tables)

    def _check_chains(self, chains: list[Table], volume: int) -> None:
        # Samples may be drawn at another β on purpose, and their weights then say what that costs.
        problem, is_certain = unsuited([rows["plaquette"] for rows in chains], self._theory, volume)
        self._object(problem, is_fatal=is_certain and self._log_q is None)
        if self._log_q is None:
            self._object(interleaving(chains[0]["plaquette"], chains[0]["charge"], len(chains)), is_fatal=False)

    def write(self, out: Path, lattice: Lattice, on_field: Callable[[int, int], None]) -> None:
        has_replicas = len(self._chains) > 1
        writers = []
        for replica, chain in enumerate(self._chains):
            folder = replica_folder(out, replica) if has_replicas else RunFolder(out)
            writers.append(_ChainWriter(folder, self._replicas.definition(replica), len(chain)))
        equations = SampledEquations(lattice, self._theory, list(map(len, self._chains)))
        rows = self._store(writers, lattice, equations, on_field)
        tables = [select(rows, np.searchsorted(self._kept, chain)) for chain in self._chains]
        self._check_chains(tables, lattice.volume)
        for replica, (writer, table) in enumerate(zip(writers, tables, strict=True)):
            writer.finish(lattice, table, equations.series(replica))
        if has_replicas:
            write_replicas(out, self._replicas)

    def summary(self) -> Imported:
        shortest, longest = min(map(len, self._chains)), max(map(len, self._chains))
        length = f"{longest}" if shortest == longest else f"{shortest} to {longest}"
        fields = f"{length} fields of {self._sources.size[0]}x{self._sources.size[1]}"
        if self._log_q is not None:
            arrangement = f"{fields} as independent samples, each with its ln q from {self._options.log_q}"
        elif len(self._chains) == 1:
            arrangement = f"{fields} as one chain"
        else:
            arrangement = f"{len(self._chains)} chains as replicas with {fields} each, {self._how_stored}"
        return Imported(len(self._kept), self._sources.account(), arrangement)


def import_fields(
    files: Sequence[str], options: ImportOptions, hints: Hints, on_field: Callable[[int, int], None]
) -> Imported:
    """Write the run `options.out`. `on_field` is told how many fields are done, and how many there are."""
    with plugin_scope(), each_warning_once(), Unpacker() as unpacker:
        _check(options)
        sources, alone = Sources(files, hints, unpacker), Communicator()
        job = _Import(sources, options, unpacker)
        with (
            measuring_lattice(alone, alone, sources.size, options.device) as lattice,
            _new_folder(Path(options.out)) as out,
        ):
            job.write(out, lattice, on_field)
        warn_of_broken_equations(Path(options.out))
        return job.summary()
