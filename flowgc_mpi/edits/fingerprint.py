"""A name for the code of a user's function: its source, and the functions and numbers that it refers to.

Whatever can change while it runs, such as a list or an array, is left out, and so are libraries and data files.
`replay.py` finds edits to those by their effect.
"""

from __future__ import annotations

import dis
import hashlib
import importlib.util
import inspect
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from flowgc_mpi.plugins import without_bytecode

_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:16]


def _source(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return _source(function.func)
    try:
        return inspect.getsource(function if inspect.isroutine(function) else type(function)).strip()
    except (OSError, TypeError):  # typed at a prompt
        code = getattr(function, "__code__", None)
        return repr((code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])) if code else ""


def _is_users(file: str | None) -> bool:
    if file is None or file.startswith("<frozen"):
        return False
    path = Path(file)
    return not ({"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, _LIBRARIES)))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (one for one in dis.get_instructions(code) if one.opname != "EXTENDED_ARG")
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _instructions(inner)


def _imported(function: FunctionType, instructions: list[dis.Instruction]) -> list[ModuleType]:
    """The user's modules that it imports in its body. Libraries are not loaded."""
    modules = []
    for level, wanted, one in zip(instructions, instructions[1:], instructions[2:], strict=False):
        if one.opname == "IMPORT_NAME":
            with suppress(Exception), without_bytecode():  # the function fails too, if it gets there
                if level.argval or _is_users_package(one.argval.partition(".")[0]):
                    modules.append(__import__(one.argval, function.__globals__, None, wanted.argval, level.argval))
    return modules


def _is_users_package(name: str) -> bool:
    found = importlib.util.find_spec(name)
    return found is not None and found.has_location and _is_users(found.origin)


def _read_from(value: Any, attributes: list[str]) -> Iterator[Any]:
    """The value itself, or those attributes if it is a user's module."""
    if inspect.ismodule(value) and _is_users(vars(value).get("__file__")):
        for name in attributes:
            yield from _read_from(vars(value).get(name), [other for other in attributes if other != name])
    else:
        yield value


def _referred_to(function: FunctionType) -> Iterator[Any]:
    """The values of its defaults, of the outer variables that it reads and never sets, and of what it imports."""
    instructions = list(_instructions(function.__code__))

    def names(*operations: str) -> set[str]:
        return {one.argval for one in instructions if one.opname in operations}

    outer = {name: function.__globals__[name] for name in names("LOAD_GLOBAL") if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not set yet
            outer[name] = cell.cell_contents
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    read = [outer[name] for name in sorted(outer.keys() - names("STORE_GLOBAL", "STORE_DEREF"))]
    for value in (*read, *_imported(function, instructions)):
        yield from _read_from(value, sorted(names("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")))


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if isinstance(value, Number):
        yield str(value)
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, seen)
    elif callable(value) and id(value) not in seen:
        seen[id(value)] = value
        if isinstance(value, partial):
            inner = (value.func, *value.args, *(value.keywords[name] for name in sorted(value.keywords)))
        elif inspect.ismethod(value):
            inner = (value.__func__,)
        elif inspect.isclass(value):
            inner = tuple(filter(inspect.isfunction, vars(value).values()))
        elif inspect.isfunction(value) and _is_users(value.__code__.co_filename):
            yield _source(value)
            inner = tuple(_referred_to(value))
        else:  # what a decorator has made, or an object that can be called
            inner = (getattr(value, "__wrapped__", None), type(value))
        yield from _parts(inner, seen)


class Fingerprint(NamedTuple):
    code: str
    earlier: tuple[str, ...]  # the coarser ones under which release 0.2 may have stored the function's values

    def matches(self, stored: str) -> bool:
        return stored in (self.code, *self.earlier)


def fingerprint(function: Callable[..., Any]) -> Fingerprint:
    source = _source(function)
    own = digest(source)
    others = [part for part in _parts(function, {}) if part != source]
    earlier = (own,) if inspect.isroutine(function) else (own, digest(""))
    return Fingerprint(f"{own}-{digest(repr(others))}" if others else own, earlier)
