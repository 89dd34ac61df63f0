"""An analysis as text for people."""

from __future__ import annotations

import math
from itertools import groupby, islice

from flowgc_mpi.analysis.comparison import Comparison, Difference
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.analysis.estimates import PLAIN, Estimate, Key, Origin
from flowgc_mpi.analysis.estimators.channels import channel_names
from flowgc_mpi.analysis.estimators.condensate import CONDENSATE
from flowgc_mpi.analysis.estimators.cost import Cost, cost_of
from flowgc_mpi.analysis.estimators.equations import verdict_of
from flowgc_mpi.analysis.estimators.pion import M_PS
from flowgc_mpi.analysis.estimators.steps import ACCEPTANCE, LOG_DET, VARIANCE, predicted_acceptance
from flowgc_mpi.analysis.estimators.theta import ELECTRIC_FIELD, FREE_ENERGY, PHASE
from flowgc_mpi.analysis.estimators.weights import effective_count
from flowgc_mpi.analysis.fits import TOO_HOT, Fit
from flowgc_mpi.analysis.means import Uncertain
from flowgc_mpi.analysis.section import Analysis, Section
from flowgc_mpi.errors import WHAT_TO_DO
from flowgc_mpi.observables.channels import PREFIX
from flowgc_mpi.views.table import table

_LONGEST_LIST = 8
_MOST_NAMED = 3  # rows behind a kind of doubt
_IN_A_SCAN = (PHASE, FREE_ENERGY, ELECTRIC_FIELD, CONDENSATE)
_CLEAR = 3  # standard deviations


def _marked(analysis: Analysis, key: Key) -> str:
    estimate = analysis.estimates[key]
    return f"{estimate}{' !' if estimate.mean.error and analysis.doubts_about(key) else ''}"


def _part(analysis: Analysis, key: Key, part: str) -> Estimate | None:
    return analysis.estimates.get(key._replace(parts=(*key.parts, part)))


def _fit_note(fit: Fit) -> str:
    if fit.reason:
        return fit.reason
    note = f"{len(fit.momenta)} momenta" if fit.momenta else f"t = {fit.times[0]}…{fit.times[-1]}"
    if fit.dof:
        note += f", χ²/dof = {fit.chi_squared:.1f}/{fit.dof}" + ("" if fit.correlated else " uncorrelated")
    return note + "".join(f"; without t = {time}: {why}" for time, why in list(fit.left_out.items())[:2])


def _indexed(name: str, key: Key) -> str:
    return name + "".join(f"[{index}]" if isinstance(index, int) else f" {index}" for index in key.indices)


def _row(analysis: Analysis, estimate: Estimate) -> list[str]:
    key, tau = estimate.key, estimate.mean.tau_int
    label = _indexed(key.quantity.label, key)
    imaginary, plain = _part(analysis, key, "imag"), _part(analysis, key, *PLAIN)
    how = "by orbits" if key.quantity.origin == Origin.ORBITS else "controlled"
    notes = [
        estimate.fit and _fit_note(estimate.fit),
        f"imaginary part {imaginary.mean.uncertain}" if imaginary else "",
        f"{how}; plain {_marked(analysis, plain.key)}" if plain else "",
    ]
    return [label, _marked(analysis, key), str(tau) if tau.value else "-", "; ".join(filter(None, notes))]


def _estimates(section: Section) -> str:
    unfitted = {one for one in section if one.fit and one.fit.reason == TOO_HOT}
    labelled = (one for one in section if one.quantity.label and not one.key.parts and one not in unfitted)
    shown = sorted(labelled, key=lambda one: one.quantity.row)
    rows = [["", "value(error)", "τ_int", ""]]
    for quantity, elements in groupby(shown, lambda one: one.quantity):
        own = [_row(section.analysis, one) for one in islice(elements, _LONGEST_LIST + 1)]
        rest = [quantity.label, "…", "", "the rest is in --json"]
        rows += own if len(own) <= _LONGEST_LIST else [*own[: _LONGEST_LIST - 1], rest]
    if any(one.quantity == M_PS for one in unfitted):
        rows.append(["masses", "left out", "-", TOO_HOT])
    for name in channel_names(section):
        if reason := section.analysis.facts.get((section.scope, f"{PREFIX}{name}.unresolved")):
            rows.append([f"{name}: the next level", "unknown", "-", str(reason)])
    return table(rows)


def _in_sector(analysis: Analysis, key: Key) -> str:
    """A part that is odd in Q is shown where it stands clear of zero."""
    imaginary, odd = (_part(analysis, key, part) for part in ("imag", "odd"))
    text = _marked(analysis, key) + (f" + i·{_marked(analysis, imaginary.key)}" if imaginary else "")
    if analysis.estimates[key].mean.fluctuation is None:  # too few fields for an error
        return f"{text} !"
    parts = [part.mean for part in (odd, odd and _part(analysis, odd.key, "imag")) if part]
    if odd and any(abs(part.value) > _CLEAR * (part.error or 0) for part in parts):
        text += f" + sign(Q)·[{_in_sector(analysis, odd.key)}]"
    return text


def _sectors(analysis: Analysis) -> str:
    rows = []
    for section in (section for section in analysis.sections if section.scope.sector is not None):
        keys = [one.key for one in section if one.quantity != LOG_DET and not one.key.parts]
        steps = analysis.facts[section.scope, "steps"]
        rows.append([str(section.scope.sector), str(steps), *(_in_sector(analysis, key) for key in keys)])
    return table(
        [["|Q|", "steps", *(_indexed((key.quantity.path or [key.quantity.name])[-1], key) for key in keys)], *rows]
    )


def _scan(analysis: Analysis) -> str:
    sections = [section for section in analysis.sections if section.scope.scan is not None]
    if not sections:
        return ""
    shown = [one.quantity for quantity in _IN_A_SCAN if (one := sections[0].get(quantity))]
    rows = [
        [
            f"{(one.scope.theta or 0) / math.pi:.4g}",
            *(_marked(analysis, Key(quantity, one.scope)) for quantity in shown),
        ]
        for one in sections
    ]
    return table([["θ/π", *(quantity.label for quantity in shown)], *rows])


def _equations(analysis: Analysis) -> str:
    verdict = verdict_of(analysis.ensemble)
    if verdict.passed is None:
        return f"  equations of motion: not judged, since {verdict.reason}" if verdict.fields else ""
    return (
        f"  equations of motion: they hold on {verdict.fields} fields, with p = {verdict.p_value:.2g}"
        if verdict.passed
        else ""
    )


def _tests(analysis: Analysis) -> str:
    tests = [one for one in analysis if one.quantity == ACCEPTANCE]
    rows = [["test", "acceptance", "σ²", "erfc √(σ²/8)"]]
    for test in (test for test in tests if math.isfinite(test.mean.value)):
        chance = predicted_acceptance(variance := analysis.mean(VARIANCE, *test.key.indices))
        cells = (*test.key.indices, test.mean.uncertain, variance.uncertain, "-" if chance is None else f"{chance:.3f}")
        rows.append(list(map(str, cells)))
    return table(rows) if tests else ""


def _cost(cost: Cost) -> str:
    if cost.step is None:
        return ""
    text = f"  core-seconds: {cost.step:.3g} a step"
    if cost.slowest:
        text += f", {cost.charge:.3g} an independent charge, {cost.field} an independent field (by {cost.slowest})"
    return text


def _run_heading(sea: Section) -> str:
    ensemble = sea.ensemble
    text = f"{ensemble.label}: {ensemble.data().rows} steps"
    if len(ensemble.replicas) > 1:
        text += f" in {len(ensemble.replicas)} replicas"
    if ensemble.measurements:
        text += f", {ensemble.measurements} measurements"
    if ensemble.theory.has_sign:
        text += ", reweighted by the sign"
    if ensemble.definition.is_sampled:
        count = effective_count(ensemble.data(signed=False).weights)
        text += f", reweighted from ln q with an effective sample size of {count:.0f}"
    if len(ensemble.theory.masses) > 1 and sea.get(M_PS):
        m0 = sea.quarks.masses[sea.flavours.up]
        text += f"\n  m_PS, m_PCAC and the condensate are those of the quarks with m0 = {m0:g}."
    if any(one.from_translations for one in sea):
        text += (
            "\n  The windows' results have their errors from translations, which cannot show a lack of thermalisation."
        )
    return text


def _heading(section: Section) -> str:
    if quarks := section.scope.valence:
        twist = "" if quarks.fermions.twist is None else f", μ = {quarks.fermions.twist:g}"
        m0, name = (section.analysis.facts[section.scope, fact] for fact in ("m0", "fermions"))
        return f"  valence quarks with m0 = {m0}, {quarks.boundary}, {name}{twist}:"
    if (theta := section.scope.theta) is None:
        return _run_heading(section)
    return f"  at θ = {theta:g} radians, which is {theta / math.pi:.4g}·π:"


def _partly_measured(section: Section) -> str:
    counts = ", ".join(f"{name} on {rows}" for name, rows in section.partly_measured.items())
    return f"\n  Measured on fewer fields: {counts}." if counts and section.scope.theta is None else ""


def _legend(analysis: Analysis) -> str:
    shown = (one.key for one in analysis if one.quantity.label and one.mean.error and one.key.scope.sector is None)
    shown = (key for key in shown if key.scope.scan is None or (key.quantity in _IN_A_SCAN and not key.parts))
    rows: dict[DoubtKind, set[str]] = {}
    for key in shown:
        for kind in analysis.doubts_about(key):
            rows.setdefault(kind, set()).add(_indexed(key.quantity.label, key))
    causes = ""
    for kind, labels in rows.items():
        which = f" ({'; '.join(sorted(labels))})" if len(labels) <= _MOST_NAMED else ""
        causes += f"\n    {kind}: {kind.value}{which}"
    return f"  ! marks an error that cannot be trusted. --json says why, in its doubts.{causes}"


def _summary(analysis: Analysis, sectors: bool) -> str:
    parts = [
        f"{_heading(one)}{_partly_measured(one)}\n{_estimates(one)}"
        for one in analysis.sections
        if one.scope.sector is None and one.scope.scan is None
    ]
    parts += filter(None, [_scan(analysis), _sectors(analysis) if sectors else "", _tests(analysis)])
    settings = ", ".join(f"{name} = {value:g}" for name, value in analysis.ensemble.replicas[0].settings.items())
    warnings = [f"warning: {warning}" for warning in analysis.warnings]
    if any(")(" in part for part in parts):
        warnings.insert(
            0, "  A second error is systematic: it covers excited states, but not the spacing or the volume."
        )
    if any(" !" in part for part in parts):
        warnings.insert(0, _legend(analysis))
    last = filter(
        None,
        [settings and f"  settings: {settings}", _cost(cost_of(analysis.ensemble)), _equations(analysis), *warnings],
    )
    return "\n\n".join([*parts, "\n".join(last)]).rstrip()


def analyses_text(analyses: list[Analysis], sectors: bool = False) -> str:
    text = "\n\n".join(_summary(analysis, sectors) for analysis in analyses)
    return f"{text}\n{WHAT_TO_DO}" if " !" in text or any(analysis.warnings for analysis in analyses) else text


def _compared(label: str, row: Difference) -> list[str]:
    verdict = {True: "", False: "   differs", None: "   not judged: an error is in doubt"}[row.agree]
    return [label, *map(str, map(Uncertain, row.values, row.errors)), f"{row.deviation:+.1f} σ{verdict}"]


def comparison_text(compared: Comparison) -> str:
    rows = [["", "A", "B", "B − A"]]
    for estimate, row in compared.observables.items():
        is_plain = not estimate.key.indices and estimate.quantity.origin != Origin.USER
        rows.append(_compared(estimate.quantity.label if is_plain and estimate.quantity.label else estimate.name, row))
    rows += [_compared(f"P(Q = {charge})", row) for charge, row in compared.charges.items()]
    ratio = f"B/A = {compared.cost_ratio}" + ("" if compared.has_sound_charges else ", in doubt")
    rows.append(["core-seconds an independent field", *map(str, compared.costs), ratio])
    verdict = {
        True: "A and B agree within their errors.",
        False: f"A and B disagree, in {', '.join(compared.differing)}. One is not exact, or not in equilibrium.",
        None: "Whether A and B agree cannot be told: see their warnings, and make them longer.",
    }[compared.agree]
    first, second = (analysis.ensemble.label for analysis in compared.pair)
    return "\n".join([f"A is {first}", f"B is {second}", table(rows), verdict])
