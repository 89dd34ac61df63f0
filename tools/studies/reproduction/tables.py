"""Our values beside the published ones, as Markdown."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from tabulation import table
from tabulation import with_uncertainty as show

from studies.reproduction.results import Results, fit
from studies.reproduction.runs import LEVELS, MASSES, NEAR_CRITICAL, SHIFTS, TABLE_I, THESIS

NAMES = {
    "plaquette": "Plaquette",
    "charge_squared": "⟨Q²⟩",
    "m_ps": "a·m_PS",
    "m_pcac": "a·m_PCAC",
    "condensate": "Condensate",
}
COUPLINGS = [f"β = {beta:g}: {who}" for beta in MASSES for who in ("paper", "ours")]


def _apart(first: dict[str, Any], second: dict[str, Any]) -> str:
    if not first["error"] or not second["error"]:
        return "unknown"
    return f"{(first['value'] - second['value']) / math.hypot(first['error'], second['error']):+.1f} σ"


def _tau(summary: dict[str, Any]) -> str:
    return show({"value": summary["charge"]["tau_int"], "error": summary["charge"]["tau_int_error"]})


def table_one(results: Results) -> str:
    rows = []
    for beta, published in TABLE_I.items():
        for key, (value, error) in published.items():
            paper, ours = {"value": value, "error": error}, results[f"flowgc_{beta:g}"][key]
            rows.append([f"{beta:g}", NAMES[key], show(paper), show(ours), _apart(ours, paper)])
    return table(["β", "Observable", "Paper", "Ours", "Difference"], rows)


def levels(results: Results) -> str:
    rows = []
    tests = [(f"Level {name[-1]}", "flowgc", name, LEVELS[name]) for name in ("level2", "level3", "level4")]
    tests += [
        (f"`gc2`, length {length}", run, "level4", LEVELS["gc2"]) for run, length in (("gc2", 1), ("short_gc2", 0.15))
    ]
    for name, run, test, published in tests:
        for key, label, values in zip(("acceptance", "variance"), ("acceptance", "σ²"), published, strict=True):
            ours = (show(results[f"{run}_{beta:g}"]["levels"][test][key]) for beta in MASSES)
            rows.append([f"{name}: {label}", *(cell for pair in zip(values, ours, strict=True) for cell in pair)])
    return table(["Test", *COUPLINGS], rows)


def partial_renewal(results: Results) -> str:
    """β = 8.45 with a flow that leaves many domains as they were. σ² of level 4 is scaled to the paper's volume."""
    names, rows = ("level2", "level3", "level4"), []
    for label, run in (("ours, tree flow", "flowgc_8.45"), ("ours, poor flow", "partial")):
        summary = results[run]
        scales = (1, 1, (results.campaign.size / summary["parameters"]["size"][0]) ** 2)
        variances = (summary["levels"][name]["variance"] for name in names)
        cells = [
            show({"value": s * v["value"], "error": s * (v["error"] or 0)})
            for s, v in zip(scales, variances, strict=True)
        ]
        rows.append([label, f"{summary['acceptance']['level2']:.3f}", *cells])
    paper = ["paper", LEVELS["level2"][0][2], *(LEVELS[name][1][2] for name in names)]
    return table(["β = 8.45", "Acceptance, level 2", "σ², level 2", "σ², level 3", "σ², level 4"], [paper, *rows])


def coefficients(results: Results) -> str:
    """The paper's δβ in terms of the coefficients; docs/reproduction.md gives the matching."""

    def shifts(beta: float) -> list[float]:
        c11, c21, c22, c31, c32, c33 = results[f"flowgc_{beta:g}"]["settings"].values()
        return [-c33, 1 - c32 / 2, beta - c31, (c32 - c22) / 2, c31 - c21, c21 - c11]

    ours = [shifts(beta) for beta in MASSES]
    rows = [
        [
            f"δβ_{level}^({term})",
            *(f"{x:.4f}" for value, column in zip(values, ours, strict=True) for x in (value, column[row])),
        ]
        for row, ((level, term), values) in enumerate(SHIFTS.items())
    ]
    return table(["Coefficient", *COUPLINGS], rows)


def tunnelling(results: Results) -> str:
    rows = []
    for beta in results.campaign.scan_betas:
        flow, hmc = (results[f"scan_{name}_{beta:g}"] for name in ("flowgc", "hmc"))
        rate, limit = flow["tunneling_rate"]["value"], 3 / (hmc["steps"] - 1)  # 95 % confidence, when none is seen
        frozen = hmc["tunneling_rate"]["value"] == 0
        ratio = f"> {rate / limit:.0f}" if frozen else f"{rate / hmc['tunneling_rate']['value']:.3g}"
        of_hmc = f"< {limit:.2g}" if frozen else show(hmc["tunneling_rate"])
        rows.append(
            [
                f"{beta:g}",
                flow["parameters"]["m0"],
                show(flow["tunneling_rate"]),
                of_hmc,
                ratio,
                f"{hmc['acceptance']['level4']:.2f}",
            ]
        )
    return table(["β", "m0", "T(Q) of flowGC", "T(Q) of HMC", "Ratio", "HMC's acceptance"], rows)


def variance_fit(results: Results) -> str:
    points = [p for p in results.points if p.separate]
    choices = {"L > 2·L_b": points, "with L = 2·L_b too": results.points}
    choices |= {"L > 2·L_b, d·m_PS < 4": [p for p in points if p.distance < 4]}
    fits = {label: fit(chosen) for label, chosen in choices.items() if len({p.distance for p in chosen}) > 2}
    rows = [[label, len(f.points), show(f.a), show(f.b), f"{f.chi_squared:.1f}"] for label, f in fits.items()]
    return table(["Runs", "Count", "A", "B", "χ²/dof"], [["paper", 35, "0.0030(1)", "2.406(6)", 21], *rows])


def near_critical(results: Results) -> str:
    rows = []
    for algorithm in ("flowgc", "sweep", "hmc"):
        summary, data = results[f"critical_{algorithm}"], results.ensembles[f"critical_{algorithm}"].data()
        positive = data.table["sign"] > 0
        means = data.mean(~positive), data.reweighted(positive).mean(data.table["charge"] ** 2)
        cells = [
            summary["steps"],
            show(summary["charge_squared"]),
            _apart(
                summary["charge_squared"], dict(zip(("value", "error"), NEAR_CRITICAL["charge_squared"], strict=True))
            ),
        ]
        rows.append([f"`{algorithm}`", *cells, _tau(summary), *(mean.uncertain for mean in means)])
    return table(
        ["Algorithm", "Steps", "⟨Q²⟩", "From 0.992(1)", "τ_int(Q)", "Share with det D < 0", "⟨Q²⟩ where det D > 0"],
        rows,
    )


def other_groups(results: Results) -> str:
    ensembles = {f"64×12, β = {beta:g}, κ = 0.25": (f"thesis_{beta:g}", values) for beta, values in THESIS.items()}
    rows = []
    for label, (run, published) in (ensembles | {"16², β = 2, κ = 0.276": ("condensate", NEAR_CRITICAL)}).items():
        for key, (value, error) in published.items():
            theirs, ours = {"value": value, "error": error}, results[run][key]
            rows.append([label, NAMES[key], show(theirs), show(ours), _apart(ours, theirs)])
    return table(["Ensemble", "Observable", "Published", "Ours", "Difference"], rows)


def sweeps(results: Results) -> str:
    rows = []
    for name in [f"{kind}_{beta:g}" for beta in MASSES for kind in ("flowgc", "sweep", "tiled")] + ["large", "fine"]:
        summary = results[name]
        p, acceptance = summary["parameters"], summary["acceptance"]
        label = f"`{p['algorithm']}`" + {"tiled": ", two tiles", "fine": ", l = 16"}.get(name.split("_")[0], "")
        rows.append(
            [
                f"{p['beta']:g}",
                p["size"][0],
                label,
                summary["steps"],
                show(summary["plaquette"]),
                show(summary["charge_squared"]),
                _tau(summary),
                f"{acceptance['level3']:.2f}",
                f"{acceptance['level4']:.3f}",
            ]
        )
    header = ["β", "L", "Algorithm", "Steps", "Plaquette", "⟨Q²⟩", "τ_int(Q)", "Level 3", "Global"]
    return table(header, rows) + f"\nOn the fine lattice a·m_PS = {show(results['fine']['m_ps'])}.\n"


def all_tables(results: Results) -> str:
    parts = (
        table_one,
        levels,
        partial_renewal,
        coefficients,
        tunnelling,
        variance_fit,
        near_critical,
        other_groups,
        sweeps,
    )
    hours = sum(np.sum(replica.steps["seconds"]) for e in results.ensembles.values() for replica in e.replicas) / 3600
    sections = [f"## {part.__name__.replace('_', ' ')}\n\n{part(results)}" for part in parts]
    return "\n".join(sections) + f"\nThe production steps took {hours:.1f} core-hours.\n"
