"""A large field, measured square by square in O(V). docs/large.md has the method.

Each square is the core of a window that reaches half a side further. The window is closed to a torus, whose seam is
too far away to be felt. Every column has one value for each core, so that the analysis can average over translations:

    sites, plaquettes   the core's volume, and its ⟨cos θ_P⟩
    susceptibility      the mean of q(x)·Σ q(y), over y within a quarter of the side, with q = wrap(θ_P)/2π
    equation            the mean of a local equation of motion
    condensate          for each mass, without noise
    pseudoscalar        for each mass, up to half the side, from walls as wide as the core
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.joins.squares import Squares, places_in
from flowgc_mpi.lattice.distributed import Lattice
from flowgc_mpi.lattice.gauge import gauge_force, plaquette_angles, wrap
from flowgc_mpi.lattice.geometry import NOWHERE, Box
from flowgc_mpi.observables.base import Fields, Observable, Request
from flowgc_mpi.observables.equations import quark_force
from flowgc_mpi.observables.walls import DEFAULT_WALLS, Walls, overlap
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.streams import Purpose
from flowgc_mpi.tables import Table

LEAST_WAVELENGTHS = 16  # m_PS times the side. The seam is felt as exp(−m_PS·side/2), or less.


def _susceptibility(charges: np.ndarray, core: Box, reach: int) -> float:
    """The mean over the core of q(x)·Σ q(y), for y within `reach` in both directions.

    Each pair is counted from its earlier site, so that neighbouring cores share none.
    """
    sums = np.pad(charges.cumsum(0).cumsum(1), ((1, 0), (1, 0)))

    def box_sums(first: tuple[int, int], last: tuple[int, int]) -> np.ndarray:
        corners = [
            [sums[core.moved((x0, x1)).slices()] for x1 in (first[1], last[1] + 1)] for x0 in (first[0], last[0] + 1)
        ]
        return corners[1][1] - corners[1][0] - corners[0][1] + corners[0][0]

    own, later = charges[core.slices()], box_sums((1, -reach), (reach, reach)) + box_sums((0, 1), (0, reach))
    return float((own * (own + 2 * later)).mean())


class Windows(Observable):
    """`side` is the least side of a core, a multiple of 4. Without `walls`, only the gauge field is measured."""

    name = "windows"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.side, self._wanted = request.window, request.options.sources
        self.walls = (DEFAULT_WALLS if self._wanted is None else self._wanted) if self.quarks.masses else 0

    def is_wanted(self) -> bool:
        return self.side > 0

    def settings(self) -> dict[str, int]:
        return {"side": self.side}

    def satisfied(self, stored: Table) -> np.ndarray:
        return stored["sources"] >= min(self.walls, 1 if self._wanted is None else self._wanted)

    def _pion(self, window: Fields, core: Box, generator: np.random.Generator) -> np.ndarray:
        """(masses, times), folded, from walls as wide as the core and within its middle half."""
        lattice, ((top, left), (height, width)) = window.lattice, core
        times = top + height // 4 + (2 * np.arange(self.walls) + 1) * height // (4 * self.walls)
        phases = np.zeros((self.walls, lattice.size[1]), complex)
        phases[:, left : left + width] = np.exp(2j * math.pi * generator.random((self.walls, width)))
        walls, later = Walls(times[None], phases[None]), np.arange(self.side // 2 + 1)
        solutions = (window.propagate(operator, walls.sources(window)) for operator in window.operators)
        sums = np.array([walls.correlator(window, overlap(lattice.backend.xp, one, one))[0] for one in solutions])
        return (sums[:, later] + sums[:, -later]) * lattice.size[1] / (2 * width * self.walls)

    def _one(self, window: Fields, core: Box, generator: np.random.Generator) -> Table:
        backend = window.lattice.backend
        angles = backend.to_host(window.angles)[0]
        values = {
            "sites": np.array(float(core.volume)),
            "plaquettes": np.cos(angles[core.slices()]).mean(),
            "susceptibility": np.array(_susceptibility(wrap(angles) / (2 * math.pi), core, self.side // 4)),
        }
        if (sea := self.request.sea) and self.options.equations:
            # The equation of motion for sin θ_P, summed over the momenta with the weight p̂², which makes it local.
            force = quark_force(window, sea)[0] + gauge_force(window.lattice, window.links[0], sea.beta)
            curl = backend.to_host(plaquette_angles(window.lattice, force))[0]
            values["equation"] = (np.sin(angles) * curl / 4 + np.cos(angles))[core.slices()].mean()
        if self.walls:
            traces = (backend.to_host(one.condensate())[0] for one in window.operators)
            values["condensate"] = np.array([trace[core.slices()].mean() for trace in traces])
            values["pseudoscalar"] = self._pion(window, core, generator)
        return values

    def _own_cores(self, fields: Fields, squares: Squares, links: Array, frame: Box, number: int) -> dict[Any, Table]:
        results, margin = {}, (self.side // 2, self.side // 2)
        for place in places_in(squares.share):
            box = squares.box(place).grown(margin, margin)
            inside = links[number : number + 1][(..., *box.moved((-frame.origin[0], -frame.origin[1])).slices())]
            small = Lattice(box.extents, box.extents, Communicator(), fields.lattice.backend)
            generator = fields.streams[number].generator(Purpose.SOURCE, place[0] * squares.grid[1] + place[1])
            core = Box(margin, squares.box(place).extents)
            results[place] = self._one(Fields(small, inside.copy(), [], self.quarks), core, generator)
        return results

    def measure(self, fields: Fields) -> Table:
        """Columns (fields, cores0, cores1, ...). Those of the quarks have an axis for the masses next."""
        lattice, margin = fields.lattice, (self.side // 2, self.side // 2)
        squares = Squares(lattice, self.side, unit=2 - math.gcd(*lattice.size) % 2)
        frames = [squares.sites(share).grown(margin, margin) if share.volume else NOWHERE for share in squares.shares]
        links, numbers = lattice.transfer(lattice.patches, frames)(fields.links), range(len(fields.links))
        frame = frames[lattice.comm.rank]
        own = lattice.comm.on_all(lambda: [self._own_cores(fields, squares, links, frame, k) for k in numbers])
        parts, table = lattice.comm.gather(own), {"sources": np.full(len(numbers), self.walls)}
        if lattice.comm.is_root:
            cores = [{place: values for part in parts for place, values in part[k].items()} for k in numbers]
            for name in cores[0][0, 0]:
                column = np.array([[of_field[place][name] for place in sorted(of_field)] for of_field in cores])
                table[name] = column.reshape(len(numbers), *squares.grid, *column.shape[2:])
        return table
