"""The time for an independent charge, and for an independent field: 2·τ_int times that of a step."""

from __future__ import annotations

from pathlib import Path
from statistics import median
from typing import Any

from tabulation import table, with_uncertainty

import flowgc_mpi
from benchmarks.replay import gain_by_busiest, spread, traced
from benchmarks.unit import chains_of, in_lu
from benchmarks.worker import PHYSICS

RUNS = Path("runs/benchmark")
CASES: dict[str, dict[str, Any]] = {
    "`sweep`, domain 16 with gaps, n2 = 3": {"algorithm": "sweep", "domain": 16, "n2": 3, "steps": 500},
    "`sweep`": {"algorithm": "sweep", "steps": 1000},
    "`flowgc`": {"steps": 1500, "thermalize": 100},
    "`flowgc` with a hit": {"instantons": 1, "steps": 1000, "thermalize": 100},
    "`hmc` with a hit": {"algorithm": "hmc", "instantons": 1, "hmc_acceptance": 0.9, "steps": 200},
    "`hmc`": {"algorithm": "hmc", "hmc_acceptance": 0.9, "steps": 20},
}
LARGE = {"size": 512, "algorithm": "sweep", "thermalize": 2, "tune": False}
TILED = LARGE | {"tiles": (4, 4), "margin": 16}


def summary_of(values: dict[str, Any]) -> dict[str, Any]:
    """The runs are kept, so the same command goes on where it was stopped."""
    name = "_".join(f"{key}{value}" for key, value in values.items() if key != "steps").replace(" ", "")
    parameters = flowgc_mpi.Parameters(**PHYSICS | {"thermalize": 20} | values, seed=1, save_every=0, out=RUNS / name)
    if flowgc_mpi.run(parameters).status != "complete":
        raise SystemExit("Stopped. The same command continues.")
    return flowgc_mpi.analyze(parameters.out)


def _scaled(time: dict[str, Any], factor: float) -> str:
    return with_uncertainty({"value": factor * time["value"], "error": factor * time["error"]})


def cost(device: str) -> None:
    """An independent charge and an independent field by each algorithm at 128² (20 minutes)."""
    summaries = {label: summary_of(values) for label, values in CASES.items()}
    tuned = {
        label: {key: value for key, value in s["settings"].items() if key == "md_steps"}
        for label, s in summaries.items()
    }
    steps = in_lu(
        {label: chains_of(device, **CASES[label] | tuned[label] | {"thermalize": 0}).advance for label in CASES}, 3
    )
    rows = []
    for label, summary in summaries.items():
        times, row = summary["autocorrelation_times"], [label, summary["steps"], f"{steps[label]:.3g}"]
        if any("frozen" in warning for warning in summary["warnings"]):
            rows.append([*row, "frozen", "", "", ""])
            continue
        charge, slowest = times["charge"], times[summary["slowest"]]
        caveat = "roughly " if "short run" in summary["doubts"].get("plaquette", ()) else ""
        row += [_scaled(charge, 1), f"{caveat}{_scaled(slowest, 1)}, {summary['slowest']}"]
        rows.append([*row, _scaled(charge, 2 * steps[label]), caveat + _scaled(slowest, 2 * steps[label])])
        for warning in summary["warnings"]:
            print(f"warning for {label}: {warning}")
        if "instanton" in summary["levels"]:
            print(f"{label}: {with_uncertainty(summary['levels']['instanton']['acceptance'])} of the hits are accepted")
    print(
        table(["Algorithm", "Steps", "LU a step", "τ_int(Q)", "The slowest τ_int", "LU a charge", "LU a field"], rows)
    )


def tiles(device: str) -> None:
    """An independent charge at 512²: the tiled sweep on 16 ranks, against one tile on one (45 minutes)."""
    tiled = summary_of(TILED | {"steps": 400})
    rounds = traced(5, 1, 16, TILED | {"thermalize": 0}, lone={"tiles": 1})
    speed_up = [one.alone / one.critical for one in rounds]
    print(f"by the critical path, a sweep of 16 tiles is {spread(speed_up)} times as fast as one of a single tile")
    print(f"by the busiest rank, {gain_by_busiest(rounds):.1f} times")
    # No chain has a shorter τ_int than ½, so taking that for one tile can only understate the gain.
    tau, lowest = tiled["autocorrelation_times"]["charge"], 0.5
    print(f"τ_int(Q) of the tiled sweep is {_scaled(tau, 1)}, at an acceptance of {tiled['acceptance']['level4']:.2f}")
    gain = median(speed_up) * lowest / tau["value"]
    with_error = with_uncertainty({"value": gain, "error": gain * tau["error"] / tau["value"]})
    print(f"the gain for an independent charge is at least {with_error}", *tiled["warnings"], sep="\n")
