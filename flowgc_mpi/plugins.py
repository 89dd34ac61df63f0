"""Users' code, named as FILE.py:NAME or MODULE:NAME. Nothing here is collective.

A file becomes an ordinary module, so pickle, multiprocessing and Numba's cache work in it, and it can import its
neighbours. It runs once in each `plugin_scope`, however many names are taken from it.
"""

from __future__ import annotations

import hashlib
import importlib
import importlib.machinery
import importlib.util
import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from flowgc_mpi.errors import InputError
from flowgc_mpi.paths import expanded


class _Loaded(NamedTuple):
    module: ModuleType
    source: bytes
    working_folder: Path | None  # where it went while it ran
    earlier: set[str]  # the modules that were there before it


_loaded: dict[Path, _Loaded] = {}
_added_to_path: list[str] = []
_scopes: list[object] = []  # those that are open, in any thread
_loading = threading.RLock()  # no thread may see a file that has half run


def _renew_lock() -> None:
    """The thread that held it does not exist in a forked child."""
    global _loading
    _loading = threading.RLock()


os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def keeping_folder(visit: Path | None = None) -> Iterator[None]:
    """Come back to the working folder after users' code, because relative paths must keep their meaning."""
    here = None
    with suppress(OSError):  # it may have been removed
        here = Path.cwd()
    if visit:
        os.chdir(visit)
    try:
        yield
    finally:
        if here:
            with suppress(OSError):
                os.chdir(here)


@contextmanager
def without_bytecode() -> Iterator[None]:
    """Cached bytecode is known by its file's size and time in whole seconds, so it can hide an edit."""
    setting, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = setting


def describe_failure(error: BaseException) -> str:
    """The user's file and line, and the cause, of an error that was caught just outside their function."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    in_file = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f", in line {in_file[-1].lineno} of {in_file[-1].filename}" if in_file else ""
    return f"{place}: {type(error).__name__}: {error}"


def _packages(path: Path) -> list[Path]:
    """The folders of the packages around a file, from the innermost."""
    return [path.parent, *_packages(path.parent)] if path.name and path.with_name("__init__.py").is_file() else []


def _import_root(path: Path) -> Path:
    return [path, *_packages(path)][-1].parent


def _names(path: Path) -> list[str]:
    """The name under which `import` finds the file, unless that is taken, and one that only this file has."""
    own = f"flowgc_plugin_{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}"
    parts = path.relative_to(_import_root(path)).with_suffix("").parts
    if ".".join(parts) in sys.modules or any("." in part for part in parts):
        return [own]
    found = importlib.util.find_spec(parts[0])
    is_ours = found and found.origin and Path(found.origin).resolve().is_relative_to(_import_root(path))
    return [".".join(parts), own] if is_ours else [own]


def _run_file(path: Path, source: bytes) -> _Loaded:
    for folder in map(str, (path.parent, _import_root(path))):
        if folder not in sys.path:
            sys.path.append(folder)
            _added_to_path.append(folder)
    importlib.invalidate_caches()
    names, earlier, start = _names(path), set(sys.modules), Path.cwd()
    loader = importlib.machinery.SourceFileLoader(names[0], str(path))
    module = importlib.util.module_from_spec(importlib.util.spec_from_loader(names[0], loader))  # type: ignore[arg-type]
    sys.modules.update(dict.fromkeys(names, module))
    _loaded[path] = _Loaded(module, source, None, earlier)
    try:
        with without_bytecode():
            exec(loader.source_to_code(source, str(path)), vars(module))
    except BaseException:
        _forget(path)
        raise
    return _loaded[path]._replace(working_folder=None if Path.cwd() == start else Path.cwd())


def _forget(path: Path) -> None:
    """Drop the module, and those of its neighbours that were imported since, so that the next use sees any edit."""
    loaded = _loaded.pop(path)
    files = {name: getattr(sys.modules[name], "__file__", None) for name in sys.modules.keys() - loaded.earlier}
    # Compiled extensions cannot be loaded twice.
    kept = {name.partition(".")[0] for name, file in files.items() if file and not file.endswith(".py")}
    for name, file in files.items():
        top = name.partition(".")[0]
        homes = [folder / end for folder in (path.parent, _import_root(path)) for end in (top, f"{top}.py")]
        is_neighbour = file and top not in {*kept, __package__} and any(map(Path(file).is_relative_to, homes))
        if is_neighbour or sys.modules[name] is loaded.module:
            del sys.modules[name]


def _forget_all() -> None:
    for path in reversed(list(_loaded)):
        _forget(path)
    while _added_to_path:
        with suppress(ValueError):
            sys.path.remove(_added_to_path.pop())


@contextmanager
def plugin_scope() -> Iterator[None]:
    """The span of one command. Files that were loaded run anew after it, unless another command still uses them."""
    with _loading:
        _scopes.append(scope := object())
    try:
        yield
    finally:
        with _loading:
            _scopes.remove(scope)
            if not _scopes:
                _forget_all()


def _file(source: str) -> Path:
    return Path(expanded(source)).resolve()


def _module_of_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    if path in _loaded and _loaded[path].source != source:
        _forget(path)
    if path not in _loaded:
        _loaded[path] = _run_file(path, source)
    return _loaded[path].module


def load_name(text: str, what: str) -> Any:
    """What the code calls NAME. `what` says in messages what it is for."""
    source, _, name = text.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"give the {what} as FILE.py:NAME, not as {text!r}")
    try:
        with _loading, keeping_folder():
            module = (
                _module_of_file(_file(source)) if source.lower().endswith(".py") else importlib.import_module(source)
            )
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the {what} from {source}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        raise InputError(f"{source} defines no {name}")
    return getattr(module, name)


def working_folder(text: str) -> Path | None:
    """The folder to which a loaded FILE.py:NAME changed, and in which it expects to be called."""
    loaded = _loaded.get(_file(text.rpartition(":")[0]))
    return loaded.working_folder if loaded else None
