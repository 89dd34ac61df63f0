"""The mesons, the PCAC mass and the condensate, from the measurements with one set of quarks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from flowgc_mpi.analysis import spectrum
from flowgc_mpi.analysis.data import Column, Data
from flowgc_mpi.analysis.ensemble import Ensemble
from flowgc_mpi.analysis.estimates import Mean
from flowgc_mpi.observables.plaquette_correlator import autocorrelation
from flowgc_mpi.tables import Series, Table

Source = Callable[..., Data]  # the data at the steps of some kinds of series, with its weights
_BEYOND_CONTACT = 2  # Wilson quarks couple neighbouring time slices directly, at any lattice spacing


class Ranges(NamedTuple):
    """The times of the plateaus. The η's default to those with a signal."""

    pion: tuple[int, int]
    eta: tuple[int, int] | None


def first_mass(column: np.ndarray, dimensions: int) -> np.ndarray:
    """A column of the first mass, which has so many dimensions. One of several masses has more."""
    return column if column.ndim == dimensions else first_mass(column[:, 0], dimensions)


class Mesons:
    """`results` gets the estimates, and `prefix` sets their names apart in the exports."""

    def __init__(
        self, ensemble: Ensemble, source: Source, kinds: dict[str, Series], ranges: Ranges, prefix: str
    ) -> None:
        self._ensemble, self._source, self._kinds, self._ranges, self._prefix = ensemble, source, kinds, ranges, prefix
        self.results: dict[str, Any] = {"fits": {}}

    def _report(self, key: str, mean: Mean) -> dict[str, Any]:
        return self._ensemble.report(self._prefix + key, mean)

    def _correlator(self, data: Data, column: Column, sign: int = 1) -> list[Mean]:
        data = data.with_columns(lambda table: {"folded": spectrum.folded(column(table), sign)})
        return [data.mean(lambda table, t=t: table["folded"][:, t]) for t in range(self._ensemble.extent // 2 + 1)]  # type: ignore[misc]

    def _fit(self, key: str, at: Callable[[int], spectrum.Point], times: tuple[int, int], *empty: str) -> None:
        mean, self.results["fits"][key] = spectrum.plateau(at, times, *empty)
        self.results[key] = self._report(key, mean)

    def _channel(self, name: str, mass: str, correlator: list[Mean], times: tuple[int, int], *empty: str) -> None:
        """The correlator, its effective masses and their plateau."""
        points = [spectrum.effective_mass(correlator, t, self._ensemble.extent) for t in range(len(correlator) - 1)]
        means = [Mean(math.nan) if isinstance(point, str) else point for point in points]
        effective = "effective_mass" if name == "pseudoscalar" else f"{name}_effective_mass"
        self._fit(mass, points.__getitem__, times, *empty)
        self.results[name] = [self._report(f"{name}_{t}", mean) for t, mean in enumerate(correlator)]
        self.results[effective] = [self._report(f"{effective}_{t}", mean) for t, mean in enumerate(means)]

    def _noisy_channel(self, name: str, mass: str, correlator: list[Mean], start: float, given: Any = None) -> None:
        """The plateau begins at `start`·√β, or later if it is not flat yet, and ends with the signal."""
        extent = self._ensemble.extent
        first = max(1, min(max(round(start * math.sqrt(self._ensemble.theory.beta)), _BEYOND_CONTACT), extent // 2 - 2))
        reason = f"the correlator has no clear signal from t = {first}; it needs more measurements"
        times = given or spectrum.flat_range(correlator, spectrum.signal_range(correlator, first), extent)
        self._channel(name, mass, correlator, times, reason)

    def condensate(self) -> None:
        if "condensate" in self._kinds:
            mean = self._source(self._kinds["condensate"]).mean(lambda table: first_mass(table["condensate"], 1))
            self.results["condensate"] = self._report("condensate", mean)

    def pion(self) -> None:
        if "correlators" not in self._kinds:
            return
        data = self._source(self._kinds["correlators"])
        pseudoscalar = self._correlator(data, lambda table: first_mass(table["pseudoscalar"], 2))
        self.results["fit_range"] = list(self._ranges.pion)
        self._channel("pseudoscalar", "m_ps", pseudoscalar, self._ranges.pion)
        if self._ranges.pion[1] >= 1:
            axial = self._correlator(data, lambda table: first_mass(table["axial"], 2), -1)
            self._fit("m_pcac", spectrum.pcac_masses(pseudoscalar, axial), self._ranges.pion)

    def other_channels(self) -> None:
        if "correlators" in self._kinds and (data := self._source(self._kinds["correlators"])).has("vector"):
            vector = self._correlator(data.only_with("vector"), lambda table: first_mass(table["vector"], 2))
            self._noisy_channel("vector", "m_vector", vector, 3.0)
        if "momenta" in self._kinds:
            data = self._source(self._kinds["momenta"])
            for k in range(1, self._kinds["momenta"].settings["momenta"] + 1):
                moving = self._correlator(data, lambda table, k=k: table["moving_pseudoscalar"][:, k - 1])  # type: ignore[misc]
                self._noisy_channel(f"pseudoscalar_p{k}", f"energy_p{k}", moving, 3.0)

    def singlet(self) -> None:
        """The η, and for unequal masses the pions of the first two. They need the quarks of the sea."""
        counts = np.array(self._ensemble.theory.counts)
        if not len(counts) or not {"correlators", "loops"} <= self._kinds.keys():
            return
        data = self._source(self._kinds["correlators"], self._kinds["loops"])

        def neutral(table: Table, flavours: np.ndarray, signs: np.ndarray) -> np.ndarray:
            """The correlator of Σ ± ψ̄γ5ψ over so many flavours of each mass: connected, less loop times loop."""
            shape = (len(table["step"]), len(counts), -1)
            connected = np.einsum("naat->nat", table["pseudoscalar"].reshape(*shape[:2], *shape[1:]))
            loops = np.einsum("a,nat->nt", flavours * signs, table["pseudoscalar_loops"].reshape(shape))
            return (
                np.einsum("a,nat->nt", flavours, connected) - autocorrelation(loops) / self._ensemble.width
            ) / flavours.sum()

        eta = self._correlator(data, lambda table: neutral(table, counts, np.ones(len(counts))))
        self._noisy_channel("eta", "m_eta", eta, 3.0, self._ranges.eta)
        if len(counts) > 1:
            pair, signs = 1 * (np.arange(len(counts)) < 2), (-1.0) ** np.arange(len(counts))
            charged = self._correlator(
                self._source(self._kinds["correlators"]), lambda table: table["pseudoscalar"][:, 0, 1]
            )
            self._channel("charged_pion", "m_pi_charged", charged, self._ranges.pion)
            self._noisy_channel(
                "neutral_pion", "m_pi_neutral", self._correlator(data, lambda t: neutral(t, pair, signs)), 3.0
            )

    def gauge_singlet(self) -> None:
        """The η from the flux. Without flavours the flux has no correlation, and no mass."""
        if "plaquette_correlator" in self._kinds:
            data = self._source(self._kinds["plaquette_correlator"])
            flux = self._correlator(data, lambda table: -table["plaquette_correlator"])
            if self._ensemble.theory.flavours:
                self._noisy_channel("flux", "m_eta_gauge", flux, 0.5, self._ranges.eta)
            else:
                self.results["flux"] = [self._report(f"flux_{t}", mean) for t, mean in enumerate(flux)]
