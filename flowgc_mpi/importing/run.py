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
from typing import Any

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.select import record_of
from flowgc_mpi.importing.checks import Duplicates, made_otherwise, unsuited
from flowgc_mpi.importing.sources import Sources, each_warning_once, read_log_q
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_columns
from flowgc_mpi.measurement.request import measuring_lattice
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parameters.declared import ImportOptions
from flowgc_mpi.parameters.options import convert_fields, flag
from flowgc_mpi.parameters.parameters import theory_of
from flowgc_mpi.plugins import plugin_scope
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import write_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.foreign import Hints
from flowgc_mpi.storage.history import History, write_history
from flowgc_mpi.storage.losses import with_saved
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.tables import Table, stacked
from flowgc_mpi.theory import Theory

_log = logging.getLogger("flowgc")
_PACK_BYTES = 1 << 30


def _check(options: ImportOptions) -> None:
    convert_fields(options)
    needed = ["beta", "out", *(["m0"] if np.any(options.flavours) and options.kappa is None else [])]
    if missing := [flag(name) for name in needed if getattr(options, name) is None]:
        raise InputError(f"import needs {' and '.join(missing)}")
    out = Path(options.out)
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists already. Remove it, or choose another --out.")


@contextmanager
def _new_folder(out: Path) -> Iterator[RunFolder]:
    partial = atomic.new_partial(out := out.resolve())
    try:
        with atomic.writing(out):
            RunFolder(partial).config(0).parent.mkdir(parents=True)
        yield RunFolder(partial)
        with atomic.writing(out):
            partial.replace(out)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


class _Import:
    def __init__(self, sources: Sources, options: ImportOptions) -> None:
        self._sources, self._options = sources, options
        m0, self._theory = theory_of(options, sources.size)
        self._log_q = read_log_q(Path(options.log_q), sources.count) if options.log_q else None
        if self._log_q is None and sources.have_log_q():
            _log.warning(
                "the fields come with their ln q, but are taken as a Markov chain and are not reweighted. "
                "If they are a flow's samples, import them with --log-q."
            )
        self._object(sources.reordering, is_fatal=self._log_q is not None)
        self._last = sources.field(sources.count - 1)
        # The seed sets the noise of the measurements, and tells replicas from the same fields imported twice.
        seed = int(hashlib.sha256(sources.first.tobytes() + self._last.tobytes()).hexdigest()[:12], 16)
        plain = {"size": sources.size, "beta": options.beta, "algorithm": "imported", "seed": seed}
        parameters: dict[str, Any] = plain | {"m0": m0} | record_of(self._theory.fermions)
        parameters |= {} if options.flavours == 2 else {"flavours": options.flavours}
        if self._log_q is not None:  # two lists need not have one normalisation, so their runs are no replicas
            parameters["log_q"] = hashlib.sha256(self._log_q.tobytes() + sources.first.tobytes()).hexdigest()[:16]
        else:
            self._object(made_otherwise(sources.recorded, Theory.stored(parameters)), is_fatal=False)
        self._attributes = {"parameters": json.dumps(parameters), "settings": "{}"}

    def _object(self, problem: str, is_fatal: bool = True) -> None:
        if problem and is_fatal and not self._options.force:
            raise InputError(f"{problem} Nothing was imported; --force takes the fields as they are.")
        if problem:
            _log.warning("%s", problem)

    def _rows(self, lattice: Lattice, batch: np.ndarray, done: int) -> Table:
        theory: Theory = self._theory
        links = lattice.backend.xp.asarray(batch)
        values = log_dets(lattice, links, theory.operators)
        rows = {"step": done + 1 + np.arange(len(batch))} | gauge_columns(lattice, links) | theory.columns(values)
        if self._log_q is not None:
            rows["log_q"] = self._log_q[done : done + len(batch)]
            rows["log_weight"] = theory.log_weight(rows["plaquette"] * lattice.volume, values) - rows["log_q"]
        seconds = np.full(len(batch), self._options.core_seconds or math.nan)
        return rows | {"seconds": seconds, "cores": np.ones(len(batch), int)}

    def _store(self, folder: RunFolder, lattice: Lattice, on_field: Callable[[int, int], None]) -> Table:
        sources, per_pack = self._sources, max(_PACK_BYTES // (16 * lattice.volume), 1)
        duplicates = Duplicates(sources.name, self._log_q is not None)
        tables, done = [], 0
        for batch in sources.batches():
            duplicates.add(batch)
            if not self._options.force:
                self._object(duplicates.problem)
            tables.append(self._rows(lattice, batch, done))
            for links in batch:
                if done % per_pack == 0:
                    steps = np.arange(done, min(done + per_pack, sources.count)) + 1
                    pack = Pack.create(folder.pack(done + 1), self._attributes, sources.size, steps)
                pack.put(done % per_pack, links)
                done += 1
            on_field(done, sources.count)
        self._object(duplicates.problem)
        self._object(duplicates.note(), is_fatal=False)
        return stacked(tables)

    def write(self, folder: RunFolder, lattice: Lattice, on_field: Callable[[int, int], None]) -> None:
        """The last field stands in the place of a checkpoint."""
        steps = self._store(folder, lattice, on_field)
        # Samples may be drawn at another β on purpose, and their weights then say what that costs.
        problem, is_certain = unsuited(steps["plaquette"], self._theory, lattice.volume)
        self._object(problem, is_fatal=is_certain and self._log_q is None)
        for path in folder.packs():
            with atomic.writing(path):
                atomic.sync(path)
        saved = with_saved(History({}), steps["step"].tolist())
        write_history(folder.history, History(self._attributes | saved, steps))
        last = {name: steps[name][-1].item() for name in ("step", "plaquette", "charge")} | {"state": "{}"}
        write_field(lattice.comm, folder.checkpoint, self._last, lattice.patches, self._attributes | last)


def import_fields(
    files: Sequence[str], options: ImportOptions, hints: Hints, on_field: Callable[[int, int], None]
) -> int:
    """Returns the number of fields."""
    with plugin_scope(), each_warning_once():
        _check(options)
        sources, alone = Sources(files, hints), Communicator()
        job = _Import(sources, options)
        with (
            measuring_lattice(alone, alone, sources.size, options.device) as lattice,
            _new_folder(Path(options.out)) as folder,
        ):
            job.write(folder, lattice, on_field)
    return sources.count
