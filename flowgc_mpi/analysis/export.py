"""Write estimates as CSV, or with all their fluctuations in the JSON format of pyerrors."""

from __future__ import annotations

import csv
import gzip
import io
from pathlib import Path

from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import estimate, pyerrors
from flowgc_mpi.errors import InputError
from flowgc_mpi.storage import atomic


def _observables(ensembles: list[Ensemble]) -> list[tuple[str, str, pyerrors.Obs]]:
    found = [(e.name, key, obs) for e in ensembles if e.summary for key, obs in e.observables.items()]
    if not found:
        raise InputError("the run is too short for any estimate to be exported")
    return found


def write_csv(ensembles: list[Ensemble], path: Path) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["ensemble", "observable", *estimate(None)], lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {"ensemble": name, "observable": key, **estimate(obs)} for name, key, obs in _observables(ensembles)
    )
    atomic.write_bytes(path, text.getvalue().encode())


def write_pyerrors(ensembles: list[Ensemble], path: Path) -> Path:
    """A list of observables whose tags are their names. pyerrors insists on the ending .json.gz, so it is added."""
    found = _observables(ensembles)
    for _, key, obs in found:
        obs.tag = key
    text = pyerrors.input.json.create_json_string([obs for _, _, obs in found], indent=0)
    path = path.with_name(path.name.removesuffix(".gz").removesuffix(".json") + ".json.gz")
    atomic.write_bytes(path, gzip.compress(text.encode()))
    return path
