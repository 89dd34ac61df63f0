"""Validated options. One declaration gives the run file's key, the command's flag, its help and its check."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import Field, field, fields
from enum import Enum, auto
from functools import partial
from typing import Any, TypeVar

from flowgc_mpi.errors import InputError
from flowgc_mpi.lattice.geometry import Pair
from flowgc_mpi.paths import expanded

# A converter takes a value or its text. It raises ValueError with what it wanted instead.
Converter = Callable[[Any], Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# What other codes call our parameters.
_OTHER_NAMES = {
    "size": "l t n lx ly lt ls l0 l1 nx ny nt ns lattice lattice_size volume extent extents dims shape",
    "m0": "m mass masses mq quark_mass bare_mass",
    "beta": "b coupling",
    "kappa": "k hopping",
    "flavours": "nf n_f flavors flavor",
    "steps": "nsteps n_steps ntraj trajectories iterations sweeps nconf",
    "thermalize": "therm ntherm n_therm warmup warm_up burn_in burnin",
    "out": "o output outdir dir folder path",
    "replicas": "chains streams",
    "trajectory_length": "tau",
    "fermions": "action discretisation discretization quarks",
    "mu": "twist twisted_mass",
}


class Recorded(Enum):
    """The cases in which an option defines the chain, so that a resume refuses another value of it."""

    IF_CHANGED = auto()  # from its default. Runs from before the option then keep their definition.
    ALWAYS = auto()
    BY_ALGORITHM = auto()  # if the algorithm lists it in its `options`
    NEVER = auto()


def option(
    convert: Converter,
    default: Any,
    metavar: str,
    text: str,
    recorded: Recorded | Callable[[Any], object] = Recorded.IF_CHANGED,
) -> Any:
    """The declaration of an option. `recorded` may be a function of the run's `Parameters` that says whether it is."""
    return field(default=default, metadata={"convert": convert, "metavar": metavar, "help": text, "recorded": recorded})


basic_option = partial(option, recorded=Recorded.ALWAYS)
method_option = partial(option, recorded=Recorded.BY_ALGORITHM)
job_option = partial(option, recorded=Recorded.NEVER)


def converted(name: str, convert: Converter, value: Any) -> Any:
    try:
        return convert(value)
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {value!r:.200}") from None


def options_of(declared: Any) -> list[Field[Any]]:
    """The fields of a dataclass that a user may set."""
    return [item for item in fields(declared) if "convert" in item.metadata]


def convert_fields(options: Any) -> None:
    """Check each field of a frozen dataclass of options, and bring it into its normal form."""
    for item in options_of(options):
        value = getattr(options, item.name)
        if value is not None or item.default is not None:
            object.__setattr__(options, item.name, converted(item.name, item.metadata["convert"], value))


def changed(options: object, declared: type) -> list[str]:
    """The names of those options of the class `declared` that differ from their defaults."""
    return [item.name for item in options_of(declared) if getattr(options, item.name) != item.default]


def _describe(target: Any, options: list[Field[Any]]) -> None:
    lines = "\n        ".join(f"{item.name}: {item.metadata['help']}" for item in options)
    target.__doc__ = (target.__doc__ or "").replace("**options", lines)


def documented(declared: Function) -> Function:
    """A decorator for a dataclass of options, whose docstring gets their help in the place of **options."""
    _describe(declared, options_of(declared))
    return declared


def keywords_of(declared: type) -> Callable[[Function], Function]:
    """A decorator for a function whose **options are those of a dataclass. `help` then shows each with its type."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        added = [item for item in options_of(declared) if item.name not in signature.parameters]
        kind = inspect.Parameter.KEYWORD_ONLY
        named += [inspect.Parameter(item.name, kind, default=item.default, annotation=item.type) for item in added]
        vars(function)["__signature__"] = signature.replace(parameters=named)
        _describe(function, added)
        return function

    return decorate


def plain(value: Any) -> str:
    """A value as the ranks can compare it: a flow by its identity, and a function by its name."""
    if isinstance(value, list | tuple):
        return str([plain(item) for item in value])
    if hasattr(value, "identity"):
        return value.identity()
    return getattr(value, "__qualname__", type(value).__name__) if callable(value) else str(value)


def comparable(options: Any) -> dict[str, str]:
    """The fields that must be the same on all ranks. Each may have its own threads and its own clock."""
    free = ("threads", "max_time", "checkpoint_every")
    return {item.name: plain(getattr(options, item.name)) for item in options_of(options) if item.name not in free}


def suggestion(word: str, known: Iterable[str]) -> str:
    """The known key or flag that is probably meant."""
    bare = word.lstrip("-").lower().replace("-", "_")
    names = list(known)
    meant = next((name for name, others in _OTHER_NAMES.items() if bare in others.split()), None)
    matching = [name for name in names if name.lstrip("-").replace("-", "_") == meant]
    return (matching or difflib.get_close_matches(word.lower(), names, 1, 0.0))[0]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_text(value: object) -> str:
    """A value as it is typed after its flag."""
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def real(above: float = -math.inf, below: float = math.inf) -> Converter:
    wanted = "a finite number" + (f" above {above:g}" if above > -math.inf else "")
    wanted += f" and below {below:g}" if below < math.inf else ""

    def convert(value: Any) -> float:
        try:
            number = float(value.replace("−", "-") if isinstance(value, str) else value)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(wanted) from None
        if isinstance(value, bool) or not above < number < below:
            raise ValueError(wanted)
        return number + 0.0  # -0.0 is 0.0

    return convert


def integer(least: int, most: int = 2**62) -> Converter:
    def convert(value: Any) -> int:
        try:
            exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.strip().isdecimal())
            number = int(value) if exact else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if number > most:
            raise ValueError(f"at most {most}")
        if isinstance(value, bool) or not number >= least or number != int(number):
            raise ValueError(f"a whole number of at least {least}")
        return int(number)

    return convert


def several(each: Converter, counts: Iterable[int], wanted: str) -> Converter:
    def convert(value: Any) -> tuple[Any, ...]:
        parts = re.split(r"\s*[xX×,]\s*|\s+", value.strip()) if isinstance(value, str) else value
        try:
            values = tuple(map(each, parts if isinstance(parts, list | tuple) else [parts]))
        except ValueError:
            raise ValueError(wanted) from None
        if len(values) not in counts:
            raise ValueError(wanted)
        return values

    return convert


def one_or_more(each: Converter, wanted: str) -> Converter:
    """One value stays as it is, and several make a tuple."""
    convert = several(each, range(1, 65), wanted)

    def unpack(value: Any) -> Any:
        values = convert(value.tolist() if hasattr(value, "tolist") else value)
        return values[0] if len(values) == 1 else values

    return unpack


def pair(least: int, example: str) -> Converter:
    """Two whole numbers. One stands for both."""
    convert = several(integer(least, 2**22), (1, 2), f"one or two whole numbers of at least {least}, such as {example}")

    def both(value: Any) -> Pair:
        values = convert(value)
        return values[0], values[-1]

    return both


def choice(*names: str) -> Converter:
    def convert(value: Any) -> str:
        if not isinstance(value, str) or value.strip().lower() not in names:
            raise ValueError(f"one of {', '.join(names)}")
        return value.strip().lower()

    return convert


def switch(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("true or false")
    return str(value).lower() == "true"


def text(value: Any) -> str:
    """A name or a path, in which ~ and $VARIABLE are filled in."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or re.search("[\0-\x1f]", str(value)):
        raise ValueError("a name that is not empty and has no control characters")
    return expanded(value)


def duration(value: Any) -> float:
    """Seconds, from 90, 90s, 30m, 12h, 2d, or SLURM's [D-]HH:MM:SS."""
    units = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    given = str(value).strip()
    try:
        if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", given):
            value = sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        elif suffixed := re.fullmatch(r"([\d.]+) ?(s|m|min|h|d)", given):
            value = float(suffixed[1]) * units[suffixed[2]]
        return real(0)(value)
    except ValueError:
        raise ValueError("a positive time, such as 90 (seconds), 30m, 12h or 1:30:00") from None
