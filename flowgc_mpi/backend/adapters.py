"""Users' arrays: take NumPy's, Torch's or CuPy's, and answer in the same kind. Nothing here is collective."""

from __future__ import annotations

import sys
from functools import cache
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from flowgc_mpi.backend.base import Array, Backend
from flowgc_mpi.backend.select import find_cupy, try_cuda
from flowgc_mpi.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


def is_tensor(value: object) -> TypeGuard[Tensor]:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _is_cupy(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def _unmasked(name: str, value: Any, masked_as_nan: bool) -> Any:
    """The value without masks. NumPy's conversions would drop them, and keep the numbers that they hide."""
    if isinstance(value, list | tuple):
        return [_unmasked(name, entry, masked_as_nan) for entry in value]
    if not isinstance(value, np.ma.MaskedArray) or value.dtype.kind not in "biufc" or not np.ma.is_masked(value):
        return value
    if not masked_as_nan:
        raise InputError(f"{name} must have no masked values, but {np.ma.count_masked(value)} are masked")
    return np.where(value.mask, complex(np.nan, np.nan) if value.dtype.kind == "c" else np.nan, value.data)


def on_host(name: str, value: Any, masked_as_nan: bool = False) -> np.ndarray:
    """Any array of numbers as one of NumPy. Masked values are refused, or become NaN."""
    if is_tensor(value):
        value = value.detach().cpu().resolve_conj().resolve_neg()
        value = (value.double() if value.is_floating_point() else value).numpy()
    plain = _unmasked(name, value, masked_as_nan) if "numpy.ma" in sys.modules else value
    try:
        array = sys.modules["cupy"].asnumpy(plain) if _is_cupy(plain) else np.asarray(plain)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array


@cache
def _cuda_on(cupy: Any, device: int) -> Backend | None:
    return try_cuda(cupy, device)[0]


class ArrayAdapter:
    """The kind of array that `example` is. Arrays on a GPU stay there if the CUDA back end works on it."""

    def __init__(self, example: Any) -> None:
        from flowgc_mpi.backend.cpu import CpuBackend

        self._device = example.device if is_tensor(example) else None
        self._cupy = sys.modules["cupy"] if _is_cupy(example) else None
        self._gpu = example.device.id if self._cupy else getattr(self._device, "index", None)
        cupy = find_cupy()[0] if self._device is not None and self._device.type == "cuda" else self._cupy
        cuda = _cuda_on(cupy, self._gpu) if cupy else None
        self.backend = cuda or CpuBackend()

    def take(self, name: str, value: Any) -> Array:
        """The value as a finite array of the back end."""
        backend, xp, on_gpu = self.backend, self.backend.xp, self.backend.name == "cuda"
        with backend.active():
            if on_gpu and is_tensor(value) and value.is_cuda:
                value = backend.from_torch(value.detach().to(f"cuda:{self._gpu}"))
            array = xp.asarray(value if on_gpu and _is_cupy(value) else on_host(name, value))  # from any GPU
            if not backend.to_host(xp.isfinite(array).all()):
                raise InputError(f"{name} must be finite, and there is a NaN or an infinity")
        return array

    def give(self, array: Array) -> Any:
        backend = self.backend
        if self._device is not None:
            with backend.active():
                return backend.to_torch(backend.xp.ascontiguousarray(array).reshape(array.shape)).to(self._device)
        if self._cupy:
            with self._cupy.cuda.Device(self._gpu):
                return self._cupy.asarray(array)
        return array
