"""What orbits and control variates gain, as the core-time for a given error, and what the equations of motion see."""

from __future__ import annotations

import logging
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from tabulation import table, with_uncertainty

import flowgc_mpi
from benchmarks.unit import chains_of
from flowgc_mpi.importing.run import import_fields
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.batches import measure_fields
from flowgc_mpi.observables.select import built_in
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ImportOptions, ObservableOptions
from flowgc_mpi.storage.stacks import Hints
from flowgc_mpi.theory import Quarks, Theory

_SWEEP = {"algorithm": "sweep", "thermalize": 20, "replicas": 8, "seed": 1, "save_every": 0}
_STAGGERED = {"fermions": "staggered", "flavours": 1}
_ORBITS = {"orbits": True, "measure_every": 1, "sources": 0}
_FLUX = {"measure_every": 1, "sources": 0}
_WILSON = {"size": 32, "beta": 6.0, "m0": 0.0, "steps": 250}


class Case(NamedTuple):
    """One chain is run with what the plain estimator needs, and again with what the better one needs."""

    path: tuple[str, ...]
    chain: dict[str, Any]
    plain: dict[str, Any]
    better: dict[str, Any]


_CASES = {
    "⟨Q²⟩, 32², two Wilson flavours, β = 6, m0 = 0": Case(("charge_squared",), _WILSON, {}, _ORBITS),
    "The same with `--orbit-stride 2 --orbit-digits 5`": Case(
        ("charge_squared",), _WILSON, {}, _ORBITS | {"orbit_stride": 2, "orbit_digits": 5}
    ),
    "⟨cos θQ⟩ at π/2, 32², one staggered flavour, β = 8, m/g = 0.5": Case(
        ("theta", "phase"), _STAGGERED | {"size": 32, "beta": 8.0, "m0": 0.5 / math.sqrt(8), "steps": 125}, {}, _ORBITS
    ),
    "`m_eta_pole`, 48×12, one staggered flavour, β = 9, m/g = 0.25": Case(
        ("m_eta_pole",),
        _STAGGERED | {"size": (48, 12), "beta": 9.0, "m0": 0.25 / 3, "domain": 6, "replicas": 16, "steps": 750},
        _FLUX | {"equations": False},
        _FLUX,
    ),
}


def _timed(path: tuple[str, ...], **values: Any) -> tuple[float, Any]:
    """The core-seconds of a run, and one of its estimates."""
    with tempfile.TemporaryDirectory() as out:
        start = time.process_time()
        flowgc_mpi.run(flowgc_mpi.Parameters(**values, out=out))
        seconds, result = time.process_time() - start, flowgc_mpi.analyze(out, theta=math.pi / 2)
    for key in path:
        result = result[key]
    return seconds, result


def gains(device: str) -> None:
    """Orbits and control variates against the plain estimators (5 minutes)."""
    rows = []
    for label, case in _CASES.items():
        chain = _SWEEP | case.chain | {"device": device}
        _timed((), **chain | case.better | {"thermalize": 0, "steps": 1})  # which loads the kernels
        (before, plain), (after, better) = (_timed(case.path, **chain | how) for how in (case.plain, case.better))
        variance = (plain["error"] / better["error"]) ** 2
        shown = map(with_uncertainty, (plain, better))
        rows.append([label, *shown, f"{variance:.3g}", f"{after / before:.2f}", f"{variance * before / after:.3g}"])
    print(table(["Estimate", "Plain", "Better", "Gain in variance", "Times the time", "Times as cheap"], rows))


def first_command(device: str) -> None:
    """The README's first command, with its orbits and without (4 minutes)."""
    job, rows = Path(flowgc_mpi.__file__).parent / "starter/jobs/beta8.45.toml", []
    for label, flags in (("Without", ("--orbits=false", "--measure-every=0")), ("With orbits", ())):
        with tempfile.TemporaryDirectory() as out:
            start, command = time.perf_counter(), ("mpiexec", "-n", "2", sys.executable, "-m", "flowgc_mpi", "run", job)
            subprocess.run(
                [*command, *flags, "--seed=1", f"--device={device}", f"--out={out}"], check=True, capture_output=True
            )
            seconds, result = time.perf_counter() - start, flowgc_mpi.analyze(out)["susceptibility"]
        rows.append([label, f"{seconds:.0f}", with_uncertainty(result), f"{result['error'] / result['value']:.2%}"])
    print(table(["", "Seconds", "χ", "Its error"], rows))


def _share_of_equations(device: str, size: int, replicas: int) -> float:
    """They come last in a default measurement, when the others have factorised D."""
    chains = chains_of(device, replicas, size=size, algorithm="sweep", thermalize=3)
    quarks, streams, shares = Quarks((0.0,)), [Streams(seed, 1) for seed in range(replicas)], []
    observables = built_in(Request((size, size), quarks, ObservableOptions(), sea=Theory(8.45, (0.0,), (2,))))
    for _ in range(9):
        ends, start = {}, time.process_time()
        for _, row in measure_fields(chains.lattice, chains.state.links, streams, quarks, observables):
            ends[row.kind.name] = time.process_time() - start
        *_, others, total = ends.values()
        shares.append(1 - others / total)
    return median(shares)


def equations(device: str) -> None:
    """The cost of the equations of motion, and which wrong theories they see in 200 fields of 16² (1 minute)."""
    for size, replicas in ((16, 1), (16, 32), (32, 8), (128, 1)):
        print(f"{size}², {replicas} at once: {_share_of_equations(device, size, replicas):.1%} of a measurement")
    true, rows = {"beta": 2.0, "kappa": 0.276, "flavours": 2}, []
    logging.getLogger("flowgc").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        length = {"replicas": 1, "steps": 1000, "save_every": 5}
        flowgc_mpi.run(flowgc_mpi.Parameters(**_SWEEP | true | length, size=16, out=f"{folder}/run"))
        np.save(f"{folder}/fields.npy", flowgc_mpi.load_links(f"{folder}/run"))
        for number, stated in enumerate(({}, {"kappa": 0.27}, {"kappa": 0.25}, {"flavours": 1}, {"beta": 2.1})):
            options = ImportOptions(**true | stated, out=f"{folder}/{number}", force=True)
            import_fields([f"{folder}/fields.npy"], options, Hints(), lambda *_: None)
            rows.append(
                [stated or "the true one", f"{flowgc_mpi.analyze(options.out)['schwinger_dyson']['p_value']:.1g}"]
            )
    print(table(["Stated theory", "p"], rows))
