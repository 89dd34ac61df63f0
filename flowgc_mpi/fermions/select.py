"""The kind of fermion that a user typed, or that a file recorded. Nothing here is collective."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.checks import require_sound
from flowgc_mpi.fermions.staggered import STAGGERED
from flowgc_mpi.fermions.twisted import twisted
from flowgc_mpi.fermions.wilson import WILSON
from flowgc_mpi.plugins import load_name

_FIXED = {"wilson": WILSON, "staggered": STAGGERED}
NAMES = (*_FIXED, "twisted")


def name_or_own(given: Any) -> str | Fermions:
    """One of our names, or the user's own fermions, loaded and checked."""
    if isinstance(given, str) and given.strip().lower() in NAMES:
        return given.strip().lower()
    if isinstance(given, str) and ":" in given:
        text, given = given, load_name(given, "fermions")
        if not isinstance(given, Fermions):
            raise InputError(f"{text} must be a flowgc_mpi.Fermions, not {type(given).__name__}")
    if not isinstance(given, Fermions):
        raise InputError(f"fermions must be {', '.join(NAMES)} or FILE.py:NAME, not {given!r:.200}")
    if given.name.lower() in NAMES and is_own(given):
        raise InputError(f"your own fermions need a name of their own, and {given.name} is taken")
    require_sound(given)
    return given


def fermions_named(given: Any, mu: Any = None) -> Fermions:
    """The fermions that the options `fermions` and `mu` name."""
    kind = name_or_own(given)
    if kind != "twisted":
        if mu is not None:
            raise InputError("mu is the mass of twisted quarks; give it with --fermions twisted")
        return kind if isinstance(kind, Fermions) else _FIXED[kind]
    if mu is None:
        raise InputError("twisted quarks need their twisted mass: give --mu")
    if isinstance(mu, bool) or not isinstance(mu, Real) or not math.isfinite(mu):
        raise InputError(f"mu must be a plain, finite number, not {mu!r}. There is no derivative by it.")
    return twisted(float(mu))


def has_wilson_mass(fermions: Fermions) -> bool:
    """Whether they are Wilson's, with or without a twist."""
    return replace(fermions, name=WILSON.name, twist=None) == WILSON


def refuse_kappa(fermions: Fermions, kappa: Any) -> None:
    if kappa is not None and not has_wilson_mass(fermions):
        raise InputError(f"kappa is Wilson's hopping parameter; give the mass of {fermions.name} quarks as --m0")


def record_of(fermions: Fermions) -> dict[str, Any]:
    """What a file says of them, as JSON values. A user's own are written out, so reading never needs their code."""
    if fermions in _FIXED.values():
        return {} if fermions == WILSON else {"fermions": fermions.name}
    if fermions.twist is not None and fermions == twisted(fermions.twist):
        return {"fermions": fermions.name, "mu": fermions.twist}
    return {"fermions": json.loads(fermions.text)}


def recorded(values: Mapping[str, Any]) -> Fermions:
    """The inverse of `record_of`. Values that say nothing mean Wilson's."""
    kind = values.get("fermions", "wilson")
    if isinstance(kind, dict):
        return Fermions.from_json(kind)
    if kind not in NAMES:
        raise InputError(f"the fermions {kind!r} are unknown to this release. Upgrade flowgc_mpi.")
    return fermions_named(kind, values.get("mu"))


def is_own(fermions: Fermions) -> bool:
    """Whether they are a user's own."""
    return isinstance(record_of(fermions).get("fermions"), dict)


def label(fermions: Fermions) -> str:
    """A word for the name of a folder or an estimate, which differs if the fermions do."""
    if is_own(fermions):
        return fermions.identity().replace(":", "_")
    return fermions.name + ("" if fermions.twist is None else f"_mu{fermions.twist!r}")


def describe(fermions: Fermions) -> str:
    return fermions.name + ("" if fermions.twist is None else f", μ = {fermions.twist:g}")
