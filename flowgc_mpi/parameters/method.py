"""What an algorithm says about itself before it is built: its parameters, its limits and its memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias, TypedDict

from flowgc_mpi.fermions.operators import channels_of
from flowgc_mpi.lattice.distributed import natural_cell
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.theory import Theory

Options: TypeAlias = Any  # the parameters of a run, as attributes

FLOW_OPTIONS = ("domain", "flow", "n1", "n2", "coefficients", "hmc_every")
DYNAMICS_OPTIONS = ("trajectory_length", "md_steps", "hmc_acceptance")
PAPER_DOMAIN, PAPER_BLOCK = 8, 16
_FIELD_BYTES = 200  # for each site: the copies of the links that a step or a start makes
LEVEL_BYTES = 256  # for each site and mass, in one level of the join tree


class Layout(NamedTuple):
    """The parameters that decide whether an algorithm fits a lattice. Three may be None until they are chosen."""

    algorithm: str
    domain: int
    block: int
    size: Pair
    beta: float
    theory: Theory
    flow: object
    tiles: Pair
    margin: int
    hmc_every: int
    windings: int
    winding_size: int | None
    update: tuple[object, ...]


class Changes(TypedDict, total=False):
    """Other values for some of the parameters, as advice or as a choice."""

    algorithm: str
    domain: int
    block: int
    size: Pair
    tiles: Pair
    margin: int
    hmc_every: int
    winding_size: int


Objection: TypeAlias = tuple[str, list[Changes]]  # the reason, and changes that may help


def matrix_size(theory: Theory) -> int:
    """That of all the matrices of a region, in units of those for one Wilson mass."""
    return len(theory.operators) * channels_of(theory.fermions) ** 2


def least_domain(beta: float) -> float:
    """In a smaller domain a unit of flux costs so much action that the charge slows down."""
    return 2 * math.sqrt(beta)


def mismatch(side: int, ideal: float) -> float:
    """How badly a side suits. Too small is worse than too large."""
    return abs(math.log(side / ideal)) * (1.5 if side < ideal else 1.0)


class Method:
    name: str
    options: tuple[str, ...]  # those that define its chain, besides the common ones
    default_n2: int | None = None

    @property
    def uses_flow(self) -> bool:
        return "flow" in self.options

    def layouts(self, p: Layout) -> Iterator[Pair]:
        """Values of `domain` and `block` to try when they are not given, the best first."""
        yield PAPER_DOMAIN, PAPER_BLOCK

    def suits(self, p: Layout) -> bool:
        """Whether a layout that can run is also good enough to be taken unasked."""
        return True

    def size_rule(self, p: Layout) -> tuple[Pair, Pair, str]:
        """What the extents must be multiples of, their least values, and the reason in words."""
        return (2, 2), (4, 4), "extents must be even, and at least 4"

    def objection(self, p: Layout) -> Objection | None:
        """Anything else that keeps it from running, with changes that may help."""
        return None

    def cell(self, p: Options) -> Pair:
        return natural_cell(p.size)

    def busy_ranks(self, p: Options) -> float:
        """How many ranks it can give work to, if there are cells for them."""
        return math.inf

    def memory(self, p: Options, ranks: int, square: int) -> float:
        """The peak bytes of one replica's arrays on the busiest rank. The factors are read off the benchmarks.

        `square` is the side of the determinant's squares, or 0.
        """
        patch = math.prod(p.size) / ranks
        if square or not p.theory.masses:
            # A part of a step, or the rim and two rows of the larger squares of a check.
            sites = max(5 * min(patch, 512**2), 9 * square * math.sqrt(patch) + 20 * square**2)
            return _FIELD_BYTES * patch + LEVEL_BYTES * sites * max(matrix_size(p.theory), 0.5)
        # The top joins are shared, but a few of their rows are on every rank.
        return LEVEL_BYTES * (5 * patch + 4 * min(p.size) ** 2 / math.sqrt(ranks)) * matrix_size(p.theory)
