"""Choose the algorithm, the domain and the block where they are not given, and refuse what cannot run.

A refusal's advice is never a guess: each change that it names has been tried on the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.parameters.method import PAPER_BLOCK, PAPER_DOMAIN
from flowgc_mpi.parameters.methods import METHODS, hmc_can_simulate
from flowgc_mpi.parameters.options import flag

Values = dict[str, Any]
Objection = tuple[str, list[Values]]  # the reason, and changes that may help

_UNASKED = ("flowgc", "sweep")
_SHIPPED_DOMAINS = (8, 4)


def _nearest(extent: int, unit: int, least: int) -> int:
    return max(round(extent / unit), -(-least // unit)) * unit


def _objection(values: Values) -> Objection | None:
    """To complete values."""
    p = SimpleNamespace(**values)
    method = METHODS[values["algorithm"]]
    for name, default in (("tiles", (1, 1)), ("hmc_every", 0)):
        if values[name] != default and name not in method.options:
            owners = [other.name for other in METHODS.values() if name in other.options]
            reason = f"{name} belongs to {' and '.join(owners)}, not to {p.algorithm}"
            return reason, [*({"algorithm": owner} for owner in owners), {name: default}]
    if objection := method.objection(p):
        return objection
    if p.hmc_every and not hmc_can_simulate(p.theory):
        return "hmc_every needs two equal flavours of Wilson quarks, or none; without it any work", [{"hmc_every": 0}]
    rules = [method.size_rule(p), *([METHODS["hmc"].size_rule(p)] if p.hmc_every else [])]
    for units, least, reason in rules:
        fitting = tuple(map(_nearest, p.size, units, least))
        if fitting != p.size:
            even = tuple(
                _nearest(n, unit * (1 + unit % 2), max(low, 4))
                for n, unit, low in zip(p.size, units, least, strict=True)
            )
            return f"size {p.size[0]}x{p.size[1]} does not fit: {reason}", [{"size": fitting}, {"size": even}]
    if p.windings and (p.winding_size or min(p.size) // 2) > min(p.size) - 2:
        return f"winding_size must be at most {min(p.size) - 2} on this lattice", [{"winding_size": min(p.size) - 2}]
    return None


def _completions(given: Values) -> Iterator[Values]:
    """The values with those filled in that were not given, the best first."""
    domain = given["domain"] or getattr(given["flow"], "domain", None)
    for name in [given["algorithm"]] if given["algorithm"] else _UNASKED:
        method = METHODS[name]
        if name == "sweep" and given["block"] and not given["algorithm"]:
            return  # a block asks for flowgc
        layouts = [*method.layouts(SimpleNamespace(**given)), {"domain": PAPER_DOMAIN, "block": PAPER_BLOCK}]
        if given["flow"] == "coupling" and not domain:
            layouts = [layout | {"domain": side} for side in _SHIPPED_DOMAINS for layout in layouts]
        for layout in layouts:
            yield given | {
                "algorithm": name,
                "domain": domain or layout["domain"],
                "block": given["block"] or layout["block"],
            }


def _complete(given: Values) -> Values | None:
    possible = [values for values in _completions(given) if _objection(values) is None]
    for values in possible:
        usual = values["block"] == PAPER_BLOCK and values["domain"] == (given["domain"] or PAPER_DOMAIN)
        if (
            given["algorithm"]
            or given["block"]
            or usual
            or METHODS[values["algorithm"]].suits(SimpleNamespace(**values))
        ):
            return values
    return possible[0] if possible else None


def as_flags(changes: Values) -> str:
    texts = ("x".join(map(str, value)) if isinstance(value, tuple) else value for value in changes.values())
    return " ".join(f"{flag(name)} {text}" for name, text in zip(changes, texts, strict=True))


def _remedy(given: Values, changes: Values, depth: int = 5) -> Values | None:
    """The changes, with those that must follow them, if they lead to parameters that run."""
    if _complete(given | changes):
        return changes
    objection = _objection(next(_completions(given | changes)))
    further = (_remedy(given, changes | more, depth - 1) for more in objection[1]) if objection and depth else ()
    return next(filter(None, further), None)


def _refusal(given: Values) -> InputError:
    objection = _objection(next(_completions(given)))
    assert objection is not None
    reason, ideas = objection
    remedies = [next(filter(None, (_remedy(given, idea) for idea in ideas)), None)]
    if free := _complete(given | {"domain": None, "block": None}):
        names = [] if free["algorithm"] == (given["algorithm"] or _UNASKED[0]) else ["algorithm"]
        names += [name for name in ("block", "domain") if name in METHODS[free["algorithm"]].options]
        remedies.append({name: free[name] for name in names})
    elif _complete(given | {"algorithm": "sweep"}):
        remedies.append({"algorithm": "sweep"})
    advice = dict.fromkeys(as_flags(changes) for changes in remedies if changes and _complete(given | changes))
    return InputError(f"{reason}." + (f" This would work: {', or '.join(advice)}." if advice else ""))


def choose_layout(given: Values) -> tuple[Values, str]:
    """The algorithm, the domain and the block, and a note on those that are not the usual ones."""
    values = _complete(given)
    if values is None:
        raise _refusal(given)
    usual = {"algorithm": _UNASKED[0], "domain": PAPER_DOMAIN, "block": PAPER_BLOCK}
    used = ("algorithm", *METHODS[values["algorithm"]].options)
    chosen = {name: values[name] for name in usual if name in used and not given[name]}
    note = ""
    if any(value != usual[name] for name, value in chosen.items()):
        note = f"chosen to suit this size and β: {as_flags(chosen)}"
        if chosen.get("algorithm") == "sweep":
            note += ", since flowgc has no good blocks here"
    return {name: values[name] for name in usual}, note
