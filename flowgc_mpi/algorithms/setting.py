"""What an algorithm is built on."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.theory import Theory

if TYPE_CHECKING:
    from flowgc_mpi.algorithms.proposals import Proposer


class Setting(NamedTuple):
    lattice: Lattice
    theory: Theory
    replicas: int
    proposer: Proposer | None
