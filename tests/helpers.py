"""Small chains, subprocesses, and comparisons of run folders."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest

import flowgc_mpi
from flowgc_mpi.backend.cpu import CpuBackend
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.lattice.distributed import Lattice, natural_cell
from flowgc_mpi.parallel.communicator import Communicator

ROOT = Path(__file__).parent.parent
SMALL = {"size": 8, "beta": 2.0, "m0": 0.1, "domain": 4, "block": 4, "seed": 1, "device": "cpu"}
CHOSEN = {"domain": None, "block": None}  # undoes the layout of SMALL
SHORT = SMALL | {"thermalize": 8, "steps": 12, "save_every": 4}
# Other tests run beside a job, so a rank that waits gives up its core.
ON_THIS_MACHINE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "^tcp,openib,uct,ofi", "OMPI_MCA_mpi_yield_when_idle": "1"}


class Command(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def require(condition, what):
    if not condition:
        (pytest.fail if os.environ.get("FLOWGC_NO_SKIPS") else pytest.skip)(f"needs {what}")


DOMAIN_WALL = f"{Path(flowgc_mpi.__file__).parent}/starter/examples/domain_wall.py:domain_wall"


def wilson(*masses):
    return Operators(WILSON, masses)


def lattice_of(size, comm=None, backend=None):
    return Lattice(size, natural_cell(size), comm or Communicator(), backend or CpuBackend())


def chains_of(replicas=1, backend=None, **values):
    from flowgc_mpi.simulation.chain import Chains

    seeds = range(1, replicas + 1)
    return Chains.begin(flowgc_mpi.Parameters(**SMALL | values), Communicator(), backend or CpuBackend(), seeds)


def flags(values):
    return [word for name, value in values.items() for word in (f"--{name.replace('_', '-')}", str(value))]


def run_short(out, **changes):
    return flowgc_mpi.run(flowgc_mpi.Parameters(**(SHORT | changes), out=out))


def start(*arguments, ranks=1, program=(ROOT / "tests/quick_flowgc.py",), env=None, **settings):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, (*program, *arguments))],
        env=os.environ | ON_THIS_MACHINE | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **settings,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=400)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    return Command(process.returncode, out, err)


def launch(*arguments, **settings):
    return finish(start(*arguments, **settings))


def wait_for(process, text):
    for line in process.stderr:
        if text in line:
            return
    raise AssertionError(f"the process ended without printing {text!r}")


def history(out):
    """All datasets but the timings. One with two names has the first."""
    found = {}
    with h5py.File(Path(out) / "history.h5") as file:
        file.visititems(lambda name, item: found.update({name: item[...]} if isinstance(item, h5py.Dataset) else {}))
    return {name: column for name, column in found.items() if name not in ("seconds", "cores")}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*.h5") if path.is_file()}


def assert_identical(first, second):
    np.testing.assert_equal(history(first), history(second))
    assert contents(Path(first) / "configs") == contents(Path(second) / "configs")


def assert_same_chain(first, second):
    """The same decisions, and the same numbers up to rounding."""
    ours, theirs = history(first), history(second)
    assert ours.keys() == theirs.keys()
    for name, column in ours.items():
        if column.dtype.kind in "bi":
            np.testing.assert_array_equal(column, theirs[name], name)
        else:
            np.testing.assert_allclose(column, theirs[name], rtol=1e-7, atol=1e-7, err_msg=name)


def flip_byte(path, fraction):
    content = bytearray(path.read_bytes())
    content[int(fraction * len(content))] ^= 0x10
    path.write_bytes(content)


def assert_refused(result, *words):
    """Exit status 2, with one message that has all the words."""
    assert result.status == 2, result
    assert result.err.count("flowgc: error:") == 1 and "Traceback" not in result.err, result.err
    assert all(word in result.err for word in words), result.err
