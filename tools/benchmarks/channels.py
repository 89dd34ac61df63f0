"""The cost of the channels, and their precision for a given core-time, at β = 4 and m0 = −0.04 on 64×32."""

from __future__ import annotations

import math
import tempfile
import time
import tracemalloc
from typing import Any

from studies.spectrum import fit_of, ratio
from tabulation import table

import flowgc_mpi
from benchmarks.unit import chains_of, in_lu
from flowgc_mpi.analysis.estimators.channels import PHASE_SHIFTS, energies
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.analysis.summary import analyse_runs
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.batches import measure_fields
from flowgc_mpi.observables.channels import channel_matrices
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks, Theory

_WILSON = {"size": (64, 32), "beta": 4.0, "m0": -0.04, "algorithm": "sweep"}
_CHAIN = {"thermalize": 20, "replicas": 8, "seed": 1, "save_every": 0}
_STAGGERED = {"size": (48, 12), "beta": 9.0, "m0": 0.25 / 3, "algorithm": "sweep", "fermions": "staggered"}
_ONE_FLAVOUR = {
    "Wilson, 64×32, β = 4, m0 = −0.04": _WILSON | {"steps": 75, "measure_every": 1},
    "Staggered, 48×12, β = 9, m/g = 0.25": _STAGGERED | {"replicas": 14, "steps": 500, "measure_every": 2},
}


def channels(device: str) -> None:
    """The time and the memory of all four channels on one field (1 minute)."""
    chains, quarks = chains_of(device, thermalize=5, **_WILSON), Quarks((-0.04,))
    options = ObservableOptions(channels=("pion", "eta", "sigma", "pipi"))
    observables = channel_matrices(Request((64, 32), quarks, options, sea=Theory(4.0, quarks.masses, (2,))))

    def job() -> None:
        list(measure_fields(chains.lattice, chains.state.links, [Streams(1, 1)], quarks, observables))

    cost = in_lu({"": job})[""]
    tracemalloc.start()
    job()
    print(f"all four channels: {cost:.3f} LU, and {tracemalloc.get_traced_memory()[1] / 1e9:.3f} GB at most")
    tracemalloc.stop()


def _timed(**values: Any) -> tuple[float, Analysis]:
    """The core-seconds of a run whose kernels are loaded, and its analysis."""
    with tempfile.TemporaryDirectory() as out:
        flowgc_mpi.run(flowgc_mpi.Parameters(**_CHAIN | values | {"thermalize": 0, "steps": 2}, out=f"{out}/first"))
        start = time.process_time()
        flowgc_mpi.run(flowgc_mpi.Parameters(**_CHAIN | values, out=f"{out}/timed"))
        return time.process_time() - start, analyse_runs([f"{out}/timed"])[0]


def precision(device: str) -> None:
    """The errors of M_σ/M_π and of δ that one run reaches (35 minutes)."""
    measured = {"channels": "pion,sigma,pipi", "measure_every": 1, "sources": 0, "equations": False}
    seconds, analysis = _timed(**_WILSON | measured, steps=2400, device=device)
    masses = ratio(*(fit_of(analysis, energies(name), 0) for name in ("sigma", "pion")))
    shift = fit_of(analysis, PHASE_SHIFTS, 0)
    print(f"in {seconds / 60:.1f} core-minutes, with both errors in quadrature:")
    print(f"M_σ/M_π = {masses}, to {masses.total_error / masses.mean.value:.2%}")
    print(f"δ of the lowest level = {shift}, to {shift.total_error:.4f}")


def one_flavour(device: str) -> None:
    """The core-time for a given error of the η of one flavour, by `m_eta` and by its channel (4 minutes)."""
    rows = []
    for label, chain in _ONE_FLAVOUR.items():
        before, plain = _timed(**chain, flavours=1, equations=False, device=device)
        after, better = _timed(**chain, flavours=1, channels="eta", sources=0, device=device)
        old, new = fit_of(plain, M_ETA), fit_of(better, energies("eta"), 0)
        errors = (((old.mean.error or math.nan) / (new.mean.error or math.nan)), old.total_error / new.total_error)
        gains = (f"{share**2 * before / after:.0f}" for share in errors)
        rows.append([label, old, new, f"{after / before:.2f}", *gains])
    print(table(["", "`m_eta`", "The channel", "Times the time", "Times as cheap", "With both errors"], rows))
