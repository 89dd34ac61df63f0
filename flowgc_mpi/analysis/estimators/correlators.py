"""The mesons, the PCAC mass and the condensate, from whatever was measured with one set of quarks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Data, Source
from flowgc_mpi.analysis.ensemble import Doubt, Ensemble
from flowgc_mpi.analysis.fits import Fit
from flowgc_mpi.analysis.flavours import of_masses
from flowgc_mpi.analysis.kinds import Kinds
from flowgc_mpi.analysis.means import Estimate, Mean
from flowgc_mpi.analysis.spectrum import Window
from flowgc_mpi.observables.plaquette_correlator import autocorrelation

_CLEAR_EFFECTIVE_MASS = 10  # standard deviations of the correlator, below which its logarithm is too far from linear


class Ranges(NamedTuple):
    """The windows of the pion, and of the η if the user chose one."""

    pion: Window
    eta: Window | None


class Mesons:
    """`results` gets the estimates, and `prefix` sets their names apart in the exports and the warnings.

    `of_quarks` lists the names of those that come from the quarks' correlators. `late_pion` has each field's
    pseudoscalar correlator at the end of the pion's window.
    """

    def __init__(self, ensemble: Ensemble, source: Source, kinds: Kinds, ranges: Ranges, prefix: str) -> None:
        self.ensemble, self.kinds, self.prefix = ensemble, kinds, prefix
        self._source, self._ranges, self._flavours = source, ranges, kinds.flavours
        self.results: dict[str, Any] = {"fits": {}}
        self.of_quarks: list[str] = []
        self.late_pion = np.zeros(0)

    def _data(self, *columns: tuple[str, str]) -> Data | None:
        """The rows that have all these columns, each given with the name of its series. None if there are none."""
        if not all(name in self.kinds.ours for name, _ in columns):
            return None
        data = self._source(*(self.kinds.ours[name] for name in dict(columns)))
        if not data.rows or not all(column in data.table for _, column in columns):
            return None
        return data

    def _report(self, key: str, mean: Mean) -> Estimate:
        if not key.startswith(("flux", "m_eta_", "condensate")):
            self.of_quarks.append(self.prefix + key)
        return self.ensemble.report(self.prefix + key, mean)

    def _fit(self, key: str, fit: Fit) -> None:
        self.results[key], self.results["fits"][key] = self._report(key, fit.mean), fit.about

    def _series(self, name: str, means: list[Mean]) -> list[Estimate]:
        self.results[name] = [self._report(f"{name}_{t}", mean) for t, mean in enumerate(means)]
        return list(self.results[name])

    def _channel(self, name: str, data: Data, values: np.ndarray, connected: np.ndarray | None = None) -> list[Mean]:
        """Of values (rows, T)."""
        return self._correlator(name, [data.mean(column) for column in spectrum.folded(values).T], connected)

    def _correlator(self, name: str, correlator: list[Mean], connected: np.ndarray | None = None) -> list[Mean]:
        """Report it, and its effective masses. Its signal is judged as in `cosh_fit`."""
        points = [spectrum.effective_mass(correlator, t, self.ensemble.extent) for t in range(len(correlator) - 1)]
        effective = "effective_mass" if name == "pseudoscalar" else f"{name}_effective_mass"
        estimates = self._series(name, correlator)
        self._series(effective, [Mean(math.nan) if isinstance(point, str) else point for point in points])
        signals = np.array([mean.value for mean in correlator])
        if connected is not None:
            signals = np.minimum(connected, 3 * signals)
        pairs = zip(signals, estimates, strict=True)
        weak = [not at["error"] or signal < _CLEAR_EFFECTIVE_MASS * at["error"] for signal, at in pairs]
        faded = [f"{self.prefix}{effective}_{t}" for t in range(len(points)) if weak[t] or weak[t + 1]]
        self.ensemble.doubts.append(Doubt("weak signal", "", faded))
        return correlator

    def plateau(self, name: str, mass: str, correlator: list[Mean], window: Window) -> None:
        self._fit(mass, spectrum.plateau(self._correlator(name, correlator), window, self.ensemble.extent))

    def _plateau(self, name: str, mass: str, data: Data, values: np.ndarray) -> None:
        self.plateau(name, mass, [data.mean(column) for column in spectrum.folded(values).T], self._ranges.pion)

    def _cosh(self, name: str, mass: str, data: Data, values: np.ndarray, window: Window) -> None:
        self._fit(mass, spectrum.cosh_fit(self._channel(name, data, values), window, self.ensemble.extent))

    def _early(self, start: float = 3.0, length: float = 0.6) -> Window:
        """The noise of quark loops is much the same at neighbouring times, so a longer window would only add to it."""
        return spectrum.early_window(self.ensemble.extent, self.ensemble.theory.beta, start, length)

    def _light(self, data: Data, column: str) -> np.ndarray:
        return of_masses(data.table[column], 2, self._flavours.up, self._flavours.up)

    def condensate(self) -> None:
        if data := self._data(("condensate", "condensate")):
            column = data.table["condensate"]
            self.results["condensate"] = self._report("condensate", data.mean(of_masses(column, 1, self._flavours.up)))
            if column.ndim > 1:
                self._series("condensates", [data.mean(values) for values in column.T])

    def pion(self) -> None:
        if not (data := self._data(("correlators", "pseudoscalar"))):
            return
        self.results["fit_range"] = list(self._ranges.pion)
        self._plateau("pseudoscalar", "m_ps", data, self._light(data, "pseudoscalar"))
        self.late_pion = spectrum.folded(self._light(data, "pseudoscalar"))[:, self._ranges.pion[1] + 1]
        if "axial" in data.table and self._ranges.pion[1] >= 1:
            axial = spectrum.folded(self._light(data, "axial"), -1)
            # Rows without the axial correlator are left out of both.
            density = np.where(np.isfinite(axial), spectrum.folded(self._light(data, "pseudoscalar")), np.nan)
            means = ([data.mean(column) for column in values.T] for values in (density, axial))
            self._fit("m_pcac", spectrum.pcac_plateau(next(means), next(means), self._ranges.pion))

    def other_channels(self) -> None:
        """In two dimensions ψ̄γ1ψ is the axial charge, so its lightest state is the pion."""
        if data := self._data(("correlators", "vector")):
            self._cosh("vector", "m_vector", data, self._light(data, "vector"), self._ranges.pion)
        if data := self._data(("momenta", "moving_pseudoscalar")):
            for k, values in enumerate(data.table["moving_pseudoscalar"].swapaxes(0, 1), 1):
                self._cosh(f"pseudoscalar_p{k}", f"energy_p{k}", data, values, self._early(4.0, 1.0))

    def _neutral_parts(self, places: range) -> tuple[Data, list[np.ndarray], list[np.ndarray], int] | None:
        """For each mass the connected trace and the loops: of ψ̄γ5ψ, or else of the conserved current.

        The last is the sign that makes their correlator positive. A reflection of time turns ψ̄γ5ψ over, and keeps the
        current in space.
        """
        if data := self._data(("correlators", "pseudoscalar"), ("loops", "pseudoscalar_loops")):
            connected = [of_masses(data.table["pseudoscalar"], 2, a, a) for a in places]
            return data, connected, [of_masses(data.table["pseudoscalar_loops"], 2, a) for a in places], 1
        if data := self._data(("currents", "current")):
            connected, loops = (
                [of_masses(data.table[name], 2, a) for a in places] for name in ("current", "current_loops")
            )
            return data, connected, loops, -1
        return None

    def _neutral(self, name: str, mass: str, counts: np.ndarray, signs: np.ndarray, window: Window) -> None:
        """The correlator of a sum with signs over so many flavours of each mass: connected, less loop times loop."""
        if not (parts := self._neutral_parts(range(len(counts)))):
            return
        data, traces, each_loop, sign = parts
        connected, loops = sign * np.tensordot(counts, traces, 1), np.tensordot(counts * signs, each_loop, 1)
        values = (connected - sign * autocorrelation(loops) / self.ensemble.width) / counts.sum()
        if self.kinds.fermions.period > 1:
            values, connected = map(spectrum.without_alternation, (values, connected))
            window = (max(window[0], spectrum.BEYOND_CONTACT + 1), window[1])
        expected = np.array([data.mean(column).value for column in spectrum.folded(connected / counts.sum()).T])
        correlator = self._channel(name, data, values, expected)
        self._fit(mass, spectrum.cosh_fit(correlator, window, self.ensemble.extent, expected))

    def singlet(self) -> None:
        """The η. It needs the quarks of the sea."""
        if counts := self.ensemble.theory.counts:
            self._neutral("eta", "m_eta", np.array(counts), np.ones(len(counts)), self._ranges.eta or self._early())

    def unequal_masses(self) -> None:
        """The charged and the neutral pion, and the kaon. The loops of a doublet cancel in its neutral pion."""
        masses, (up, down, strange) = len(self.ensemble.theory.masses), self._flavours
        if masses < 2 or not (data := self._data(("correlators", "pseudoscalar"))):
            return
        pairs = data.table["pseudoscalar"]
        self._plateau("charged_pion", "m_pi_charged", data, pairs[:, up, down])
        if strange is not None:
            self._plateau("kaon", "m_kaon", data, pairs[:, up, strange])
        if up != down:
            signs = 1.0 * (np.arange(masses) == up) - (np.arange(masses) == down)
            self._neutral("neutral_pion", "m_pi_neutral", abs(signs), signs, self._early())
        elif self.kinds.fermions.twist is None and self.kinds.fermions.tastes == 1:  # or the lattice splits the triplet
            self._plateau("neutral_pion", "m_pi_neutral", data, pairs[:, up, up])

    def gauge_singlet(self) -> None:
        """The η from the flux, in time and in momentum. Without flavours the flux has no correlation, and no mass."""
        if not (data := self._data(("plaquette_correlator", "plaquette_correlator"))):
            return
        values = data.table["plaquette_correlator"]
        if not self.ensemble.theory.flavours:
            self._series("flux", [data.mean(column) for column in spectrum.folded(-values).T])
            return
        self._cosh("flux", "m_eta_gauge", data, -values, self._ranges.eta or self._early(0.5, 2.0))
        extent = self.ensemble.extent
        modes = np.fft.rfft(values).real[:, : spectrum.pole_momenta(extent, self.ensemble.theory.beta)]
        self._fit("m_eta_pole", spectrum.pole_fit([data.mean(mode) for mode in modes.T], extent))
