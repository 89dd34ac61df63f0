"""Find where a stored chain goes on, and bring it back.

The history is replaced before the checkpoint, so it always reaches at least as far. Rows beyond the checkpoint are
cut off and made again.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.simulation.chain import Snapshot
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_field, scan_field
from flowgc_mpi.storage.folder import RunFolder, set_aside
from flowgc_mpi.storage.history import History, read_history
from flowgc_mpi.storage.provenance import differences, require_own
from flowgc_mpi.storage.saved import SavedField, StoredChain

_log = logging.getLogger("flowgc")


class Restart(NamedTuple):
    """The files from which a chain continues, and what is wrong with those that are passed over."""

    seed: int
    step: int
    checkpoint: Path
    history: Path | None
    damaged: dict[Path, str]
    unmeasured: bool  # the measurement of its step failed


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


def find_restart(folder: RunFolder, definition: Callable[[int], dict[str, Any]]) -> Restart | None:
    """The newest checkpoint that is whole and that a whole history reaches, or None for a new chain.

    `definition` gives the chain that is wanted, from the stored seed. Nothing is changed. Not collective.
    """
    damaged: dict[Path, str] = {}
    history_path, history = _best_history(folder, damaged)
    checkpoints = atomic.versions_of(folder.checkpoint)
    reach = history.last_step if history else 0
    for path in checkpoints:
        try:
            *_, attributes = scan_field(path)
            if not {"parameters", "state"} <= attributes.keys():
                raise DamagedFileError(f"{path} is not a checkpoint")
        except DamagedFileError as error:
            damaged[path] = str(error)
            continue
        stored = json.loads(attributes["parameters"])
        step = attributes["step"]
        if history:
            require_own(history, path, attributes, step, attributes["plaquette"])
        if difference := differences(stored, definition(stored["seed"])):
            raise InputError(f"{folder.path} holds another chain: {difference}. Use its parameters, or another --out.")
        if step <= reach:
            _check_the_rest(folder, history or History(attributes), step)
            unmeasured = json.loads(attributes["state"]).get("unmeasured", False)
            return Restart(stored["seed"], step, path, history_path, damaged, unmeasured)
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
    """Give the files from which the chain continues the current names. Not collective."""
    for path, problem in restart.damaged.items():
        _log.warning("%s. It is kept as %s.", problem, set_aside(path).name)
    for source, target in ((restart.checkpoint, folder.checkpoint), (restart.history, folder.history)):
        if source is not None and source != target:
            _log.warning("falling back to %s", source)
            atomic.write_bytes(target, source.read_bytes())


def checkpoint_state(log_det: np.ndarray, statistics: dict[str, Any], unmeasured: bool, old_rounding: bool) -> str:
    """What a checkpoint holds beside the links. `unmeasured` says that the measurement of its step failed."""
    state = {"log_det": log_det.view(float).tolist(), "statistics": statistics, "old_rounding": old_rounding}
    return json.dumps(state | ({"unmeasured": True} if unmeasured else {}))


def read_checkpoint(folder: RunFolder, lattice: Lattice) -> tuple[Snapshot, bool]:
    """The chain, and whether its step is still to be measured. Collective."""
    links, attributes = read_field(lattice.comm, folder.checkpoint, lattice.patch)
    state = json.loads(attributes["state"])
    log_det = np.array(state["log_det"], float).view(complex)
    tuning = (json.loads(attributes["settings"]), state["statistics"])
    snapshot = Snapshot(attributes["seed"], attributes["step"], lattice.backend.xp.asarray(links), log_det, tuning)
    return snapshot._replace(old_rounding=state.get("old_rounding", True)), state.get("unmeasured", False)
