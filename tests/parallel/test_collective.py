"""Run by tools/test on several ranks. Each rank compares its share with what one process computes alone."""

import tempfile
from functools import partial
from pathlib import Path

import dense
import h5py
import numpy as np
import pytest
import reference
from helpers import CHOSEN, DOMAIN_WALL, SHORT, assert_same_chain, contents, lattice_of, require, wilson

import flowgc_mpi
from flowgc_mpi.algorithms.start import quenched_start
from flowgc_mpi.backend import shared as shared_algebra
from flowgc_mpi.backend.select import select_backend
from flowgc_mpi.errors import StorageError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.fermions.factorisation import Factorisation
from flowgc_mpi.fermions.operators import Operators
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.flows.weights import unpack
from flowgc_mpi.joins import reduction
from flowgc_mpi.lattice.distributed import Lattice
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


@pytest.mark.slow
def test_a_message_may_pass_2_gib(comm):
    count = 2**28 + 8
    if comm.rank == 1:
        comm.send(np.ones(count), 0)
    assert not comm.is_root or comm.receive(1).sum() == count


def test_a_start_without_domains_is_the_same_on_any_ranks(comm):
    lattice = lattice_of((14, 10), comm)
    whole = quenched_start(lattice_of((14, 10)), [1, 2], 2.0)
    np.testing.assert_array_equal(quenched_start(lattice, [1, 2], 2.0), whole[(..., *lattice.patch.slices())])


@pytest.mark.parametrize("size", [(8, 8), (48, 32), (96, 16), (10, 14)])
def test_shift_halo_and_determinant(comm, size):
    lattice, whole = lattice_of(size, comm), reference.random_links(size, 1)
    mine = (slice(None), *lattice.patch.slices())
    patch = lattice.scatter(whole if comm.is_root else None)
    shifts = np.array([(5, -13), (0, 0), lattice.cell, *np.random.default_rng(0).integers(-100, 100, (30, 2))])
    np.testing.assert_array_equal(
        lattice.shifted(np.stack([patch] * len(shifts)), shifts), [np.roll(whole, -by, (1, 2))[mine] for by in shifts]
    )
    np.testing.assert_array_equal(lattice.with_halo(patch)[:, :-2, 2:], np.roll(whole, (1, -1), (1, 2))[mine])
    assert lattice.sum(patch) == lattice_of(size).sum(whole)
    assert log_dets(lattice, patch, wilson(-0.3))[0].real == pytest.approx(
        reference.lu_log_det(whole, -0.3), abs=1e-8, rel=0
    )


@pytest.fixture(params=["each join on one rank", "products shared", "ScaLAPACK"])
def sharing(request, comm, monkeypatch):
    """Even the smallest joins are shared."""
    if request.param != "each join on one rank":
        monkeypatch.setattr(reduction, "LEAST_WORK", 1)
        monkeypatch.setattr(reduction, "FEWEST_ROWS", 1)
        monkeypatch.setattr(shared_algebra, "_PANEL_BYTES", 20000)
    if request.param == "ScaLAPACK":
        require(select_backend("cpu", comm).scalapack, "ScaLAPACK")
        monkeypatch.setattr(shared_algebra, "SMALLEST_DISTRIBUTED_LU", 1)
        monkeypatch.setattr(shared_algebra, "CYCLE", 5)
    reduction.node_of.cache_clear()
    yield
    reduction.node_of.cache_clear()


@pytest.mark.parametrize(
    ("size", "m0", "roughness"), [((4, 4), 0.1, 3), ((20, 14), -0.6, 3), ((9, 21), -0.3, 3), ((40, 6), -1.0, 0)]
)
def test_shared_joins_against_the_dense_inverse(comm, sharing, size, m0, roughness):
    lattice, whole = lattice_of(size, comm, select_backend("cpu", comm)), reference.random_links(size, 1, roughness)
    mine, inverse = (..., *lattice.patch.slices()), reference.propagator(whole, m0)
    sign, log_abs = np.linalg.slogdet(reference.wilson_matrix(whole, m0).toarray())
    factorisation = Factorisation(lattice, np.stack([0 * whole + 0.1, whole])[mine], m0)
    for value in (factorisation.log_det[1], log_dets(lattice, whole[mine], wilson(0.5, m0))[1]):
        assert np.exp(value - log_abs) == pytest.approx(sign, abs=1e-9)
    sources = np.random.default_rng(0).normal(size=(3, 2, 2, *size)) + 0j
    solutions = np.moveaxis(factorisation.solve(np.moveaxis(sources[mine], 0, -1)), -1, 0)
    local = factorisation.locals
    np.testing.assert_allclose(solutions[:, 1], np.einsum("abscdt,ntcd->nsab", inverse, sources[:, 1])[mine], atol=1e-9)
    np.testing.assert_allclose(local.diagonal[1], np.einsum("absabt->stab", inverse)[mine], atol=1e-9)
    np.testing.assert_allclose(local.force[1], reference.dense_force(whole, m0)[mine], atol=1e-9)


@pytest.mark.parametrize("kind", ["staggered", "twisted", DOMAIN_WALL], ids=lambda kind: kind[-9:])
def test_other_fermions_on_odd_patches(comm, sharing, kind):
    size, fermions = (6, 10), fermions_named(kind, 0.1 if kind == "twisted" else None)
    lattice, whole = Lattice(size, (3, 5), comm, select_backend("cpu", comm)), reference.random_links(size, 1)
    matrix = {"staggered": dense.staggered, "twisted": partial(dense.twisted, mu=0.1)}.get(kind, dense.domain_wall)(
        whole, 0.1
    )
    mine, inverse = (..., *lattice.patch.slices()), np.linalg.inv(matrix).reshape(2 * (fermions.components, *size))
    factorisation, sources = Factorisation(lattice, whole[None][mine], 0.1, fermions=fermions), inverse[..., 0, 0, 0]
    for value in (factorisation.log_det[0], log_dets(lattice, whole[mine], Operators(fermions, (0.1,)))[0]):
        assert value.real == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    solutions = factorisation.solve(sources[mine][None, ..., None])[0, ..., 0]
    np.testing.assert_allclose(solutions, np.tensordot(inverse, sources, 3)[mine], atol=1e-9)
    np.testing.assert_allclose(factorisation.locals.diagonal[0], np.einsum("sabtab->stab", inverse)[mine], atol=1e-9)


@pytest.mark.parametrize(("size", "side"), [((30, 22), 7), ((8, 12), 4), ((16, 8), 4)])
def test_squares_give_the_same_bits_on_any_ranks(comm, size, side):
    lattice, whole = lattice_of(size, comm), reference.random_links(size, 1)
    operators = Operators(fermions_named("staggered"), (0.5, 0.2))
    ours = log_dets(lattice, whole[(..., *lattice.patch.slices())], operators, side)
    np.testing.assert_array_equal(ours, log_dets(lattice_of(size), whole, operators, side))


def test_a_large_run_does_not_depend_on_the_rank_count(comm, alone, shared):
    values = {
        "size": (96, 80),
        "beta": 0.5,
        "m0": 1.0,
        "block": 8,
        "determinant": "squares",
        "thermalize": 0,
        "seed": 1,
    }
    for name, where in (("together", None), ("alone", alone))[: 1 + comm.is_root]:
        flowgc_mpi.run(flowgc_mpi.Parameters(**values, steps=1, save_every=1, out=shared / name), comm=where)
        flowgc_mpi.measure_run(shared / name, sources=1, comm=where)
    field = flowgc_mpi.measure(shared / "together/configs/cfg_00000001.h5", full=True, sources=1)
    if comm.is_root:
        assert_same_chain(shared / "together", shared / "alone")
        summary = flowgc_mpi.analyze(shared / "alone")
        assert summary["errors_from"] == "translations"
        assert field["condensate"] == pytest.approx(summary["condensate"]["value"])


def test_shared_joins_give_the_same_decisions(comm, alone, shared, sharing):
    values = SHORT | {"size": (24, 16), "m0": (0.1, -0.1), "flavours": (1, 2), "instantons": 1, "thermalize": 2}
    flowgc_mpi.run(flowgc_mpi.Parameters(**values, out=shared / "together"))
    if comm.is_root:
        flowgc_mpi.run(flowgc_mpi.Parameters(**values, out=shared / "alone"), comm=alone)
        assert_same_chain(shared / "together", shared / "alone")


@pytest.mark.parametrize(
    "layout", [{"size": (3, 14)}, {"size": (2, 40), "domain": (2, 4), "tiles": (1, 2), "margin": 4}]
)
def test_a_short_lattice_does_not_depend_on_the_rank_count(comm, alone, shared, layout):
    values = SHORT | CHOSEN | layout | {"holonomies": 1, "measure_every": 4, "sources": 0, "thermalize": 2}
    for name, where in (("together", None), ("alone", alone))[: 1 + comm.is_root]:
        flowgc_mpi.run(flowgc_mpi.Parameters(**values, out=shared / name), comm=where)
    if comm.is_root:
        assert_same_chain(shared / "together", shared / "alone")


@pytest.mark.parametrize("replicas", [2, 5])
def test_replicas_do_not_depend_on_the_rank_count(comm, alone, shared, replicas):
    values = SHORT | {"size": 16, "replicas": replicas, "thermalize": 2, "fields_per_file": 2}
    for name, where in (("together", None), ("alone", alone))[: 1 + comm.is_root]:
        flowgc_mpi.run(flowgc_mpi.Parameters(**values, out=shared / name), comm=where)
        assert flowgc_mpi.measure_run(shared / name, sources=1, observe=corner, comm=where) == 3 * replicas
    if comm.is_root:
        np.testing.assert_array_equal(*(flowgc_mpi.load_links(shared / name) for name in ("together", "alone")))
        ours, theirs = (flowgc_mpi.analyze(shared / name) for name in ("together", "alone"))
        assert [ours["condensate"], ours["observables"]["corner"]] == [
            pytest.approx(theirs["condensate"]),
            pytest.approx(theirs["observables"]["corner"]),
        ]


@pytest.mark.parametrize("size", [(3, 2), (12, 10)])
def test_a_measurement_does_not_depend_on_the_rank_count(alone, size):
    options = {"full": True, "momenta": 1, "observe": corner, "boundary": "periodic"}
    ours, theirs = (
        flowgc_mpi.measure(reference.random_links(size), -0.1, comm=where, **options) for where in (None, alone)
    )
    for key, value in ours.items():
        assert value == pytest.approx(theirs[key] if isinstance(value, dict) else np.array(theirs[key]), abs=1e-10), key


def test_a_failure_in_one_replica_ends_all_with_a_checkpoint(comm, shared):
    def slip(field):
        assert comm.rank == 0 or field.step < 3
        return 0

    with pytest.raises(flowgc_mpi.FlowgcError, match="slip failed at step 3"):
        flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT, replicas=comm.size, observe=slip, measure_every=1, out=shared))
    assert flowgc_mpi.analyze(shared)["steps"] == 3 * comm.size


def test_ranks_that_disagree_are_refused(comm, shared):
    own, links = 1.0 + comm.rank, np.zeros((2, 8, 8))
    for call in (
        lambda: flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT | {"size": 16, "beta": own}, out=shared / "run")),
        lambda: flowgc_mpi.run(
            flowgc_mpi.Parameters(**SHORT | {"size": 16}, start=np.full((2, 16, 16), own), out=shared / "run")
        ),
        lambda: flowgc_mpi.train(flowgc_mpi.TrainingParameters(beta=own, out=shared / "model")),
        lambda: flowgc_mpi.measure(links, own),
        lambda: flowgc_mpi.measure(links + own, 0.1),
        lambda: flowgc_mpi.measure_run(shared / str(own)),
        lambda: flowgc_mpi.measure_run(shared) if comm.is_root else flowgc_mpi.measure(links, 0.1),
    ):
        with pytest.raises(flowgc_mpi.InputError, match="comm="):
            call()
    assert not list(shared.iterdir())


def corner(field):
    return field.links[1, -1, -1] + field.dirac.log_det


@pytest.mark.parametrize(
    "values",
    [
        {"size": (24, 16), "measure_every": 6, "sources": 1, "observe": corner},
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
    patches = [NOWHERE, Box((0, 0), (8, 4)), *[NOWHERE] * (comm.size - 2)]
    fields.write_field(
        comm, shared / "field.h5", whole if comm.rank == 1 else np.zeros((2, 0, 0)), patches, {"step": 1}
    )
    np.testing.assert_array_equal(fields.read_field(Communicator(), shared / "field.h5")[0], whole)


def test_a_failed_write_is_raised_on_every_rank(comm, shared, writer):
    lattice = lattice_of((8, 8), comm)
    with pytest.raises(StorageError, match="No such file"):
        fields.write_field(comm, shared / "absent/field.h5", np.zeros((2, *lattice.patch.extents)), lattice.patches, {})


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


def test_the_callers_receives_get_none_of_our_messages_and_freeing_releases_all(sharing):
    from mpi4py import MPI

    links = reference.random_links((24, 16), 1)
    for _ in range(2):
        theirs = MPI.COMM_WORLD.Dup()
        waiting = theirs.Irecv(np.empty(1 << 16), MPI.ANY_SOURCE, MPI.ANY_TAG)
        found = flowgc_mpi.measure(links, 0.1, comm=theirs, device="cpu")["log_det"]
        assert found == pytest.approx(reference.lu_log_det(links, 0.1)) and not waiting.Test()
        waiting.Cancel()
        waiting.Wait()
        ours = world(theirs).mpi
        theirs.Free()
        assert ours == MPI.COMM_NULL
