"""Read text files as editors on any system save them."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from flowgc_mpi.errors import InputError

UNREADABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path) -> str:
    """The text with plain line ends. A byte of a legacy code page becomes UNREADABLE, since the page is unknown."""
    content = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None:
        even, odd = content[:200:2].count(0), content[1:200:2].count(0)
        encoding = "utf-8" if 4 * max(even, odd) <= len(content[:200]) else "utf-16-le" if odd > even else "utf-16-be"
    return re.sub("\r+\n?", "\n", content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\x1a"))
