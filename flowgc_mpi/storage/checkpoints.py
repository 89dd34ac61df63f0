"""What a chain's files say of it, and what a checkpoint holds beside the links. Nothing here is collective."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.records import TunedSettings, Tuning
from flowgc_mpi.storage import atomic
from flowgc_mpi.storage.fields import FieldHeader, read_header
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.replicas import read_replicas

_PLAIN = ("size", "beta", "m0", "flavours", "algorithm", "seed", "domain", "block", "flow")


class ChainState(NamedTuple):
    """What a chain needs beside its links to go on. A new chain has no `tuning` yet."""

    log_det: np.ndarray
    tuning: Tuning | None = None
    old_rounding: bool = False  # whether release 0.2 or an earlier one began the chain; see `Proposer`
    unmeasured: bool = False  # whether the measurement of its last step failed

    @classmethod
    def of(cls, checkpoint: FieldHeader) -> ChainState:
        state = json.loads(checkpoint.state)
        tuning = Tuning(json.loads(checkpoint.settings), state["statistics"])
        log_det = np.array(state["log_det"], float).view(complex)
        return cls(log_det, tuning, state.get("old_rounding", True), state.get("unmeasured", False))

    def text(self) -> str:
        """The attribute `state`. The tuned settings have an attribute of their own."""
        assert self.tuning is not None
        state = {"log_det": self.log_det.view(float).tolist(), "statistics": self.tuning.statistics}
        return json.dumps(
            state | {"old_rounding": self.old_rounding} | ({"unmeasured": True} if self.unmeasured else {})
        )


def chain_attributes(definition: ChainDefinition, settings: TunedSettings) -> dict[str, Any]:
    """The HDF5 attributes of all of a chain's files. The main parameters are repeated for readers without JSON."""
    values = definition.to_json()
    plain = {name: values[name] for name in _PLAIN if values.get(name) is not None}
    return plain | {"parameters": json.dumps(values), "settings": json.dumps(settings)}


def checkpoint_headers(folder: RunFolder) -> Iterator[FieldHeader | None]:
    """The headers from the newest checkpoint to the first that can be read, with None for each damaged one."""
    for path in atomic.versions_of(folder.checkpoint):
        try:
            yield read_header(path)
            return
        except DamagedFileError:  # the search for a restart reports it
            yield None


def stored_definition(out: Path) -> ChainDefinition | None:
    """The definition of the run in a folder, if one can be read."""
    if listed := read_replicas(out):
        return listed.first
    return next((header.definition for header in checkpoint_headers(RunFolder(out)) if header), None)
