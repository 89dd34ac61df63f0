"""Standard output and error that cannot end a run, and that any locale can show."""

from __future__ import annotations

import codecs
import errno
import io
import os
import sys
import unicodedata
from typing import Any

_ASCII = {
    "⟨": "<", "⟩": ">", "²": "^2", "⁴": "^4", "⁻": "^-", "¹": "1", "×": "x", "·": "*", "−": "-", "√": "sqrt",
    "±": "+-", "→": "->", "…": "...", "≥": ">=", "≤": "<=", "≈": "~", "†": "^+", "Δ": "Delta ", "█": "#",
}  # fmt: skip


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)

    def spell(character: str) -> str:
        name = unicodedata.name(character, "")
        if character not in _ASCII and name.startswith("GREEK SMALL LETTER"):
            return name.split()[-1].lower()
        return _ASCII.get(character) or character.encode("ascii", "backslashreplace").decode()

    return "".join(map(spell, error.object[error.start : error.end])), error.end


class _Sink(io.RawIOBase):
    """A descriptor whose failures are noted, not raised. A log on a full disk may work again later."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.failure: OSError | None = None

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            self.failure = error
            return len(data)


class Output:
    """Replaces `sys.stdout` and `sys.stderr` for the rest of the process."""

    def __init__(self) -> None:
        codecs.register_error("flowgc", _spelled_out)
        self._output = self._replace("stdout", 1)
        self._replace("stderr", 2)

    @staticmethod
    def _replace(name: str, descriptor: int) -> _Sink:
        old = getattr(sys, name)
        if old is None:  # it was closed, and a file of ours must not get its number
            try:
                os.fstat(descriptor)
            except OSError:
                os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
            descriptor = os.open(os.devnull, os.O_WRONLY)
        sink = _Sink(descriptor)
        encoding = old.encoding if old else "utf-8"
        setattr(sys, name, io.TextIOWrapper(io.BufferedWriter(sink), encoding, "flowgc", line_buffering=True))
        return sink

    def lost(self) -> str:
        """Why the results were not written, unless that is only a reader who had seen enough."""
        sys.stdout.flush()
        failure = self._output.failure
        return "" if failure is None or failure.errno in (errno.EPIPE, errno.EBADF) else str(failure.strerror)
