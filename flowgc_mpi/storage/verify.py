"""Check every file of a run. Nothing here is collective."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError, ForeignFileError, InputError
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import scan_field
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.history import History, read_history
from flowgc_mpi.storage.missing_fields import lost_fields
from flowgc_mpi.storage.packs import Pack
from flowgc_mpi.storage.provenance import require_own
from flowgc_mpi.storage.replicas import chain_folders, lost_replicas, require_listed
from flowgc_mpi.storage.saved import StoredChain, read_measurements


class _Inspection:
    """The checks of one chain's folder. Without a whole history, each file is still checked by itself."""

    def __init__(self, folder: RunFolder, definition: ChainDefinition | None) -> None:
        self._folder, self._definition = folder, definition
        self._history: History | None = None
        self._steps = set(folder.configs())  # of the saved fields that are there

    def checks(self) -> dict[Path, Callable[[Path], None]]:
        folder = self._folder
        checks: dict[Path, Callable[[Path], None]] = {folder.history: self._main_history}
        checks |= dict.fromkeys((atomic.previous_of(folder.history), folder.measurements), self._other_table)
        for path in (folder.checkpoint, folder.witness):
            checks |= dict.fromkeys(atomic.versions_of(path), partial(self._field, None))
        checks |= {path: partial(self._field, step) for step, path in folder.configs().items()}
        checks |= dict.fromkeys(folder.packs(), self._pack)
        return {path: check for path, check in checks.items() if path.exists() or path.is_symlink()}

    def _main_history(self, path: Path) -> None:
        self._history = read_history(path)
        require_listed(StoredChain(self._folder, self._history), self._definition)

    def _other_table(self, path: Path) -> None:
        table = read_measurements(self._history, path) if self._history else read_history(path)
        if self._history and table.last_step:
            require_own(self._history, path, table.definition, table.steps["step"], table.steps["plaquette"])

    def _field(self, named_step: int | None, path: Path) -> None:
        plaquette, charge, stored = scan_field(path)
        step = stored.step
        claims = {"its attributes": (stored.plaquette, stored.charge)}
        if self._history:
            require_own(self._history, path, stored.definition, step, plaquette)
            if 0 < step <= self._history.last_step:
                claims["the history"] = (
                    self._history.steps["plaquette"][step - 1],
                    self._history.steps["charge"][step - 1],
                )
        for source, (claimed_plaquette, claimed_charge) in claims.items():
            if charge != claimed_charge or not math.isclose(plaquette, claimed_plaquette, abs_tol=1e-12):
                raise DamagedFileError(
                    f"{path} has plaquette {plaquette:.12f} and charge {charge}, "
                    f"against {claimed_plaquette:.12f} and {claimed_charge} in {source}"
                )
        if named_step not in (None, step):
            raise DamagedFileError(f"{path} holds the field of step {step}")

    def _pack(self, path: Path) -> None:
        if self._history:
            chain = StoredChain(self._folder, self._history)
            fields = chain.fields_of(path)
            self._steps.update(field.step for field in fields)
            chain.check(fields)
        else:
            pack = Pack.open(path)
            for place in pack.filled():
                pack.read(np.array([place]))

    def missing_fields(self) -> list[str]:
        """The saved fields that have gone, in words. The checks must have run."""
        loss = self._history and lost_fields(self._history, sorted(self._steps))
        return [f"{self._folder.config(0).parent} {loss}"] if loss else []


def verify(out: Path) -> tuple[int, list[str]]:
    """The number of files that were checked, and what is wrong with them."""
    count, problems = 0, []
    lost = lost_replicas(out)
    for folder, definition in chain_folders(out):
        inspection = _Inspection(folder, definition)
        if checks := inspection.checks():
            problems += [f"{path} is missing" for path in (folder.history, folder.checkpoint) if path not in checks]
        elif folder in lost:
            problems.append(f"the replica in {folder.path} is missing")
        elif definition:
            logging.getLogger("flowgc").warning("%s holds nothing, and is not recorded as begun", folder.path)
        for path, check in checks.items():
            try:
                if not path.exists():
                    raise DamagedFileError(f"{path} is a link to a file that has gone")
                check(path)
            except (DamagedFileError, ForeignFileError) as error:
                problems.append(str(error).removesuffix(" Nothing was changed."))
        problems += inspection.missing_fields()
        count += len(checks)
    if not count and not problems:
        raise InputError(f"{out} holds no run")
    return count, problems
