"""Results as text for people."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowgc_mpi.analysis.ensemble import Analysis

_OBSERVABLES = {
    "phase": "⟨cos θQ⟩",
    "free_energy": "free energy f(θ) − f(0)",
    "plaquette": "plaquette",
    "charge": "charge ⟨Q⟩",
    "imaginary_charge": "Im ⟨Q⟩",
    "charge_squared": "⟨Q²⟩",
    "susceptibility": "susceptibility χ",
    "local_susceptibility": "susceptibility, from windows",
    "fourth_cumulant": "⟨Q⁴⟩ − 3⟨Q²⟩²",
    "tunneling_rate": "tunnelling rate T(Q)",
    "sign": "⟨sign⟩",
    "m_ps": "a·m_PS",
    "m_pi_charged": "a·m_π, charged",
    "m_pi_neutral": "a·m_π, neutral",
    "m_kaon": "a·m_K",
    "m_pcac": "a·m_PCAC",
    "m_eta": "a·m_η",
    "m_eta_gauge": "a·m_η, from the flux",
    "m_eta_pole": "a·m_η, from the flux's pole",
    "m_vector": "a·m_PS, from the vector current",
    "condensate": "condensate of a flavour",
    "index_squared": "⟨overlap index²⟩",
    "index_differs": "share with index ≠ Q",
    "polyakov_loop": "Polyakov loop",
}
_LONGEST_LIST = 8
_CLEAR = 3  # standard deviations


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def values(results: dict[str, Any]) -> str:
    return table([[name, str(value)] for name, value in results.items()])


def _show(result: dict[str, Any]) -> str:
    from flowgc_mpi.analysis.means import with_uncertainty

    return with_uncertainty(result)


def _marked(result: dict[str, Any]) -> str:
    return _show(result) + (" !" if result["error"] and result["doubted"] else "")


def _fit_note(fit: dict[str, Any]) -> str:
    if fit["reason"]:
        return fit["reason"]
    note = f"{len(fit['momenta'])} momenta" if "momenta" in fit else f"t = {fit['times'][0]}…{fit['times'][-1]}"
    if fit["dof"]:
        note += f", χ²/dof = {fit['chi_squared']:.1f}/{fit['dof']}"
        note += "" if fit["correlated"] else " uncorrelated"
    return note + "".join(f"; without t = {time}: {why}" for time, why in list(fit["left_out"].items())[:2])


def _row(label: str, result: dict[str, Any], note: str = "") -> list[str]:
    tau = _show({"value": result["tau_int"], "error": result["tau_int_error"]}) if result["tau_int"] else "-"
    notes = [note, f"imaginary part {_show(result['imag'])}" if "imag" in result else ""]
    return [label, _marked(result), tau, "; ".join(filter(None, notes))]


def _own_rows(label: str, result: Any) -> list[list[str]]:
    if isinstance(result, dict):
        return [_row(label, result)]
    rows = [row for index, entry in enumerate(result) for row in _own_rows(f"{label}[{index}]", entry)]
    return (
        rows if len(rows) <= _LONGEST_LIST else [*rows[: _LONGEST_LIST - 1], [label, "…", "", "the rest is in --json"]]
    )


def _estimates(section: dict[str, Any]) -> str:
    labels = _OBSERVABLES | {key: f"a·E_π at p = {key[8:]}·2π/L" for key in section if key.startswith("energy_p")}
    fits = section.get("fits", {})
    rows = [
        _row(label, section[key], _fit_note(fits[key]) if key in fits else "")
        for key, label in labels.items()
        if key in section
    ]
    rows += [
        _row(f"Wilson loop {key}", loop)
        for key, loop in section.get("wilson_loops", {}).items()
        if key in ("2x2", "4x4")
    ]
    rows += _own_rows(f"at m0 = {section.get('eigenvalues_m0')}, |eigenvalue|", section.get("eigenvalues", []))
    rows += [row for name, result in section["observables"].items() for row in _own_rows(name, result)]
    return table([["", "value(error)", "τ_int", ""], *rows])


def _in_sector(result: dict[str, Any]) -> str:
    """A part that is odd in Q is shown where it stands clear of zero."""
    text = _marked(result) + (f" + i·{_marked(result['imag'])}" if "imag" in result else "")
    odd = result.get("odd", {})
    parts = (odd, odd.get("imag", {}))
    if any(part.get("value") and abs(part["value"]) > _CLEAR * (part["error"] or 0) for part in parts):
        text += f" + sign(Q)·[{_in_sector(odd)}]"
    return text


def _sectors(summary: dict[str, Any]) -> str:
    columns = {
        q: {key: sector[key] for key in ("probability", "plaquette", "condensate") if key in sector}
        | sector["observables"]
        for q, sector in summary["sectors"].items()
    }
    rows = [
        [q, str(summary["sectors"][q]["steps"]), *map(_in_sector, sector.values())] for q, sector in columns.items()
    ]
    return table([["|Q|", "steps", *next(iter(columns.values()))], *rows])


def _chance(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _tests(summary: dict[str, Any]) -> str:
    rows = [
        [name, _show(test["acceptance"]), _show(test["variance"]), _chance(test["predicted_acceptance"])]
        for name, test in summary["levels"].items()
        if test["acceptance"]["value"] is not None
    ]
    return table([["test", "acceptance", "σ²", "erfc √(σ²/8)"], *rows])


def _cost(summary: dict[str, Any]) -> str:
    if summary["core_seconds_per_step"] is None:
        return ""
    text = f"  core-seconds: {summary['core_seconds_per_step']:.3g} a step"
    if summary["slowest"]:
        field = {
            "value": summary["core_seconds_per_independent_field"],
            "error": summary["core_seconds_per_independent_field_error"],
        }
        text += f", {summary['core_seconds_per_independent_charge']:.3g} an independent charge"
        text += f", {_show(field)} an independent field (by {summary['slowest']})"
    return text


def _valence(section: dict[str, Any]) -> str:
    twist = f", μ = {section['mu']:g}" if "mu" in section else ""
    return f"m0 = {section['m0']}, {section['boundary']}, {section['fermions']}{twist}"


def analysis(result: Analysis, sectors: bool = False) -> str:
    from flowgc_mpi.analysis.means import estimates_in

    ensemble, summary = result.ensemble, copy.deepcopy(result.summary)
    for path, estimate in estimates_in(summary):
        estimate["doubted"] = path in summary["doubts"]
    counts = f"{summary['steps']} steps"
    if len(ensemble.replicas) > 1:
        counts += f" in {len(ensemble.replicas)} replicas"
    if summary["measurements"]:
        counts += f", {summary['measurements']} measurements"
    if ensemble.theory.has_sign:
        counts += ", reweighted by the sign"
    if "effective_sample_size" in summary:
        counts += f", reweighted from ln q with an effective sample size of {summary['effective_sample_size']:.0f}"
    if len(ensemble.theory.masses) > 1 and "m_ps" in summary:
        counts += f"\n  m_PS, m_PCAC and the condensate are those of the quarks with m0 = {summary['m0']:g}."
    if summary.get("errors_from") == "translations":
        counts += (
            "\n  The windows' results have their errors from translations, which cannot show a lack of thermalisation."
        )
    parts = [f"{ensemble.label}: {counts}\n{_estimates(summary)}"]
    parts += [f"  valence quarks with {_valence(section)}:\n{_estimates(section)}" for section in summary["valence"]]
    if "theta" in summary:
        parts.append(f"  at θ = {summary['theta']['theta']:g}:\n{_estimates(summary['theta'])}")
    if sectors:
        parts.append(_sectors(summary))
    if summary["levels"]:
        parts.append(_tests(summary))
    settings = "  settings: " + ", ".join(f"{name} = {value:g}" for name, value in summary["settings"].items())
    warnings = [f"warning: {warning}" for warning in summary["warnings"]]
    if any(" !" in part for part in parts):
        warnings.insert(0, "  ! marks an error that cannot be trusted. --json says why, in its doubts.")
    last = filter(None, [settings if summary["settings"] else "", _cost(summary), *warnings])
    return "\n\n".join([*parts, "\n".join(last)]).rstrip()


def _compared(label: str, row: dict[str, Any], last: str) -> list[str]:
    each = zip(row["values"], row["errors"], strict=True)
    return [label, *(_show({"value": value, "error": error}) for value, error in each), last]


def comparison(result: dict[str, Any]) -> str:
    verdicts = {True: "", False: "   differs", None: "   not judged: an error is in doubt"}
    named = {_OBSERVABLES.get(key, key): row for key, row in result["observables"].items()}
    named |= {f"P(Q = {q})": row for q, row in result["charge_distribution"].items()}
    rows = [_compared(name, row, f"{row['deviation']:+.1f} σ{verdicts[row['agree']]}") for name, row in named.items()]
    cost = result["core_seconds_per_independent_field"]
    ratio = f"B/A = {_show(cost['ratio'])}" + ("" if cost["trusted"] else ", in doubt")
    rows.append(_compared("core-seconds an independent field", cost, ratio))
    verdict = {
        True: "A and B agree within their errors.",
        False: f"A and B disagree, in {', '.join(result['differing'])}. One is not exact, or not in equilibrium.",
        None: "Whether A and B agree cannot be told: see their warnings, and make them longer.",
    }[result["agree"]]
    first, second = result["labels"]
    return "\n".join([f"A is {first}", f"B is {second}", table([["", "A", "B", "B − A"], *rows]), verdict])


def era(record: dict[str, Any]) -> str:
    return (
        f"{'periodic' if record['periodic'] else 'fixed'}  loss {record['loss']:.3f}  "
        f"ESS {record['effective_sample_size']:.2f}  acceptance {record['acceptance']:.2f}"
    )


def plan(results: dict[str, Any]) -> str:
    ranks, best = results["ranks"], results["recommended"]
    twist = f", μ = {results['mu']:.4f}" if "mu" in results else ""
    critical = f", and m_c is about {results['critical_mass']:.4f}" if results["critical_mass"] else ""
    lines = [f"m0 = {results['m0']:.4f}{twist}, a·m_PS = {results['m_ps']:.3f}{critical}."]
    if results["estimated"]:
        lines.append(f"{results['estimated']} is an estimate for two flavours: {results['roughness']}.")
    if results["blocks"]:
        rows = [
            [
                str(row["block"]),
                f"{row['variance']:.2g}",
                f"{row['acceptance']:.3f}",
                f"{row['memory_gb']:.1f} GB",
                str(row["most_ranks"]),
            ]
            for row in results["blocks"]
        ]
        lines += ["", table([["L_b", "σ²", "global acceptance", "memory on one rank", "most ranks"], *rows]), ""]
        lines.append(f"Recommended for flowgc: --block {results['recommended_block']} --domain {results['domain']}.")
    if results["square"]:
        lines.append(f"The determinant will be by squares, with a side of about {results['square']}.")
    if results["choices"]:
        rows = [
            [one["flags"], f"{one['acceptance']:.2f}", f"{one['gain']:.2g}", f"{one['memory_gb']:.1f} GB"]
            for one in results["choices"]
        ]
        where = f"{ranks} ranks" if ranks > 1 else "1 rank"
        header = [f"one chain on {where}", "acceptance", "expected gain", "memory a rank"]
        lines += [
            "",
            table([header, *rows]),
            "",
            "The gain is in the time for an independent charge, against the sweep on one rank.",
        ]
    if best is None:
        return "\n".join([*lines, "Nothing fits the memory of nodes like this one. Take more ranks, on more nodes."])
    lines.append(f"Recommended: {best['flags']}, with an expected gain of {best['gain']:.2g}.")
    if ranks > 1 and "replicas" not in best and results["sweep_fits"]:
        lines.append(f"If many shorter chains will do, a sweep with --replicas {ranks} gains {ranks}.")
    return "\n".join(lines)
