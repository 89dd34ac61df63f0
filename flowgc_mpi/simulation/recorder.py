"""Write a chain to its folder, and bring it back from there. All methods are collective.

The history is replaced before the checkpoint, so it always reaches at least as far. Rows beyond the checkpoint are
cut off and made again, with the same values.
"""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from flowgc_mpi.algorithms.base import State
from flowgc_mpi.errors import DamagedFileError, InputError
from flowgc_mpi.lattice.gauge import plaquette_and_charge
from flowgc_mpi.simulation.chain import Chain
from flowgc_mpi.simulation.options import differences
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import read_field, read_header, write_field
from flowgc_mpi.storage.folder import RunFolder, set_aside
from flowgc_mpi.storage.history import Table, as_table, extend_history, read_history

_log = logging.getLogger("flowgc")
_COLUMNS = {"step": int, "plaquette": float, "charge": int, "log_det": float, "accepted": bool, "seconds": float}
_PLAIN = ("size", "beta", "m0", "algorithm", "seed", "domain", "block", "flow")


class Recorder:
    def __init__(self, chain: Chain, folder: RunFolder) -> None:
        self.chain, self.folder, self.comm = chain, folder, chain.lattice.comm
        self.rows: list[dict[str, Any]] = []
        self.measurements: list[dict[str, Any]] = []
        self.saved_step: int | None = None

    def _attributes(self) -> dict[str, Any]:
        definition = self.chain.definition(self.chain.seed)
        plain = {name: definition[name] for name in _PLAIN if name in definition}
        return plain | {"parameters": json.dumps(definition), "settings": json.dumps(self.chain.algorithm.settings())}

    def _write_field(self, path: Path, extra: dict[str, Any], keep_previous: bool = False) -> None:
        lattice, links = self.chain.lattice, self.chain.state.links
        plaquette, charge = plaquette_and_charge(lattice, links)
        attributes = self._attributes() | {"step": self.chain.step, "plaquette": plaquette, "charge": charge} | extra
        write_field(self.comm, path, lattice.backend.to_host(links), lattice.tiles, attributes, keep_previous)

    def save_config(self) -> None:
        self._write_field(self.folder.config(self.chain.step), {})

    def checkpoint(self) -> None:
        chain, attributes = self.chain, self._attributes()
        if self.saved_step == chain.step:
            return
        steps: Table = as_table(self.rows) or {name: np.zeros(0, kind) for name, kind in _COLUMNS.items()}
        tables, after = (steps, as_table(self.measurements)), max(self.saved_step or 0, 0)
        self.comm.on_root(lambda: extend_history(self.folder.history, attributes, *tables, after, keep_previous=True))
        log_det = [chain.state.log_det.real, chain.state.log_det.imag]
        state = json.dumps({"log_det": log_det, "statistics": chain.algorithm.statistics()})
        self._write_field(self.folder.checkpoint, {"state": state}, keep_previous=True)
        self.rows, self.measurements, self.saved_step = [], [], chain.step

    def resume(self) -> bool:
        """Continue from the newest checkpoint that is whole and that a whole history reaches. False for a new run."""
        comm, folder = self.comm, self.folder
        checkpoints = comm.on_root(lambda: atomic.versions_of(folder.checkpoint))
        history, reach, damaged = comm.on_root(lambda: _best_history(folder))
        for path in checkpoints:
            try:
                self._check_definition(path)
                links, attributes = read_field(comm, path, self.chain.lattice.tile)
            except DamagedFileError as error:
                damaged[path] = str(error)
                continue
            if attributes["step"] <= reach:
                comm.on_root(lambda: _clear_the_way(folder, path, history, damaged))  # noqa: B023
                self._restore(links, attributes)
                return True
        if checkpoints or damaged or reach or comm.on_root(lambda: bool(folder.configs())):
            missing = (
                f"{folder.history} does not reach the checkpoint" if checkpoints else f"{folder.checkpoint} is missing"
            )
            raise InputError(
                f"the run in {folder.path} cannot continue: {'; '.join(damaged.values()) or missing}. "
                "Nothing was changed. Restore the files, or give one of its saved fields to --start, with a new --out."
            )
        return False

    def _check_definition(self, path: Path) -> None:
        attributes = self.comm.on_root(lambda: read_header(path)[1])
        if not {"parameters", "state"} <= attributes.keys():
            raise DamagedFileError(f"{path} is not a checkpoint")
        stored, seed = json.loads(attributes["parameters"]), self.chain.parameters.seed
        if found := differences(stored, self.chain.definition(stored["seed"] if seed is None else seed)):
            raise InputError(f"{self.folder.path} holds another chain: {found}. Use its parameters, or another --out.")

    def _restore(self, links: np.ndarray, attributes: dict[str, Any]) -> None:
        chain, state = self.chain, json.loads(attributes["state"])
        chain.state = State(chain.lattice.backend.xp.asarray(links), complex(*state["log_det"]))
        chain.seed, chain.step, self.saved_step = attributes["seed"], attributes["step"], attributes["step"]
        chain.algorithm.restore(json.loads(attributes["settings"]), state["statistics"])


def _best_history(folder: RunFolder) -> tuple[Path | None, int, dict[Path, str]]:
    """The newest whole history, its last step, and what is wrong with the newer one."""
    damaged: dict[Path, str] = {}
    for path in atomic.versions_of(folder.history):
        try:
            return path, len(read_history(path).steps.get("step", ())), damaged
        except DamagedFileError as error:
            damaged[path] = str(error)
    return None, 0, damaged


def _clear_the_way(folder: RunFolder, checkpoint: Path, history: Path | None, damaged: dict[Path, str]) -> None:
    """Give the files from which the run continues the current names."""
    for path, problem in damaged.items():
        _log.warning("%s. It is kept as %s.", problem, set_aside(path).name)
    for source, target in ((checkpoint, folder.checkpoint), (history, folder.history)):
        if source is not None and source != target:
            _log.warning("falling back to %s", source)
            atomic.write_bytes(target, source.read_bytes())
