"""ln det D by MKL's PARDISO, the fastest general solver that we know. It needs the optional `mkl` wheel."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from importlib import metadata

import numpy as np
from scipy import sparse

_HERMITIAN, _ANALYSE, _FACTORISE = -4, 11, 22


def pardiso_log_det(matrix: sparse.csc_matrix) -> Callable[[], None] | None:
    """The factorisation of γ5 D after its analysis phase, or None without the wheel."""
    try:
        (path, *_) = (file.locate() for file in metadata.files("mkl") or () if "libmkl_rt" in file.name)
    except (metadata.PackageNotFoundError, ValueError):
        return None
    os.environ.setdefault("MKL_THREADING_LAYER", "SEQUENTIAL")
    mkl, n = ctypes.CDLL(str(path)), matrix.shape[0]
    upper = sparse.triu(sparse.diags(np.resize([1.0, -1.0], n)) @ matrix, format="csr")
    upper.sort_indices()
    handle, settings, nothing = np.zeros(64, np.int64), np.zeros(64, np.int32), np.zeros(n, complex)
    structure = (upper.data, upper.indptr.astype(np.int32) + 1, upper.indices.astype(np.int32) + 1)

    def call(phase: int) -> None:
        error = np.zeros(1, np.int32)
        values = (handle, 1, 1, _HERMITIAN, phase, n, *structure, nothing, 1, settings, 0, nothing, nothing, error)
        arrays = [value if isinstance(value, np.ndarray) else np.array([value], np.int32) for value in values]
        mkl.pardiso(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
        if error[0]:
            raise RuntimeError(f"PARDISO failed with the error {error[0]}")

    call(_ANALYSE)
    return lambda: call(_FACTORISE)
