"""Write estimates as CSV, or with all their fluctuations in the JSON format of pyerrors."""

from __future__ import annotations

import copy
import csv
import gzip
import io
from pathlib import Path
from typing import Any

from flowgc_mpi.analysis.chains import pyerrors
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Estimate
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.storage import atomic
from flowgc_mpi.views.json import mean_as_json


def _exported(analyses: list[Analysis]) -> list[tuple[Analysis, Estimate]]:
    if found := [(analysis, one) for analysis in analyses for one in analysis if one.mean.obs is not None]:
        return found
    raise InputError("the run is too short for any estimate to be exported")


def _parameter_columns(ensemble: Ensemble) -> dict[str, object]:
    masses, theory = ensemble.definition.quarks.masses, ensemble.theory
    return {
        "algorithm": ensemble.definition.algorithm,
        "size0": ensemble.extent,
        "size1": ensemble.width,
        "beta": theory.beta,
        "m0": " ".join(map(repr, masses)),
        "kappa": " ".join(repr(1 / (2 * mass + 4)) for mass in masses if has_wilson_mass(theory.fermions)),
        "flavours": " ".join(map(str, theory.counts or (0,))),
        "replicas": len(ensemble.replicas),
        "steps": ensemble.data().rows,
    }


def write_csv(analyses: list[Analysis], path: Path) -> None:
    rows = []
    for analysis, estimate in _exported(analyses):
        ensemble, doubts = analysis.ensemble, "; ".join(map(str, analysis.doubts_about(estimate.key)))
        row = {"ensemble": ensemble.name, "observable": estimate.name, **mean_as_json(estimate.mean)}
        about = {
            "doubts": doubts,
            "fermions": ensemble.theory.fermions.name,
            "mu": ensemble.theory.fermions.twist,
            "theta": estimate.key.scope.theta,
            "systematic_error": estimate.systematic_error,
        }
        rows.append({**row, **_parameter_columns(ensemble), **about})
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    atomic.write_bytes(path, text.getvalue().encode())


def write_pyerrors(analyses: list[Analysis], path: Path) -> Path:
    """A list of observables whose tags are their names, after that of their ensemble if there are several.

    pyerrors insists on the ending .json.gz, so it is added.
    """
    tagged: list[Any] = []
    for analysis, estimate in _exported(analyses):
        tagged.append(copy.copy(estimate.mean.obs))
        tagged[-1].tag = estimate.name if len(analyses) == 1 else f"{analysis.ensemble.name}/{estimate.name}"
    text = pyerrors().input.json.create_json_string(tagged, indent=0)
    path = path.with_name(path.name.removesuffix(".gz").removesuffix(".json") + ".json.gz")
    atomic.write_bytes(path, gzip.compress(text.encode()))
    return path
