"""What each algorithm says about itself before it is built: its parameters, its limits and its memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias, TypedDict

from flowgc_mpi.fermions.operators import channels_of
from flowgc_mpi.joins.walk import frame_of
from flowgc_mpi.lattice.distributed import most_ranks, natural_cell
from flowgc_mpi.lattice.geometry import Pair, as_pair
from flowgc_mpi.parameters.declared import LARGEST_DOMAIN
from flowgc_mpi.parameters.options import as_text
from flowgc_mpi.parameters.sweep_domains import PAPER_DOMAIN, domain_for, hits_for, least_domain, mismatch, square_sides
from flowgc_mpi.theory import Theory

Options: TypeAlias = Any  # the parameters of a run, as attributes

FLOW_OPTIONS = ("domain", "flow", "n1", "n2", "coefficients", "hmc_every")
DYNAMICS_OPTIONS = ("trajectory_length", "md_steps", "hmc_acceptance")
PAPER_BLOCK = 16
_FIELD_BYTES = 200  # for each site: the copies of the links that a step or a start makes
LEVEL_BYTES = 256  # for each site and mass, in one level of the join tree


class Layout(NamedTuple):
    """The parameters that decide whether an algorithm fits a lattice. Four may be None until they are chosen."""

    algorithm: str
    domain: int | Pair
    gaps: bool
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
    prefers_flowgc: bool


class Sides(NamedTuple):
    """The part of a layout that an algorithm may choose. The defaults are the paper's."""

    domain: int | Pair = PAPER_DOMAIN
    block: int = PAPER_BLOCK
    gaps: bool = True


class Changes(TypedDict, total=False):
    """Other values for some of the parameters, as advice or as a choice."""

    algorithm: str
    domain: int | Pair
    gaps: bool
    block: int
    flow: str
    size: Pair
    tiles: Pair
    margin: int
    hmc_every: int
    windings: int
    winding_size: int


Objection: TypeAlias = tuple[str, list[Changes]]  # the reason, and changes that may help


def matrix_size(theory: Theory) -> int:
    """The size of all the matrices of a region, in units of their size for one Wilson mass."""
    return len(theory.operators) * channels_of(theory.fermions) ** 2


class Method:
    name: str
    options: tuple[str, ...]  # those that define its chain, besides the common ones

    @property
    def uses_flow(self) -> bool:
        return "flow" in self.options

    def default_n2(self, p: Options) -> int:
        return 4

    def layouts(self, p: Layout) -> Iterator[Sides]:
        """Values to try for those that are not given, the best first."""
        yield Sides()

    def suits(self, p: Layout) -> bool:
        """Whether a layout that can run is also good enough to be taken unasked."""
        return True

    def size_rule(self, p: Layout) -> tuple[Pair, Pair, str]:
        """What the extents must be multiples of, their least values, and the reason in words."""
        return (2, 2), (4, 4), "extents must be even, and at least 4"

    def objection(self, p: Layout) -> Objection | None:
        """Any other reason why the algorithm cannot run, with changes that may help."""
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


def hmc_can_simulate(theory: Theory) -> bool:
    return theory.wilson_doublets() is not None and len(theory.masses) <= 1


class FlowGCMethod(Method):
    name = "flowgc"
    options = (*FLOW_OPTIONS, "block", "n3")

    def layouts(self, p: Layout) -> Iterator[Sides]:
        yield from super().layouts(p)
        ideal = max(PAPER_DOMAIN, least_domain(p.beta))
        half = math.gcd(*p.size) // 2
        blocks = [block for block in range(3, min(half, 4 * LARGEST_DOMAIN) + 1) if half % block == 0]
        pairs = [(side, block) for block in blocks for side in range(3, LARGEST_DOMAIN + 1) if block % side == 0]
        pairs.sort(key=lambda pair: mismatch(pair[0], ideal) + mismatch(pair[1], 2 * ideal))
        yield from (Sides(*pair) for pair in pairs)

    def suits(self, p: Layout) -> bool:
        """Whether the sides suit: many small blocks fail the global test, and very large domains the block's."""
        few = most_ranks(p.size, self.cell(p)) <= 4
        return (p.block >= 8 or few) and max(as_pair(p.domain)) <= max(16, 2 * least_domain(p.beta))

    def size_rule(self, p: Layout) -> tuple[Pair, Pair, str]:
        return self.cell(p), self.cell(p), f"extents must be multiples of 2·block = {2 * p.block}"

    def objection(self, p: Layout) -> Objection | None:
        if isinstance(p.domain, tuple):
            return "flowgc needs a square domain", [{"algorithm": "sweep"}]
        if p.block % p.domain:
            changes: list[Changes] = [{"block": factor * p.domain} for factor in (2, 1)]
            return f"block = {p.block} must be a multiple of domain = {p.domain}", changes
        return None

    def cell(self, p: Options) -> Pair:
        return 2 * p.block, 2 * p.block


class SweepMethod(Method):
    name = "sweep"
    options = (*FLOW_OPTIONS, "gaps", "tiles")

    def default_n2(self, p: Options) -> int:
        return 2 if p.gaps else hits_for(p.size, p.theory, as_pair(p.domain))

    def layouts(self, p: Layout) -> Iterator[Sides]:
        if p.domain:  # a square that is given keeps the paper's gaps, where there is room for them
            yield from (Sides(gaps=gaps) for gaps in (isinstance(p.domain, int), False))
            return
        if p.flow == "tree" and not p.gaps and p.tiles == (1, 1):
            yield Sides(domain_for(p.size, p.theory), gaps=False)
        yield from (Sides(side, gaps=p.flow != "tree") for side in square_sides(p.size, p.beta))
        if p.flow == "tree":  # tiles on a lattice that is too short for a square
            yield Sides((min(p.size[0], PAPER_DOMAIN), min(p.size[1], PAPER_DOMAIN)), gaps=False)

    def size_rule(self, p: Layout) -> tuple[Pair, Pair, str]:
        both = list(zip(p.tiles, as_pair(p.domain), strict=True))
        units = [1 if count == 1 else count * side for count, side in both]
        least = [side + p.gaps if count == 1 else count * (p.margin + side) for count, side in both]
        reason = f"extents must be {'larger than' if p.gaps else 'as large as'} the domain, {as_text(p.domain)}"
        if p.tiles != (1, 1):
            reason = f"a tile must be whole domains of {as_text(p.domain)}, and wider than the margin"
        return (units[0], units[1]), (least[0], least[1]), reason

    def objection(self, p: Layout) -> Objection | None:
        unit = math.lcm(*(side for count, side in zip(p.tiles, as_pair(p.domain), strict=True) if count > 1))
        if p.margin % unit:
            changes: list[Changes] = [{"margin": max(round(p.margin / unit), 1) * unit}, {"margin": unit}]
            return f"margin = {p.margin} must be a multiple of domain = {as_text(p.domain)}", changes
        return None

    def busy_ranks(self, p: Options) -> float:
        return math.prod(p.tiles)

    def memory(self, p: Options, ranks: int, square: int) -> float:
        sites = math.prod(frame_of(p.size, p.tiles, p.margin, p.domain).extents)
        tree = LEVEL_BYTES * math.log2(2 + sites / math.prod(as_pair(p.domain))) * matrix_size(p.theory)
        return super().memory(p, ranks, square) + sites * (tree + 40 * (p.n1 or 1) * (p.n2 or self.default_n2(p)))


class HmcMethod(Method):
    name = "hmc"
    options = DYNAMICS_OPTIONS

    def objection(self, p: Layout) -> Objection | None:
        if hmc_can_simulate(p.theory):
            return None
        reason = "hmc simulates two equal flavours of Wilson quarks, or none; flowgc, sweep and gc2 take any"
        return reason, [{"algorithm": name} for name in ("sweep", "gc2")]


class Gc2Method(Method):
    name = "gc2"
    options = (*DYNAMICS_OPTIONS, "coefficients")


class NoMethod(Method):
    """The user's updates are the whole step."""

    name = "none"
    options = ()

    def size_rule(self, p: Layout) -> tuple[Pair, Pair, str]:
        return (1, 1), (2, 2), "extents must be at least 2"

    def objection(self, p: Layout) -> Objection | None:
        return None if p.update else ("the algorithm none makes no step of its own, so it needs --update", [])


METHODS: dict[str, Method] = {
    method.name: method for method in (FlowGCMethod(), SweepMethod(), HmcMethod(), Gc2Method(), NoMethod())
}
