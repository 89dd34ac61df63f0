"""A setting of the C library's allocator, for the calls that do many steps. It lasts as long as the process."""

from __future__ import annotations

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Have glibc reuse the megabyte temporaries of each step, which it would return to the kernel and fault in anew."""
    if os.environ.get("FLOWGC_MALLOC") != "0" and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_TRIM_THRESHOLD, 1 << 30)
        libc.mallopt(_MMAP_THRESHOLD, 1 << 25)
