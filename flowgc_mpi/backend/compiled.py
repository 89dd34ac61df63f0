"""Numba kernels whose cache is a convenience: if it cannot be read or written, they are compiled without it."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys

from flowgc_mpi.parallel.launcher import is_first_process

_troubles: list[str] = []


def _complain(error: Exception) -> None:
    if not _troubles and is_first_process():
        logging.getLogger("flowgc").warning(
            "the kernel cache cannot be used (%s), so the kernels are compiled anew, which takes some seconds. "
            "If this comes again, set NUMBA_CACHE_DIR to a folder that you can write to.",
            getattr(error, "strerror", None) or ("no writable folder" if "locator" in str(error) else "it is damaged"),
        )
    _troubles.append(str(error))


@cache
def _announce_compiling() -> None:
    """Say that the kernels are being compiled, once in a process."""
    if not _troubles and is_first_process():
        logging.getLogger("flowgc").info("compiling the CPU kernels, which takes up to a minute the first time")


@cache
def _sources() -> str:
    """Numba watches only the file that defines a kernel, and ours call into their neighbours."""
    here = Path(__file__).parent
    files = [
        *sorted(here.glob("cpu_*.py")),
        *(here / f"{name}.py" for name in ("blas", "lanes", "program", "../flows/spline", "../flows/tree_plan")),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class _ForgivingCache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _sources()

    def _choose_files(self, signature: Any, codegen: Any) -> None:
        """Numba numbers the entries of an index without a lock, so hosts that compile together can swap their code.

        Each processor and signature therefore has an index of its own.
        """
        kind = hashlib.sha256(f"{signature} {codegen.magic_tuple()}".encode()).hexdigest()[:12]
        stamp = self._cache_file._source_stamp  # type: ignore[has-type]
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}-{kind}", stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            self._choose_files(signature, context.codegen())
            # Numba's own method first loads all that it needs to compile, which is a seventh of a short run.
            rtsys.initialize(context)
            with self._guard_against_spurious_io_errors():
                compiled = self._load_overload(signature, context)
        except Exception as error:  # a cut or garbled file can raise anything
            _complain(error)
            with suppress(OSError):
                self.flush()  # an empty index, so that the new code can be saved
            return None
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            self._choose_files(signature, compiled.codegen)
            super().save_overload(signature, compiled)
        except Exception as error:
            _complain(error)


class _NoCache(NullCache):
    def __init__(self, reason: Exception) -> None:
        self._reason = reason

    def load_overload(self, signature: Any, context: Any) -> None:
        _complain(self._reason)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached, with division as in NumPy and without the interpreter's lock."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(error_model="numpy", nogil=True, **options)(function)
        try:
            compiled._cache = _ForgivingCache(function)
        except (RuntimeError, OSError) as error:
            compiled._cache = _NoCache(error)
        return compiled

    return decorate
