"""Find where a stored chain goes on. Nothing here is collective.

The history is replaced before the checkpoint, so it always reaches at least as far. Rows beyond the checkpoint are
cut off and made again.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import FieldHeader, scan_field
from flowgc_mpi.storage.folder import RunFolder, set_aside
from flowgc_mpi.storage.history import History, read_history
from flowgc_mpi.storage.provenance import require_own, require_same_chain
from flowgc_mpi.storage.saved import SavedField, StoredChain

_log = logging.getLogger("flowgc")


class Restart(NamedTuple):
    """The files from which a chain continues, and what is wrong with those that are passed over."""

    header: FieldHeader
    checkpoint: Path
    history: Path | None
    damaged: dict[Path, str]


def _best_history(folder: RunFolder, damaged: dict[Path, str]) -> tuple[Path | None, History | None]:
    for path in atomic.versions_of(folder.history):
        try:
            return path, read_history(path)
        except DamagedFileError as error:
            damaged[path] = str(error)
    return None, None


def _check_the_rest(folder: RunFolder, history: History, step: int) -> None:
    """The run will write over the fields beyond its checkpoint, and its summary will read the measurements."""
    chain = StoredChain(folder, history)
    _ = chain.measured
    for path in folder.packs():
        chain.pack(path)
    for later, path in folder.configs().items():
        if later > step:
            with suppress(DamagedFileError):
                StoredChain(folder, history.until(step)).check([SavedField(later, path)])


def find_restart(folder: RunFolder, wanted: ChainDefinition) -> Restart | None:
    """The newest checkpoint that is whole and that a whole history reaches, or None for a new chain.

    A chain other than the `wanted` one is refused. Nothing is changed.
    """
    damaged: dict[Path, str] = {}
    history_path, history = _best_history(folder, damaged)
    checkpoints = atomic.versions_of(folder.checkpoint)
    reach = history.last_step if history else 0
    for path in checkpoints:
        try:
            *_, header = scan_field(path)
            if not (header.state and (stored := header.definition)):
                raise DamagedFileError(f"{path} is not a checkpoint")
        except DamagedFileError as error:
            damaged[path] = str(error)
            continue
        if history:
            require_own(history, path, stored, header.step, header.plaquette)
        require_same_chain(folder.path, stored, wanted)
        if header.step <= reach:
            known = history or History({"parameters": header.parameters, "settings": header.settings})
            _check_the_rest(folder, known, header.step)
            return Restart(header, path, history_path, damaged)
    if checkpoints or damaged or reach or folder.configs() or folder.packs() or folder.measurements.exists():
        missing = (
            f"{folder.history} does not reach the checkpoint" if checkpoints else f"{folder.checkpoint} is missing"
        )
        left = f", and {folder.measurements} is there" if folder.measurements.exists() else ""
        raise InputError(
            f"the run in {folder.path} cannot continue: {'; '.join(damaged.values()) or missing}{left}. "
            "Nothing was changed. Restore the files, or give one of its saved fields to --start, with a new --out."
        )
    return None


def clear_the_way(folder: RunFolder, restart: Restart) -> None:
    """Give the files from which the chain continues the current names."""
    for path, problem in restart.damaged.items():
        _log.warning("%s. It is kept as %s.", problem, set_aside(path).name)
    for source, target in ((restart.checkpoint, folder.checkpoint), (restart.history, folder.history)):
        if source is not None and source != target:
            _log.warning("falling back to %s", source)
            atomic.write_bytes(target, source.read_bytes())
