"""Launches, host reads and serial iterations of a step, counted on the stand-in."""

from functools import partial

import pytest
import reference
from gpu.counts import PAPER, CountedBackend
from gpu.host_kernels import Library, compile_for_host
from helpers import lattice_of, wilson

from flowgc_mpi.fermions.determinant import log_dets


def test_a_five_level_step_at_the_papers_size(host_library, tmp_path):
    counts = CountedBackend(host_library, Library(compile_for_host(tmp_path, count=True))).count_step(**PAPER)
    assert counts.launches <= 400 and 0 < counts.serial_iterations <= 20_000, counts


@pytest.mark.parametrize("values", [{"instantons": 1}, {"algorithm": "sweep"}], ids=str)
def test_more_replicas_bring_no_more(host_library, values):
    """One replica needs no selection among replicas, and scans in one direction, where a batch has both."""
    one, few, many = (CountedBackend(host_library).count_step(count, size=16, **values) for count in (1, 16, 64))
    assert many == few and many.launches < 2.2 * one.launches


@pytest.mark.parametrize("sizes", [(24, 96), (58, 115)], ids=["equal squares", "unequal squares"])
def test_the_launches_of_squares_do_not_grow_with_the_lattice(host_library, backend, sizes):
    launches = []
    for size in sizes:
        cuda, links, found = CountedBackend(host_library), reference.random_links((size, size), 1), []
        on_device = partial(log_dets, lattice_of((size, size), backend=cuda), cuda.xp.asarray(links), wilson(0.5), 8)
        launches.append(cuda.count(lambda: found.append(on_device())).launches)  # noqa: B023
        expected = log_dets(lattice_of((size, size), backend=backend), links, wilson(0.5), 8)
        assert found[0].real == pytest.approx(expected.real, abs=1e-9)
    assert launches[1] <= launches[0]
