"""The correlator matrices of `--channels`. One rank measures a whole field, on the CPU.

Each channel is a series of its own, named channels.NAME, with these columns:

    channels.NAME           the matrix's upper triangle at t = 0 … L0/2
    channels.NAME.vacuum    the mean of each operator, if it may have one
    channels.NAME.controls  each operator's equation of motion, for a singlet of the sea that is odd under C
    channels.NAME.pions     for pipi: the correlator of a single pion at each momentum
"""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Sequence
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from flowgc_mpi.backend.base import Array
from flowgc_mpi.channels import built_in
from flowgc_mpi.channels.isospin import blends_masses, mixes_isospins
from flowgc_mpi.channels.matrices import Matrices, Matrix
from flowgc_mpi.channels.modes import Modes
from flowgc_mpi.channels.operators import Channel
from flowgc_mpi.channels.slices import Slices
from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import BOUNDARIES
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.distillation import Distillation
from flowgc_mpi.observables.equations import quark_force
from flowgc_mpi.observables.walls import WallObservable
from flowgc_mpi.parallel.memory import node_memory
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.plugins import load_name
from flowgc_mpi.tables import Table, stacked

PREFIX = "channels."
_BYTES_AT_ONCE = 6e7


class _Together:
    """The channels of one request. They share the perambulators, so all are measured when the first is asked for."""

    def __init__(self, distillation: Distillation) -> None:
        self.distillation, self.request, self.asked = distillation, distillation.request, time.time()
        self.channels: list[ChannelMatrix] = []
        self._columns: WeakKeyDictionary[Fields, Table] = WeakKeyDictionary()

    @property
    def _has_controls(self) -> bool:
        return any(one.has_controls for one in self.channels)

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices([matrix for one in self.channels for matrix in (one.matrix, *one.pions)])

    @property
    def _sources(self) -> list[int]:
        extent = self.request.size[0]
        count = min(self.channels[0].walls, extent)
        return [k * extent // count for k in range(count)]

    @property
    def bytes_for_a_field(self) -> float:
        """The walk's matrices, each quark's perambulators, and the products for each bilinear."""
        (extent, width), fermions = self.request.size, self.distillation.fermions
        ports, kept = np.linalg.matrix_rank(fermions.forward[0]) * width, fermions.spins * self.distillation.modes
        rows = fermions.components * width if self._has_controls else kept
        quarks = len({one.quark for one in self.distillation.flavours})
        products = sum(
            4 * len(one.matrix.channel.bilinears) ** min(one.matrix.channel.mesons, 2) for one in self.channels
        )
        walk = 16 * ports**2 + 10 * ports * (rows + kept) + 4 * rows**2
        return 16.0 * extent * (walk + quarks * (len(self._sources) + 1) * (rows + kept) * kept + products * kept**2)

    def _with_force(self, fields: Fields) -> Array:
        """The links, and if it is needed a third plane: the derivative of ln w by those along x1. Collective."""
        if not self._has_controls:
            return fields.links
        xp, sea = fields.lattice.backend.xp, self.distillation.sea
        sines = fields.lattice.with_halo(xp.sin(fields.angles))[:, :, 1:-1]
        force = sea.beta * (sines[:, 1:-1] - sines[:, :-2]) + quark_force(fields, sea)[:, 1]
        return xp.concatenate([fields.links, force[:, None]], axis=1)

    def _of_batch(self, planes: np.ndarray) -> Table:
        shared = self.distillation
        modes = Modes(planes[:, :2], shared.fermions, shared.modes, shared.sea.beta)
        slices = Slices(modes, self.request.quarks.masses, self._sources, self._has_controls)
        triangles, columns = self._matrices.triangles(slices), {}
        for one in self.channels:
            columns[one.name] = triangles[one.matrix]
            if one.matrix.has_vacuum:
                columns[f"{one.name}.vacuum"] = one.matrix.vacuum(slices)
            if one.has_controls:
                columns[f"{one.name}.controls"] = one.matrix.controls(slices, planes[:, 2].sum(axis=2).T)
            if one.pions:
                columns[f"{one.name}.pions"] = np.concatenate([triangles[pion] for pion in one.pions], axis=2)
        return columns

    def _of_whole_fields(self, planes: np.ndarray, streams: Sequence[Streams]) -> Table:
        """Each field is moved in time at random, so that no slice is always a source."""
        shifts = [one.generator(Purpose.SOURCE).integers(self.request.size[0]) for one in streams]
        moved = np.array([np.roll(own, -shift, axis=1) for own, shift in zip(planes, shifts, strict=True)])
        moved[:, 0, -1] += math.pi * (self.request.quarks.boundary == BOUNDARIES[0])
        count = max(int(_BYTES_AT_ONCE / self.bytes_for_a_field), 1)
        return stacked([self._of_batch(moved[first : first + count]) for first in range(0, len(moved), count)])

    def columns(self, fields: Fields) -> Table:
        """Those of all the channels. Collective."""
        if fields not in self._columns:
            whole = fields.lattice.gather(self._with_force(fields))
            self._columns[fields] = fields.lattice.comm.on_root(lambda: self._of_whole_fields(whole, fields.streams))
        return self._columns[fields]


class ChannelMatrix(WallObservable):
    """The matrix of one channel. Its sources are whole time slices, as many as there are walls."""

    def __init__(self, together: _Together, channel: Channel, pions: list[Channel]) -> None:
        super().__init__(together.request)
        self.name, self._together = PREFIX + channel.name, together
        flavours, tastes = together.distillation.flavours, self.quarks.fermions.tastes
        self.matrix, *self.pions = (Matrix(one, flavours, tastes) for one in (channel, *pions))
        self._mixes_isospins = mixes_isospins(channel, flavours, together.distillation.light_masses)
        self._blends_masses = blends_masses(channel, flavours, together.distillation.lowest_masses)
        self._has_only_heavy_pairs = together.distillation.has_only_heavy_pairs(channel)
        self.has_controls = self.matrix.follows_the_flux and self.request.has_sea_quarks

    @property
    def chosen(self) -> float:
        return self._together.asked

    def settings(self) -> dict[str, int]:
        """All that the analysis needs to know of the operators. An edit of them changes `operators`."""
        channel = self.matrix.channel
        # Two pions that go round the time in opposite ways add a constant, if they are alike and at rest together.
        is_pair = channel.mesons == 2 and not channel.terms[0].momentum and self.matrix.has_alike_mesons
        return {
            "modes": self._together.distillation.modes,
            "operators": int(hashlib.sha256(repr(channel.operators).encode()).hexdigest()[:12], 16),
            "mesons": channel.mesons,
            "momentum": channel.covered_momentum,
            "partially_quenched": int(self.matrix.is_partially_quenched(self.request.has_sea_quarks)),
            "mixes_isospins": int(self._mixes_isospins),
            "heavy_pairs": int(self._has_only_heavy_pairs),
            "blends_masses": int(self._blends_masses),
            "few_modes": int(self._together.distillation.has_few_modes),
            "loops": int(self.matrix.has_loops),
            "odd": int(channel.terms[0].reflection < 0),
            "constant": int(self.matrix.has_vacuum or is_pair),
        }

    def measure(self, fields: Fields) -> Table:
        every = self._together.columns(fields)
        own = {name: column for name, column in every.items() if f"{name}.".startswith(f"{self.name}.")}
        return own | {"sources": np.full(len(fields.links), self.walls)}


def _observable(together: _Together, item: str | Channel) -> ChannelMatrix:
    distillation = together.distillation
    pions = built_in.moving_pions(distillation.setting) if item == "pipi" else []
    if isinstance(item, str) and item in built_in.CHANNELS:
        channel = Channel(item, built_in.CHANNELS[item](distillation.setting))
    elif not isinstance(channel := load_name(item, "channel") if isinstance(item, str) else item, Channel):
        raise InputError(f"the channel {item} must be a flowgc_mpi.Channel, not {type(channel).__name__}")
    elif channel.name in built_in.CHANNELS:
        raise InputError(f"a channel of your own cannot have the name {channel.name}, which one of ours has")
    distillation.check(channel)
    return ChannelMatrix(together, channel, pions)


def channel_matrices(request: Request) -> list[ChannelMatrix]:
    """The channels that the request includes. One that it cannot meet is refused here. Not collective."""
    if not request.options.channels:
        return []
    if request.sea is None:
        raise InputError("channels need the theory of the fields, which this file does not state. See flowgc import")
    if not request.quarks.masses:
        raise InputError("channels need quarks, and a quenched run without a mass has none; give --m0")
    if request.window:
        raise InputError("a field this large is measured in windows, which have no channels")
    together = _Together(distillation := Distillation(request, request.sea))
    together.channels = chosen = [_observable(together, item) for item in request.options.channels]
    if twice := [one.name for k, one in enumerate(chosen) if one.name in (other.name for other in chosen[:k])]:
        raise InputError(f"two channels have the name {twice[0].removeprefix(PREFIX)}; give each its own")
    if (needed := together.bytes_for_a_field) > (there := node_memory() / request.ranks_on_node):
        raise InputError(
            f"the channels need about {needed / 1e9:.3g} GB of memory for one field with {distillation.modes} modes, "
            f"and a rank has {there / 1e9:.3g} GB. Take fewer --modes, fewer ranks on a node, or a narrower lattice"
        )
    return chosen
