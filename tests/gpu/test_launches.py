"""Launches, host reads and serial iterations of a step, counted on the stand-in."""

import pytest
from gpu.counts import PAPER, CountedBackend
from gpu.host_kernels import Library, compile_for_host


def test_a_five_level_step_at_the_papers_size(host_library, tmp_path):
    counts = CountedBackend(host_library, Library(compile_for_host(tmp_path, count=True))).count_step(**PAPER)
    assert counts.launches <= 400 and 0 < counts.serial_iterations <= 20_000, counts


@pytest.mark.parametrize("values", [{"instantons": 1}, {"algorithm": "sweep"}], ids=str)
def test_more_replicas_bring_no_more(host_library, values):
    """One replica needs no selection among replicas, and scans in one direction, where a batch has both."""
    one, few, many = (CountedBackend(host_library).count_step(count, size=16, **values) for count in (1, 16, 64))
    assert many == few and many.launches < 2.2 * one.launches
