"""The energies of each channel, and for two pions their momenta and phase shifts."""

from __future__ import annotations

import math
from itertools import compress, takewhile
from typing import NamedTuple

import numpy as np

from flowgc_mpi.analysis import gevp, spectrum
from flowgc_mpi.analysis.chains import FEWEST_SAMPLES
from flowgc_mpi.analysis.data import Data
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import Key, Mass, Origin, Quantity
from flowgc_mpi.analysis.estimators.controls import WORTHWHILE, controlled, with_equations
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.estimators.pion import M_PS
from flowgc_mpi.analysis.fits import TOO_FEW, Fit
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.scattering import momentum_of, phase_shift_of
from flowgc_mpi.analysis.section import Section
from flowgc_mpi.channels.matrices import unfolded, unpacked
from flowgc_mpi.fermions.checks import has_doublers
from flowgc_mpi.lattice.geometry import is_hot
from flowgc_mpi.observables.channels import PREFIX
from flowgc_mpi.tables import Series

_ROW = 90
_SCALAR = 1.7  # the σ over the pion. It is the lightest particle that a state can gain, and keep its quantum numbers.
_LEAST_WAVELENGTHS = 4  # M·L, and half of M·T
_NEGLIGIBLE = 0.3  # of an error
_VAGUE_SHIFT = math.pi / 6  # an error of δ, of which three on each side cover all its values
# What may be wrong with a channel's operators, by the setting that says so. It concerns all the levels.
# Only the first of each kind is named.
_FLAWS = {
    "mixes_isospins": (
        DoubtKind.MISSED_STATES,
        "mixes isospins, so a level may be a blend of two states. Give each its own operators, as uu − dd and uu + dd",
    ),
    "heavy_pairs": (
        DoubtKind.MISSED_STATES,
        "may have lower states than it makes, since its heavy quark and antiquark can turn into light ones",
    ),
    "blends_masses": (
        DoubtKind.MISSED_STATES,
        "may blend the neutral mesons that unequal masses make. Give each mass of the sea its own operators",
    ),
    "few_modes": (
        DoubtKind.MISSED_STATES,
        "has less than half of the default's modes, so it may hardly make its lowest level. Take more --modes",
    ),
    "partially_quenched": (DoubtKind.PARTIALLY_QUENCHED, "has quarks that the sea lacks, so no theory has its levels"),
}


def _quantity(name: str, part: str, label: str) -> Mass:
    return Mass(
        f"{PREFIX}{name}.{part}",
        f"{name}: {label}",
        _ROW,
        origin=Origin.CHANNELS,
        path=("channels", name, part),
        flag="",
        has_excited_states=False,
    )


def energies(name: str) -> Mass:
    return _quantity(name, "energies", "a·E")


def effective_energies(name: str) -> Quantity:
    return Quantity(
        f"{PREFIX}{name}.effective_energies", origin=Origin.CHANNELS, path=("channels", name, "effective_energies")
    )


MOMENTA, PHASE_SHIFTS = _quantity("pipi", "momenta", "a·k"), _quantity("pipi", "phase_shifts", "δ")
PION_ENERGIES = _quantity("pipi", "pion_energies", "a·E of one pion, momentum ")


def channel_names(section: Section) -> list[str]:
    """The pion and the η come first, since the others need their masses."""
    names = (name.removeprefix(PREFIX) for name in section.series if name.startswith(PREFIX))
    return sorted(names, key=lambda name: (name != "pion", name != "eta", name))


def controlled_triangles(section: Section, series: Series) -> tuple[Data, np.ndarray] | None:
    """The stored matrices with each momentum controlled by the operators' equations, if that clearly gains."""
    name, extent = series.kind.name, section.ensemble.extent
    data = f"{name}.controls" in series.table and with_equations(section.ensemble, series)
    if not data or data.rows < section.data(series).rows:
        return None
    modes = np.fft.rfft(unfolded(data.table[name], extent), axis=1).real
    equations = unfolded(data.table[f"{name}.controls"], extent, -1 if series.kind.setting("odd") else 1)
    waves = np.fft.rfft(equations, axis=1)
    # Those at t = 0 are a part of every momentum, and have a noise of their own.
    controls = np.concatenate(np.broadcast_arrays(waves.real + waves.imag, equations[:, :1]), axis=2)
    better = np.stack([controlled(data, entry, controls) for entry in np.moveaxis(modes, 2, 0)], axis=2)
    if np.median(better[:, 1:4].std(axis=0) / modes[:, 1:4].std(axis=0).clip(1e-300)) > WORTHWHILE:
        return None
    return data, np.fft.irfft(better, extent, axis=1)[:, : extent // 2 + 1]


class _Level(NamedTuple):
    fit: Fit
    points: dict[int, Mean]  # its effective energies

    @property
    def rests_on_last_times(self) -> bool:
        return len(self.fit.times) < min(gevp.FEWEST_TIMES, len(self.points))


def _prepared(matrices: np.ndarray, shape: gevp.Shape) -> np.ndarray:
    if shape.may_alternate:
        matrices = spectrum.without_alternation(unfolded(matrices, shape.extent))[:, : matrices.shape[1]]
    return matrices[:, :-1] - matrices[:, 1:] if shape.is_difference else matrices


def _known_masses(section: Section, series: Series) -> list[float]:
    """Those of the lightest mesons that a channel can have, each by its best route."""
    theory, has_loops = section.ensemble.theory, series.kind.setting("loops")
    pion = [section.get(energies("pion"), 0), section.get(M_PS)]
    eta = [section.get(energies("eta"), 0), section.get(M_ETA)]
    kinds = [pion]
    if has_loops and theory.flavours == 1:  # its only mesons are singlets
        kinds = [eta]
    elif has_loops and len(theory.masses) > 1:  # a neutral meson may be lighter than the charged ones
        kinds = [pion, eta[:1]]
    found = ([one.mean.value for one in routes if one and one.mean.value > 0] for routes in kinds)
    return [values[0] for values in found if values]


class _Mesons(NamedTuple):
    """How many mesons a channel's operators have at most, the lightest one's mass, and the first momentum they lack."""

    number: int
    mass: float
    missing_momentum: float

    @classmethod
    def of(cls, section: Section, series: Series, points: dict[int, Mean]) -> _Mesons:
        """Without a known mass, the effective energies of the channel's lowest level suggest one."""
        number = series.kind.setting("mesons")
        early = points[int(np.clip(section.ensemble.extent // 8, min(points), max(points)))]
        mass = min(_known_masses(section, series), default=early.value / number)
        return cls(number, mass, 2 * math.pi * (series.kind.setting("momentum") + 1) / section.ensemble.width)

    def before_wrapping(self, points: dict[int, Mean], extent: int) -> dict[int, Mean]:
        """The times before one of them can go round the lattice the other way, which a cosh does not allow for."""

        def is_early(time: int) -> bool:
            shift = 2 * self.mass * self.number**2 * math.exp(-self.mass * (extent - 2 * time - 2))
            return shift < _NEGLIGIBLE * (points[time].error or 0)

        return {time: points[time] for time in takewhile(is_early, points)}

    @property
    def left_over(self) -> float:
        """The lowest energy of free mesons that has no operator."""
        pair = 2 * math.hypot(self.mass, self.missing_momentum)
        return (self.number - 2) * self.mass + pair if self.number > 1 else math.inf


def _levels(
    section: Section, series: Series, data: Data, matrices: np.ndarray, shape: gevp.Shape
) -> tuple[list[_Level], str | None]:
    """The levels from the lowest up, and why the next is not known. The highest eigenvector holds all that is left."""
    operators = matrices.shape[-1]
    if len(shape.times) < 2 or is_hot(section.ensemble.definition.size, shape.beta):
        return [], gevp.TOO_SHORT
    if data.rows < FEWEST_SAMPLES:
        return [], TOO_FEW
    basis = gevp.basis_of(data, matrices, shape)
    levels: list[_Level] = []
    section.state_in(f"{series.kind.name}.", gevp_times=list(basis.times), directions=basis.vectors.shape[1])
    if basis.dependent:
        text = (
            f"the matrix of {section.scope.prefix}{series.kind.name} is nearly singular: {basis.dependent} of its "
            f"{operators} operators are sums of the others, or vanish. They are left out, and give no level"
        )
        section.doubt(DoubtKind.VALUES_LEFT_OUT, text, [])
    if basis.dependent == operators:
        return [], "its operators vanish"
    for count in range(1, max(operators - basis.dependent - 1, 1) + 1):
        if count > max(basis.vectors.shape[1] - 1, min(basis.vectors.shape[1], 1)):
            return levels, gevp.LOST
        points = gevp.effective_energies(data, matrices, basis.vectors[:, :count], shape)
        if not points:
            return levels, gevp.LOST
        mesons = _Mesons.of(section, series, levels[0].points if levels else points)
        if mesons.number > 1 and not shape.is_difference:
            if len(early := mesons.before_wrapping(points, shape.extent)) < min(len(points), gevp.FEWEST_TIMES):
                return levels, gevp.TOO_SHORT
            points = early
        if (fit := gevp.level_of(points, shape, mesons.left_over)).reason:
            return levels, fit.reason
        if levels and fit.mean.value - levels[-1].fit.mean.value < 2 * fit.total_error:
            return levels, "it cannot be told from the level below, and needs more measurements"
        levels.append(_Level(fit, points))
    return levels, None


def _single_pions(data: Data, shape: gevp.Shape) -> list[_Level]:
    """One pion at rest and at each higher momentum, up to the first whose energy is not known."""
    single = shape._replace(is_difference=False)
    pions: list[_Level] = []
    for correlator in np.moveaxis(data.table[f"{PREFIX}pipi.pions"], 2, 0):
        points = gevp.effective_energies(data, correlator[..., None, None], np.ones((1, 1)), single)
        if (fit := gevp.level_of(points, single)).reason:
            break
        pions.append(_Level(fit, points))
    return pions


def _scattering(section: Section, data: Data, levels: list[_Level], shape: gevp.Shape) -> list[list[Key]]:
    """Report the momentum and the phase shift of each level that has them. Returns their keys, by level."""
    width = section.ensemble.width
    known = _single_pions(data, shape) if levels else []
    pions = [one.fit for one in known]
    section.state_in(f"{PREFIX}pipi.", momenta=[], phase_shifts=[], pion_energies=[])
    pion_keys = [section.report(PION_ENERGIES, pion, number) for number, pion in enumerate(pions)]
    section.doubt(DoubtKind.POOR_FIT, "", list(compress(pion_keys, (one.rests_on_last_times for one in known))))
    momenta = [momentum_of(level.fit, pions, width) for level in levels]
    shifts = [one if one.reason else phase_shift_of(one, width) for one in momenta]
    each_kind = [
        [section.report(kind, fit, number) for number, fit in enumerate(fits)]
        for kind, fits in ((MOMENTA, momenta), (PHASE_SHIFTS, shifts))
    ]
    keys = [list(own) for own in zip(*each_kind, strict=True)]
    vague = [key for key, shift in zip(each_kind[1], shifts, strict=True) if shift.total_error > _VAGUE_SHIFT]
    section.doubt(DoubtKind.WEAK_SIGNAL, "", vague)
    if pions and (mass := pions[0].mean.value) * min(width, shape.extent / 2) < _LEAST_WAVELENGTHS:
        text = (
            f"the lattice is too small for {section.scope.prefix}{PHASE_SHIFTS.name} and for a moving pion: M_π·L1 is "
            f"{mass * width:.2g} and M_π·L0 is {mass * shape.extent:.2g}. "
            f"They should be {_LEAST_WAVELENGTHS} and {2 * _LEAST_WAVELENGTHS}"
        )
        section.doubt(DoubtKind.SMALL_VOLUME, text, [key for own in (*keys, pion_keys[1:]) for key in own])
    return keys


def _may_miss_states(section: Section, series: Series, levels: list[_Level]) -> list[bool]:
    """For each level, whether its operators may miss a state below it.

    Single mesons differ only in their shape, so nothing says that each excited level has an operator that makes it.
    """
    mesons, values = _Mesons.of(section, series, levels[0].points), [level.fit.mean.value for level in levels]
    # Any two like mesons can make a scalar, and attract each other there.
    is_scalar = series.kind.setting("constant") and series.kind.setting("loops")
    lightest = min(_known_masses(section, series), default=math.inf)
    is_above_a_pair = bool(is_scalar) and values[0] - levels[0].fit.total_error > 2 * lightest
    if mesons.number == 1:
        return [is_above_a_pair] + [True] * len(values[1:])
    limit = min(mesons.left_over, (mesons.number + _SCALAR) * mesons.mass)
    lacks_momenta = not mesons.missing_momentum or values[0] > mesons.left_over
    return [is_above_a_pair or lacks_momenta] + [is_above_a_pair or value > limit for value in values[1:]]


def _doubt(section: Section, series: Series, levels: list[_Level], keys: list[list[Key]]) -> None:
    """A level shares its doubts with its momentum and its phase shift. Only those of the lowest get a warning."""
    for number, may_miss in enumerate(_may_miss_states(section, series, levels)):
        fit, start = levels[number].fit, f"{section.analysis.estimates[keys[number][0]].name} may be too high"
        if may_miss:
            text = f"{start}: mesons of kinds or momenta that its operators lack can have less energy"
            section.doubt(DoubtKind.MISSED_STATES, "" if number else text, keys[number])
        if levels[number].rests_on_last_times:
            text = f"{start}: only its last effective energies, from t = {fit.times[0]}, agree with each other"
            section.doubt(DoubtKind.POOR_FIT, "" if number else text, keys[number])
    mesons, lowest = _Mesons.of(section, series, levels[0].points), levels[0].fit
    shift = math.sqrt(3) * mesons.mass * math.exp(-mesons.mass * section.ensemble.width / 2)  # that of sine-Gordon's σ
    if f"{series.kind.name}.vacuum" in series.table and shift > lowest.total_error:
        text = (
            f"the lattice is too narrow for {section.scope.prefix}{series.kind.name}: if its level is a bound pair of "
            f"mesons, this width may lower its energy by {shift:.1g} or more"
        )
        section.doubt(DoubtKind.SMALL_VOLUME, text, keys[0])
    warned: set[DoubtKind] = set()
    for setting, (kind, flaw) in _FLAWS.items():
        if series.kind.setting(setting) and kind not in warned:
            warned.add(kind)
            section.doubt(
                kind, f"{section.scope.prefix}{series.kind.name} {flaw}", [key for own in keys for key in own]
            )


def _channel(section: Section, name: str) -> None:
    series, ensemble = section.series[PREFIX + name], section.ensemble
    if not (plain := section.measured(PREFIX + name)):
        return
    better = controlled_triangles(section, series)
    data, triangles = better or (plain, plain.table[PREFIX + name])
    is_difference, has_loops = map(series.kind.setting, ("constant", "loops"))
    may_alternate = has_doublers(section.quarks.fermions)
    shape = gevp.Shape(ensemble.extent, ensemble.theory.beta, bool(is_difference), may_alternate, bool(has_loops))
    matrices = _prepared(unpacked(triangles), shape)
    levels, unresolved = _levels(section, series, data, matrices, shape)
    if unresolved == gevp.LOST and shape.extent < 4 * math.sqrt(shape.beta):
        unresolved = gevp.TOO_SHORT
    about = {"operators": matrices.shape[-1], "modes": series.kind.setting("modes"), "measurements": data.rows}
    section.state_in(f"{PREFIX}{name}.", energies=[], **about, controlled=bool(better), unresolved=unresolved)
    keys = [[section.report(energies(name), level.fit, number)] for number, level in enumerate(levels)]
    for number, level in enumerate(levels):
        for time, point in level.points.items():
            section.report(effective_energies(name), point, number, str(time))
    if name == "pipi":
        keys = [own + more for own, more in zip(keys, _scattering(section, data, levels, shape), strict=True)]
    if not levels:
        section.doubt(DoubtKind.WEAK_SIGNAL, f"{section.scope.prefix}{PREFIX}{name} has no energy: {unresolved}", [])
        return
    _doubt(section, series, levels, keys)


def channels(section: Section) -> None:
    for name in channel_names(section):
        _channel(section, name)
