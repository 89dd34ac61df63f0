"""The memory check holds each node against its own limit."""

from types import SimpleNamespace

import pytest

from flowgc_mpi import InputError, Parameters
from flowgc_mpi.planning.resources import batch_limit, memory_per_rank

LARGE = Parameters(size=4096, beta=8.45, m0=0.0)


def allocation(*nodes):
    """Rank 0 of a job whose nodes are given as (tasks, bytes for each task)."""
    ranks = [(tasks * each, tasks) for tasks, each in nodes for _ in range(tasks)]
    return SimpleNamespace(size=len(ranks), node_ranks=range(nodes[0][0]), allgather=lambda _: ranks)


def test_uneven_nodes_do_if_every_rank_fits():
    enough = 1.1 * memory_per_rank(LARGE, 256)
    assert batch_limit(LARGE, allocation(*[(48, enough)] * 5, (16, enough)), 1) == 1


def test_the_node_with_the_least_for_a_rank_is_named():
    needed = memory_per_rank(LARGE, 256)
    with pytest.raises(InputError, match=f"about {48 * needed / 1e9:.3g} GB .* are {43.2 * needed / 1e9:.3g} GB"):
        batch_limit(LARGE, allocation(*[(48, 2 * needed)] * 4, (48, 0.9 * needed), (16, 2 * needed)), 1)
