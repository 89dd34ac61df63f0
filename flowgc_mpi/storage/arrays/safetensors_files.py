"""The arrays of safetensors files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Array, Contents, Slices

_TYPES = {"F64": "f8", "F32": "f4", "F16": "f2", "C64": "c8", "BOOL": "?"}
_TYPES |= {f"{kind}{8 * size}": f"{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)}


def is_safetensors(start: bytes) -> bool:
    """Whether a file starts with the length of a header in JSON."""
    return start[4:9] == b"\0\0\0\0{"


@dataclass(frozen=True)
class _Tensor:
    file: safetensors.safe_open
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, slices: Slices) -> np.ndarray:
        return self.file.get_slice(self.key)[slices] if slices and all(self.shape) else self.file.get_tensor(self.key)


@contextmanager
def safetensors_contents(name: object, path: Path) -> Iterator[Contents]:
    with ExitStack() as files:
        try:
            file = files.enter_context(safetensors.safe_open(path, "numpy"))
        except (safetensors.SafetensorError, OSError) as error:
            raise InputError(f"{name} is not one whole safetensors file ({error})") from None
        arrays: dict[str, Array] = {}
        unreadable = {}
        for key in file.keys():  # noqa: SIM118
            tensor = file.get_slice(key)
            if (kind := tensor.get_dtype()) in _TYPES:
                arrays[key] = _Tensor(file, key, tuple(tensor.get_shape()), np.dtype(_TYPES[kind]))
            else:
                unreadable[key] = f"has the type {kind}, which NumPy lacks. Save it as float32 or float64."
        yield Contents(arrays, unreadable)
