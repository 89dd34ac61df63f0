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
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.select import has_wilson_mass
from flowgc_mpi.storage import atomic
from flowgc_mpi.theory import measured_masses


def _exported(ensemble: Ensemble) -> dict[str, Any]:
    return {key: mean.obs for key, mean in ensemble.means.items() if mean.obs is not None}


def _require_estimates(ensembles: list[Ensemble]) -> None:
    if not any(map(_exported, ensembles)):
        raise InputError("the run is too short for any estimate to be exported")


def _parameter_columns(ensemble: Ensemble) -> dict[str, Any]:
    masses = measured_masses(ensemble.parameters)
    theory = ensemble.theory
    return {
        "algorithm": ensemble.parameters["algorithm"],
        "size0": ensemble.extent,
        "size1": ensemble.width,
        "beta": theory.beta,
        "m0": " ".join(map(repr, masses)),
        "kappa": " ".join(repr(1 / (2 * mass + 4)) for mass in masses if has_wilson_mass(theory.fermions)),
        "flavours": " ".join(map(str, theory.counts or (0,))),
        "replicas": len(ensemble.replicas),
        "steps": ensemble.data().rows,
    }


def write_csv(ensembles: list[Ensemble], path: Path) -> None:
    _require_estimates(ensembles)
    text = io.StringIO()
    columns = ["ensemble", "observable", "value", "error", "tau_int", "tau_int_error"]
    columns += [*_parameter_columns(ensembles[0]), "doubts", "fermions", "mu"]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")  # `imag` has its own row
    writer.writeheader()
    for ensemble in ensembles:
        common = {"ensemble": ensemble.name} | _parameter_columns(ensemble)
        common |= {"fermions": ensemble.theory.fermions.name, "mu": ensemble.theory.fermions.twist}
        for key in _exported(ensemble):
            about = {"observable": key, "doubts": "; ".join(ensemble.doubts_about(key))}
            writer.writerow(common | about | ensemble.estimates[key])
    atomic.write_bytes(path, text.getvalue().encode())


def write_pyerrors(ensembles: list[Ensemble], path: Path) -> Path:
    """A list of observables whose tags are their names, after that of their ensemble if there are several.

    pyerrors insists on the ending .json.gz, so it is added.
    """
    _require_estimates(ensembles)
    tagged: list[Any] = []
    for ensemble in ensembles:
        for key, obs in _exported(ensemble).items():
            tagged.append(copy.copy(obs))
            tagged[-1].tag = key if len(ensembles) == 1 else f"{ensemble.name}/{key}"
    text = pyerrors().input.json.create_json_string(tagged, indent=0)
    path = path.with_name(path.name.removesuffix(".gz").removesuffix(".json") + ".json.gz")
    atomic.write_bytes(path, gzip.compress(text.encode()))
    return path
