"""Run by tools/test on several ranks. Each rank compares its share with what one process computes alone."""

import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
from helpers import SHORT, assert_same_chain, contents, lattice_of, require

import flowgc_mpi
from flowgc_mpi.errors import StorageError
from flowgc_mpi.fermions.determinant import log_det
from flowgc_mpi.flows.weights import unpack
from flowgc_mpi.lattice.geometry import NOWHERE, Box
from flowgc_mpi.parallel.communicator import Communicator, world
from flowgc_mpi.parallel.threads import cores_per_rank, limited_threads
from flowgc_mpi.storage import fields

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    return world()


@pytest.fixture
def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF


@pytest.fixture
def shared(comm):
    """Rank 0's folder. With tmp_path, the ranks would race to clear away pytest's old folders."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(comm.broadcast(folder))
        comm.allgather(None)  # the others may still be reading


@pytest.fixture(params=["MPI-IO", "through rank 0"])
def writer(request, monkeypatch):
    if request.param == "MPI-IO":
        require(h5py.get_config().mpi, "h5py with MPI-IO")
    else:
        monkeypatch.setattr(fields, "uses_mpi_io", lambda comm: False)


@pytest.mark.parametrize("size", [(8, 8), (48, 32), (96, 16), (10, 14)])
def test_shift_halo_and_determinant(comm, size):
    lattice, whole = lattice_of(size, comm), reference.random_links(size, 1)
    mine = (slice(None), *lattice.tile.slices())
    tile = lattice.scatter(whole if comm.is_root else None)
    np.testing.assert_array_equal(lattice.shifted(tile, (5, -13)), np.roll(whole, (-5, 13), (1, 2))[mine])
    np.testing.assert_array_equal(lattice.with_halo(tile)[:, :-2, 2:], np.roll(whole, (1, -1), (1, 2))[mine])
    assert lattice.sum(tile) == lattice_of(size).sum(whole)
    assert log_det(lattice, tile, -0.3).real == pytest.approx(reference.lu_log_det(whole, -0.3), abs=1e-8, rel=0)


@pytest.mark.parametrize(
    "values",
    [
        {"size": (24, 16), "measure_every": 6, "sources": 1},
        {"size": 32, "block": 8, "hmc_every": 4, "windings": 1},
        {"size": 16, "algorithm": "sweep"},
        {"size": (24, 16), "algorithm": "sweep", "tiles": (3, 1), "margin": 4},
        {"size": 8, "algorithm": "hmc", "thermalize": 4},
        {"size": 16, "algorithm": "gc2"},
    ],
    ids=str,
)
def test_the_chain_does_not_depend_on_the_rank_count(comm, alone, shared, values):
    flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT | values, out=shared / "together"))
    if comm.is_root:
        flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT | values, out=shared / "alone"), comm=alone)
        assert_same_chain(shared / "together", shared / "alone")
        assert contents(shared / "together/configs") == contents(shared / "alone/configs")


def test_a_run_resumes_on_another_rank_count_and_writer(comm, alone, shared, writer):
    def run(name, steps, **where):
        flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT | {"size": 16, "steps": steps}, out=shared / name), **where)

    run("mixed", 3)
    comm.on_root(lambda: run("mixed", 7, comm=alone))
    run("mixed", 12)
    if comm.is_root:
        run("plain", 12, comm=alone)
        assert_same_chain(shared / "mixed", shared / "plain")


def test_a_rank_with_nothing_to_write(comm, shared, writer):
    whole = reference.random_links((8, 4))
    tiles = [NOWHERE, Box((0, 0), (8, 4)), *[NOWHERE] * (comm.size - 2)]
    fields.write_field(comm, shared / "field.h5", whole if comm.rank == 1 else np.zeros((2, 0, 0)), tiles, {"step": 1})
    np.testing.assert_array_equal(fields.read_field(Communicator(), shared / "field.h5")[0], whole)


def test_a_failed_write_is_raised_on_every_rank(comm, shared, writer):
    lattice = lattice_of((8, 8), comm)
    with pytest.raises(StorageError, match="No such file"):
        fields.write_field(comm, shared / "absent/field.h5", np.zeros((2, *lattice.tile.extents)), lattice.tiles, {})


def test_threads_are_capped_to_the_cores(comm):
    from threadpoolctl import threadpool_info

    with limited_threads(comm, 1000) as count:
        assert count == max(1, int(cores_per_rank(comm)))
        assert {pool["num_threads"] for pool in threadpool_info()} == {count}


def test_training_is_data_parallel(comm, alone, shared):
    values = {"beta": 2.0, "domain": 4, "layers": 4, "periodic_eras": 1, "eras": 1, "epochs": 3, "batch": 18}
    flowgc_mpi.train(flowgc_mpi.TrainingParameters(**values, out=shared / "together"))
    if comm.is_root:
        flowgc_mpi.train(flowgc_mpi.TrainingParameters(**values, out=shared / "alone"), comm=alone)
        together, single = ([era["loss"] for era in unpack(shared / name)[1]["eras"]] for name in ("together", "alone"))
        assert together == pytest.approx(single, abs=1e-3)
