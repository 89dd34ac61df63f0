"""Results as text for people."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowgc_mpi.analysis.ensemble import Ensemble

_OBSERVABLES = {
    "plaquette": "plaquette",
    "charge": "charge ⟨Q⟩",
    "charge_squared": "⟨Q²⟩",
    "susceptibility": "susceptibility ⟨Q²⟩/V",
    "tunneling_rate": "tunnelling rate T(Q)",
    "sign": "sign of det D",
    "m_ps": "a·m_PS",
    "m_pcac": "a·m_PCAC",
    "condensate": "condensate tr D⁻¹/V",
}


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def values(found: dict[str, Any]) -> str:
    return table([[name, str(value)] for name, value in found.items()])


def ensemble(found: Ensemble) -> str:
    from flowgc_mpi.analysis.estimates import with_uncertainty as show

    summary = found.summary
    named = {label: summary[key] for key, label in _OBSERVABLES.items() if key in summary}
    named |= {
        f"Wilson loop {key}": loop for key, loop in summary.get("wilson_loops", {}).items() if key in ("2x2", "4x4")
    }
    observables = [
        [
            label,
            show(value),
            show({"value": value["tau_int"], "error": value["tau_int_error"]}) if value["tau_int"] else "-",
        ]
        for label, value in named.items()
    ]
    tests = [
        [name, show(test["acceptance"]), show(test["variance"]), f"{test['predicted_acceptance']:.3f}"]
        for name, test in summary["levels"].items()
        if test["predicted_acceptance"] is not None
    ]
    independent = summary["core_seconds_per_independent_charge"]
    counts = f"{summary['steps']} steps" + (f" in {len(found.replicas)} replicas" if len(found.replicas) > 1 else "")
    counts += f", {summary['measurements']} measurements" if summary["measurements"] else ""
    cost = f"  core-seconds: {summary['core_seconds_per_step']:.3g} a step"
    return "\n".join(
        [
            f"{found.label}: {counts}",
            table([["", "value(error)", "τ_int"], *observables]),
            "",
            table([["test", "acceptance", "σ²", "erfc √(σ²/8)"], *tests]),
            "",
            "  settings: " + ", ".join(f"{name} = {value:g}" for name, value in summary["settings"].items()),
            cost + (f", {independent:.3g} an independent charge" if independent else ""),
            *(f"warning: {warning}" for warning in summary["warnings"]),
        ]
    )


def era(found: dict[str, Any]) -> str:
    return (
        f"{'periodic' if found['periodic'] else 'fixed'}  loss {found['loss']:.3f}  "
        f"ESS {found['effective_sample_size']:.2f}  acceptance {found['acceptance']:.2f}"
    )


def plan(found: dict[str, Any]) -> str:
    rows = [
        [
            str(row["block"]),
            f"{row['variance']:.2g}",
            f"{row['acceptance']:.3f}",
            f"{row['memory_gb']:.1f} GB",
            str(row["most_ranks"]),
        ]
        for row in found["blocks"]
    ]
    return "\n".join(
        [
            table([["L_b", "σ²", "global acceptance", "memory on one rank", "most ranks"], *rows]),
            "",
            f"Recommended for flowgc: --block {found['recommended_block']} --domain {found['domain']}.",
            f"--algorithm sweep needs {found['sweep_memory_gb']:.1f} GB on one tile. It has no global rejection,",
            "and gives the most independent charges for a core-hour: pick it when replicas can fill your cores.",
            "Pick flowgc to spread one chain over many ranks or GPUs.",
        ]
    )
