"""Choose the algorithm, the domain and the block where they are not given, and refuse what cannot run.

A refusal's advice is never a guess: each change that it names has been tried on the parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair, as_pair
from flowgc_mpi.parameters.methods import (
    METHODS,
    PAPER_BLOCK,
    Changes,
    Layout,
    Objection,
    Sides,
    hmc_can_simulate,
)
from flowgc_mpi.parameters.options import as_text, flag
from flowgc_mpi.parameters.sweep_domains import PAPER_DOMAIN

_SHIPPED_DOMAINS = (8, 4)


def _nearest(size: Pair, units: Sequence[int], least: Sequence[int]) -> Pair:
    first, second = (max(round(size[mu] / units[mu]), -(-least[mu] // units[mu])) * units[mu] for mu in (0, 1))
    return first, second


def _objection(p: Layout) -> Objection | None:
    """The first reason why a complete layout cannot run."""
    method = METHODS[p.algorithm]
    for undone in (Changes(tiles=(1, 1)), Changes(hmc_every=0), Changes(gaps=True)):
        (name,) = undone
        if p._replace(**undone) != p and name not in method.options:
            owners = [other.name for other in METHODS.values() if name in other.options]
            reason = f"{name} belongs to {' and '.join(owners)}, not to {p.algorithm}"
            return reason, [*(Changes(algorithm=owner) for owner in owners), undone]
    if method.uses_flow and p.flow != "tree" and (isinstance(p.domain, tuple) or not p.gaps):
        return "only the tree flow takes a domain that is not square, or one without gaps", []
    if method.uses_flow and p.gaps and min(as_pair(p.domain)) < 3:
        return "with gaps, a domain must be at least 3 wide", [{"domain": 3}]
    if objection := method.objection(p):
        return objection
    if p.hmc_every and not hmc_can_simulate(p.theory):
        return "hmc_every needs two equal flavours of Wilson quarks, or none; without it any work", [{"hmc_every": 0}]
    rules = [method.size_rule(p), *([METHODS["hmc"].size_rule(p)] if p.hmc_every else [])]
    for units, least, reason in rules:
        if (fitting := _nearest(p.size, units, least)) != p.size:
            even = _nearest(p.size, [unit * (1 + unit % 2) for unit in units], [max(low, 4) for low in least])
            return f"size {p.size[0]}x{p.size[1]} does not fit: {reason}", [{"size": fitting}, {"size": even}]
    if p.windings and min(p.size) < 3:
        return "windings need extents of at least 3", [{"windings": 0}]
    if p.windings and (p.winding_size or min(p.size) // 2) > min(p.size) - 2:
        return f"winding_size must be at most {min(p.size) - 2} on this lattice", [{"winding_size": min(p.size) - 2}]
    return None


def _algorithms(given: Layout) -> list[str]:
    """The algorithms to try, the best first. A block asks for flowgc, and no gaps for a sweep."""
    if given.algorithm or given.block:
        return [given.algorithm or "flowgc"]
    if given.gaps is False:
        return ["sweep"]
    return ["flowgc", "sweep"] if given.prefers_flowgc else ["sweep", "flowgc"]


def _completions(given: Layout) -> Iterator[Layout]:
    """The layout with all filled in that was not given, in each possible way, the best first."""
    domain = given.domain or getattr(given.flow, "domain", 0)
    for name in _algorithms(given):
        choices = [*METHODS[name].layouts(given._replace(domain=domain)), Sides()]
        if given.flow == "coupling" and not domain:
            choices = [choice._replace(domain=side) for side in _SHIPPED_DOMAINS for choice in choices]
        for side, block, gaps in choices:
            # Without a flow there are no domains, so their gaps are ignored as their size is.
            gaps = given.gaps if given.gaps is not None and METHODS[name].uses_flow else gaps
            yield given._replace(algorithm=name, domain=domain or side, block=given.block or block, gaps=gaps)


def _complete(given: Layout) -> Layout | None:
    possible = [layout for layout in _completions(given) if _objection(layout) is None]
    for layout in possible:
        usual = (layout.domain, layout.block) == (given.domain or PAPER_DOMAIN, PAPER_BLOCK)
        if given.algorithm or given.block or usual or METHODS[layout.algorithm].suits(layout):
            return layout
    return possible[0] if possible else None


def as_flags(changes: Mapping[str, object]) -> str:
    return " ".join(f"{flag(name)} {as_text(value)}" for name, value in changes.items())


def _remedy(given: Layout, changes: Changes, depth: int = 5) -> Changes | None:
    """The changes, with those that must follow them, if they lead to parameters that run."""
    if _complete(changed := given._replace(**changes)):
        return changes
    objection = _objection(next(_completions(changed)))
    further = (_remedy(given, changes | more, depth - 1) for more in objection[1]) if objection and depth else ()
    return next(filter(None, further), None)


def _refusal(given: Layout) -> InputError:
    objection = _objection(next(_completions(given)))
    assert objection is not None
    reason, ideas = objection
    remedies = [next(filter(None, (_remedy(given, idea) for idea in ideas)), None)]
    if free := _complete(given._replace(domain=0, block=0, prefers_flowgc=_algorithms(given)[0] == "flowgc")):
        names = [] if free.algorithm == _algorithms(given)[0] else ["algorithm"]
        names += [name for name in ("block", "domain") if name in METHODS[free.algorithm].options]
        remedies.append(cast(Changes, {name: getattr(free, name) for name in names}))
    else:
        remedies += [{"algorithm": "sweep"}, {"flow": "tree"}]
    advice = dict.fromkeys(as_flags(one) for one in remedies if one and _complete(given._replace(**one)))
    return InputError(f"{reason}." + (f" This would work: {', or '.join(advice)}." if advice else ""))


def choose_layout(given: Layout) -> tuple[Layout, str]:
    """The layout with its algorithm, domain and block, and a note on those that are not the paper's."""
    layout = _complete(given)
    if layout is None:
        raise _refusal(given)
    usual = {"algorithm": "flowgc", **Sides()._asdict()}
    used = ("algorithm", *METHODS[layout.algorithm].options)
    chosen = {name: getattr(layout, name) for name in usual if name in used and getattr(given, name) is None}
    if chosen.items() <= usual.items():
        return layout, ""
    return layout, f"chosen to suit this size and β: {as_flags(chosen)}"
