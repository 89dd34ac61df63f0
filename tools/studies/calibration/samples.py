"""Ensembles of independent samples with their ln q, which go through `flowgc import` as a flow's would."""

from __future__ import annotations

import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np

import flowgc_mpi
from flowgc_mpi.importing.run import import_fields
from flowgc_mpi.lattice.gauge import mean_plaquette
from flowgc_mpi.parameters.declared import SIZE, ImportOptions
from flowgc_mpi.storage.foreign import Hints
from studies.calibration.settings import RUNS, Samples

sys.path.append(str(Path(__file__).parents[3] / "tests"))
from reference import quenched_draws


def import_samples(samples: Samples, out: Path, ensembles: int) -> None:
    theory = RUNS["small"]
    size = SIZE(theory["size"])
    for number in range(ensembles):
        if not (folder := out / f"replica{number:04d}").exists():
            generator = np.random.default_rng([zlib.crc32(out.name.encode()), number])
            fields = np.array(list(quenched_draws(size, samples.beta, samples.count, generator)))
            with tempfile.TemporaryDirectory() as scratch:
                np.save(links := f"{scratch}/links.npy", fields)
                np.save(log_q := f"{scratch}/log_q.npy", samples.beta * size[0] * size[1] * mean_plaquette(fields))
                options = ImportOptions(
                    beta=theory["beta"], m0=theory["m0"], log_q=log_q, out=str(folder), device="cpu"
                )
                import_fields([links], options, Hints(), lambda *_: None)
        if samples.measured:
            flowgc_mpi.measure_run(folder, sources=theory["sources"], orbits=True, device="cpu")
