"""The parameters of a run."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.simulation import options as o
from flowgc_mpi.simulation.options import option

ALGORITHMS = ("flowgc", "sweep", "hmc", "gc2")
DEVICES = o.choice("auto", "cpu", "cuda")
SIZE, BETA, MASS, DOMAIN = o.pair(2, "128 or 128x64"), o.real(0), o.real(-2), o.integer(3, 64)

# What defines the chain of each algorithm, besides _COMMON. The rest may change when a run resumes.
_COMMON = ("size", "beta", "m0", "algorithm", "seed", "thermalize", "tune", "start", "windings")
_FLOWS, _HMC = ("domain", "flow", "n1", "n2", "coefficients"), ("trajectory_length", "md_steps", "hmc_acceptance")
_OWN = {
    "flowgc": (*_FLOWS, "block", "n3", "hmc_every"),
    "sweep": (*_FLOWS, "tiles", "hmc_every"),
    "hmc": _HMC,
    "gc2": (*_HMC, "coefficients"),
}


def _flow(value: Any) -> Any:
    return value if hasattr(value, "propose") else o.text(value)


def mass_from(m0: Any, kappa: Any) -> float | None:
    """m0, which may be given as κ = 1/(2·m0 + 4)."""
    if m0 is not None and kappa is not None:
        raise InputError("give m0 or kappa, not both")
    if kappa is not None:
        m0 = 1 / (2 * o.converted("kappa", o.real(0), kappa)) - 2
    return None if m0 is None else o.converted("m0", MASS, m0)


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """All that `run` takes, checked on construction. docs/running.md describes each. `kappa` is turned into `m0`."""

    size: Pair = option(SIZE, None, "L[xL1]", "the extents, time first")
    beta: float = option(BETA, None, "B", "the gauge coupling")
    m0: float = option(MASS, None, "M", "the bare mass")
    kappa: float | None = option(o.real(0), None, "K", "the hopping parameter, in place of m0")
    algorithm: str = option(o.choice(*ALGORITHMS), "flowgc", "NAME", "flowgc, sweep, hmc or gc2")
    thermalize: int = option(o.integer(0), 100, "N", "steps that tune the algorithm and are not recorded")
    steps: int = option(o.integer(0), 1000, "N", "the total of production steps")
    seed: int | None = option(o.integer(0, 2**63 - 1), None, "N", "of the random numbers; drawn and recorded if absent")
    out: str = option(o.text, None, "FOLDER", "the run's folder; by default one in runs/, named after the physics")
    save_every: int = option(o.integer(0), 100, "N", "steps between saved fields; 0 saves none")
    measure_every: int = option(o.integer(0), 0, "N", "steps between fermionic measurements; 0 makes none")
    sources: int = option(o.integer(1, 4096), 4, "N", "wall sources in each measurement")
    start: str = option(o.text, "quenched", "FIELD", "quenched, hot, cold, or a file")
    index: int | None = option(o.integer(0), None, "N", "which field of a starting file that holds several")
    time_axis: int | None = option(o.integer(0, 1), None, "0|1", "which direction of a starting file is time")

    domain: int = option(DOMAIN, 8, "l", "the side of a flow's domain")
    block: int = option(o.integer(3, 2**20), 16, "L_b", "the side of a determinant block")
    flow: Any = option(_flow, "tree", "FLOW", "tree, coupling, a model file, or FILE.py:NAME")
    n1: int | None = option(
        o.integer(1, 10**5), None, "N", "gauge tests for each determinant test; by default the flow's"
    )
    n2: int | None = option(
        o.integer(1, 10**4), None, "N", "block tests for each level-3 test (4), or tests of a domain in a sweep (2)"
    )
    n3: int = option(o.integer(1, 10**4), 2, "N", "level-3 tests for each global test")
    coefficients: tuple[float, ...] | None = option(
        o.several(o.real(), (6,), "six finite numbers"),
        None,
        "C11,C21,C22,C31,C32,C33",
        "the levels' starting coefficients",
    )
    tune: bool = option(
        o.switch, True, "true|false", "whether thermalisation tunes the coefficients and the integrator"
    )
    tiles: Pair = option(o.pair(1, "2x1"), (1, 1), "N0xN1", "the tiles of a sweep")
    margin: int = option(o.integer(1), 16, "D", "the frozen width between tiles")
    hmc_every: int = option(o.integer(0), 0, "N", "add an HMC trajectory to every Nth step of flowgc or sweep")
    trajectory_length: float = option(o.real(0), 1.0, "T", "of HMC")
    md_steps: int | None = option(o.integer(1, 10**5), None, "N", "integrator steps in a trajectory; tuned if absent")
    hmc_acceptance: float = option(o.real(0, 1), 0.96, "P", "the acceptance for which md_steps is tuned")
    windings: int = option(o.integer(0, 10**5), 0, "N", "winding steps to add to each step")
    winding_size: int | None = option(
        o.integer(1), None, "N", "the side of a winding; by default half the shorter extent"
    )

    max_time: float | None = option(o.duration, None, "TIME", "stop with a checkpoint after 90 (seconds), 30m, 12h, …")
    checkpoint_every: float = option(o.duration, 60.0, "TIME", "the time between checkpoints")
    device: str = option(DEVICES, "auto", "NAME", "auto, cpu or cuda")
    threads: int = option(o.integer(1), 1, "N", "threads a rank, at most its share of the cores")
    cuda_aware_mpi: bool = option(o.switch, False, "true|false", "hand device memory to MPI")

    def __post_init__(self) -> None:
        o.convert_fields(self)
        self._set(m0=mass_from(self.m0, self.kappa), kappa=None)
        if missing := [name for name in ("size", "beta", "m0") if getattr(self, name) is None]:
            raise InputError(f"the run needs a value for {', '.join(missing)}, as a flag or in a run file")
        if self.out is None:
            self._set(out=f"runs/{self.algorithm}_{self.size[0]}x{self.size[1]}_beta{self.beta:g}_m{self.m0:g}")
        self._check_geometry()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _require_multiples(self, units: Pair, least: Pair, reason: str, hint: str = "") -> None:
        if all(n % unit == 0 and n >= low for n, unit, low in zip(self.size, units, least, strict=True)):
            return
        nearest = (max(round(n / u), -(-low // u)) * u for n, u, low in zip(self.size, units, least, strict=True))
        raise InputError(
            f"size {self.size[0]}x{self.size[1]} does not fit: {reason}. "
            f"Size {'x'.join(map(str, nearest))} would work{hint}."
        )

    def _check_geometry(self) -> None:
        side, block = self.domain, self.block
        if self.algorithm == "flowgc":
            if block % side:
                raise InputError(f"block = {block} must be a multiple of domain = {side}, such as {side} or {2 * side}")
            fitting = (b for b in (32, 16, 8, 4) if all(n % (2 * b) == 0 for n in self.size))
            other = next(fitting, 0)
            hint = (
                f", and so would --block {other} --domain {side if other % side == 0 else min(other, 8)}"
                if other
                else ""
            )
            self._require_multiples(
                (2 * block,) * 2, (0, 0), f"extents must be multiples of 2·block = {2 * block}", hint
            )
        elif self.algorithm == "sweep":
            tiled = self.tiles != (1, 1)
            if tiled and self.margin % side:
                raise InputError(f"margin = {self.margin} must be a multiple of domain = {side}")
            first, second = (2 * side if count == 1 else count * (self.margin + side) for count in self.tiles)
            reason = f"a tile must be whole domains of {side}, and " + (
                "wider than the margin" if tiled else "at least two"
            )
            self._require_multiples((self.tiles[0] * side, self.tiles[1] * side), (first, second), reason)
        self._require_multiples((2, 2), (4, 4), "extents must be even, and at least 4")
        if self.tiles != (1, 1) and self.algorithm != "sweep":
            raise InputError(f"tiles belong to the algorithm sweep, not to {self.algorithm}")
        if self.hmc_every and self.algorithm in ("hmc", "gc2"):
            raise InputError(f"hmc_every belongs to the algorithms flowgc and sweep, not to {self.algorithm}")
        if self.winding_side > min(self.size) - 2:
            raise InputError(f"winding_size must be at most {min(self.size) - 2} on this lattice")

    @property
    def winding_side(self) -> int:
        return self.winding_size or min(self.size) // 2

    @property
    def uses_flow(self) -> bool:
        return self.algorithm in ("flowgc", "sweep")

    def chain(self, flow: str | None) -> dict[str, Any]:
        """The parameters that define the chain, as JSON values. `flow` is the identity of the flow."""
        names = [*_COMMON, *_OWN[self.algorithm], *(_HMC if self.hmc_every else ())]
        names += ["margin"] * (self.tiles != (1, 1)) + [
            n for n in ("index", "time_axis") if getattr(self, n) is not None
        ]
        values = {name: getattr(self, name) for name in names} | {"start": Path(self.start).name}
        values |= {"flow": flow} if self.uses_flow else {}
        values |= {"winding_size": self.winding_side} if self.windings else {}
        return json.loads(json.dumps(values))
