"""The arrays of MATLAB's and Octave's .mat files before -v7.3. SciPy reads them whole."""

from __future__ import annotations

import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage.arrays.contents import Contents

MAGIC = b"MATLAB 5"


def _unpacked(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in a variable, also inside cells and structures."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for number, entry in enumerate(value.ravel("F")):
        place = name if value.size == 1 else f"{name}/{number}"
        if value.dtype.names:
            for key in value.dtype.names:
                yield from _unpacked(f"{place}/{key}", entry[key])
        else:
            yield from _unpacked(place, entry)


def matlab_contents(name: object, path: Path) -> Contents:
    from scipy.io import matlab

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # A name may come several times in a file that was appended to, and loadmat alone would keep the last.
            variables = [(key, matlab.loadmat(one).get(key)) for key, one in matlab.varmats_from_mat(file)]
    except (matlab.MatReadError, OSError, ValueError, TypeError, IndexError, zlib.error) as error:
        raise InputError(f"{name} is not a whole MATLAB file of numbers ({error})") from None
    counts = Counter(key for key, _ in variables)
    named = ((key if counts[key] == 1 else f"{key}/{number}", value) for number, (key, value) in enumerate(variables))
    return Contents(dict(pair for key, value in named for pair in _unpacked(key, value)), may_be_column_major=True)
