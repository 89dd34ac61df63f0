"""What a request for channels is measured with: how many modes, and which flavours."""

from __future__ import annotations

import math

from flowgc_mpi.channels import built_in
from flowgc_mpi.channels.flavours import Flavour, flavours_of
from flowgc_mpi.channels.meaning import fault_of, is_plain
from flowgc_mpi.channels.operators import Bilinear, Channel
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.checks import zones_of
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.flavours import Flavours, heaviness
from flowgc_mpi.theory import Theory

_HIGHEST_MODE, _FEWEST_MODES = 2.0, 6  # by default; the first is a momentum in units of g
_SIMILAR = 0.2  # the difference of two quarks' masses in units of g, up to which they have a rough isospin


class Distillation:
    """The modes and the flavours of a request, and which channels they allow."""

    def __init__(self, request: Request, sea: Theory) -> None:
        self.request, self.sea, self.fermions = request, sea, request.quarks.fermions
        self._zones = zones_of(self.fermions)
        self.modes, self.flavours = self._modes(), self._flavours()

    def _modes(self) -> int:
        width, asked = self.request.size[1], self.request.options.modes
        if asked > width:
            raise InputError(f"a time slice of this lattice has {width} modes, so modes cannot be {asked}")
        if asked % self._zones:
            raise InputError(f"the modes of {self.fermions.name} quarks come in pairs, so modes cannot be {asked}")
        return asked or self._default_modes

    @property
    def _default_modes(self) -> int:
        width = self.request.size[1]
        pairs = round(_HIGHEST_MODE / math.sqrt(self.sea.beta) * width / (2 * math.pi))
        return min(self._zones * max(2 * pairs, _FEWEST_MODES), width)

    @property
    def has_few_modes(self) -> bool:
        """Whether its mesons are so wide and so alike that their sums may not make any one level."""
        return 2 * self.modes < self._default_modes

    def _flavours(self) -> tuple[Flavour, ...]:
        """A valence mass stands in for that of the sea, if the sea has only one."""
        masses, sea = self.request.quarks.masses, self.sea
        counts = sea.counts if len(sea.masses) == len(masses) else (0,) * len(masses)
        up, down, strange = Flavours.of(self.request.quarks, sea)
        third = up if strange is None and counts[up] > 2 else strange
        named = {"u": up, "d": down} | ({} if third is None else {"s": third})
        return flavours_of(counts, named, self.fermions.twist is not None)

    @property
    def _masses(self) -> list[float]:
        """In units of g."""
        return [mass * math.sqrt(self.sea.beta) for mass in heaviness(self.request.quarks, self.sea.beta)]

    @property
    def lowest_masses(self) -> set[int]:
        """The places of the least mass and of those that are similar to it."""
        return {place for place, mass in enumerate(self._masses) if mass - min(self._masses) < _SIMILAR}

    @property
    def light_masses(self) -> set[int]:
        """The places of the masses that isospin relates: that of u, and that of d if it is similar."""
        up, down = (one.quark.mass for one in self.flavours[:2])
        return {up, down} if abs(self._masses[up] - self._masses[down]) < _SIMILAR else {up}

    def has_only_heavy_pairs(self, channel: Channel) -> bool:
        """Whether each term has a heavy quark and its antiquark, which can turn into lighter ones."""
        masses, light = self._masses, self.light_masses
        heavy = [one for one in self.flavours if one.in_sea and masses[one.quark.mass] > max(masses[k] for k in light)]

        def has_pair(bilinears: tuple[Bilinear, ...], flavour: Flavour) -> bool:
            antiquarks, quarks = ({one.names[k] for one in bilinears if one.names} for k in (0, 1))
            return flavour.name in antiquarks & quarks or any(one.flavours == flavour.quark.mass for one in bilinears)

        return all(any(has_pair(term.bilinears, one) for one in heavy) for term in channel.terms)

    @property
    def setting(self) -> built_in.Setting:
        light = [one for one in self.flavours if one.in_sea and one.quark.mass in self.light_masses]
        names = "".join(one.name for one in light) if all(one.name for one in light) else ""
        momenta = self.modes // self._zones // 2
        return built_in.Setting(len(self.request.quarks.masses), names, momenta, is_plain(self.fermions))

    def check(self, channel: Channel) -> None:
        if fault := fault_of(channel, self.fermions, self.flavours):
            raise InputError(f"the channel {channel.name} cannot be measured with {self.fermions.name} quarks: {fault}")
        highest, width = channel.highest_momentum, self.request.size[1]
        period = width // self._zones  # with doublers, another taste takes up the momentum π
        if (total := abs(channel.terms[0].momentum)) > period // 2:
            raise InputError(
                f"the channel {channel.name} has the total momentum {total}, which a lattice of width {width} cannot "
                f"tell from {min(total % period, -total % period)}. Give its mesons momenta that add up to that"
            )
        if highest > min(self.modes // self._zones - 1, width // 2):
            raise InputError(
                f"the channel {channel.name} has the momentum {highest}, for which {self.modes} of {width} modes are "
                "too few. See --modes"
            )
