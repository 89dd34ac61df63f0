"""What a kind of fermion is: a few small matrices. With n components on a site, its Dirac operator is

    D = on_site + m0·mass + i·twist·Γ + Σ_μ [F_μ U_μ(x) δ(x+μ̂, y) + B_μ U_μ*(x−μ̂) δ(x−μ̂, y)].

Without the twist, ΓD is Hermitian. docs/fermions.md explains each field.
"""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from flowgc_mpi.backend.adapters import is_tensor
from flowgc_mpi.errors import InputError

_ARRAYS = ("forward", "backward", "gamma", "on_site", "mass", "signs", "quark", "antiquark")
_FILLED_IN: Any = None  # an array whose default depends on the number of components


def is_close(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=0, atol=1e-13 * max(1.0, np.abs(a).max())))


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fermions:
    """A nearest-neighbour fermion with n components on a site. Two are the same if their numbers are.

    Args:
        name: one word, for messages and folders
        forward: F_μ, (2, n, n)
        backward: B_μ, (2, n, n)
        gamma: Γ, (n, n)
        on_site: the term of D on a site, (n, n)
        mass: the factor of m0, (n, n); by default the unit matrix
        signs: (3, 2, 2): by the parities of x0 and x1, a sign for the link 0, for the link 1, and for Γ
        twist: the twisted mass
        tastes: the flavours that one determinant holds
        regulator: the weight of a flavour is divided by det D at this mass
        quark: (s, n): the propagator that mesons are made of is quark·D⁻¹·antiquark; by default D⁻¹
        antiquark: (n, s)

    Example:
        >>> gamma, one = numpy.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]]), numpy.eye(2)
        >>> hops = {"forward": (gamma - one) / 2, "backward": -(gamma + one) / 2}
        >>> wilson = flowgc_mpi.Fermions(name="mine", on_site=2 * one, gamma=numpy.diag([1, -1]), **hops)
    """

    name: str
    forward: np.ndarray
    backward: np.ndarray
    gamma: np.ndarray
    on_site: np.ndarray
    mass: np.ndarray = _FILLED_IN
    signs: np.ndarray = _FILLED_IN
    twist: float | None = None
    tastes: int = 1
    regulator: float | None = None
    quark: np.ndarray = _FILLED_IN
    antiquark: np.ndarray = _FILLED_IN
    text: str = field(init=False)  # all of it, as JSON

    def __post_init__(self) -> None:
        self._check_numbers()
        n = len(self._take("gamma", ("n", "n"), {}))
        sizes = {"n": n}
        for name, shape in (("forward", (2, "n", "n")), ("backward", (2, "n", "n")), ("on_site", ("n", "n"))):
            self._take(name, shape, sizes)
        for name, shape in (("mass", ("n", "n")), ("quark", ("s", "n")), ("antiquark", ("n", "s"))):
            self._take(name, shape, sizes, default=np.eye(n))
        self._take("signs", (3, 2, 2), sizes, default=np.ones((3, 2, 2)))
        object.__setattr__(self, "text", self._as_json())

    def _check_numbers(self) -> None:
        if not isinstance(self.name, str) or not re.fullmatch(r"[\w.+-]{1,40}", self.name):
            raise InputError(f"the name of fermions must be one word, such as domain_wall, not {self.name!r}")
        if isinstance(self.tastes, bool) or not isinstance(self.tastes, Integral) or self.tastes < 1:
            raise InputError(f"tastes of the fermions {self.name} must be a whole number from 1, not {self.tastes!r}")
        object.__setattr__(self, "tastes", int(self.tastes))
        for name in ("twist", "regulator"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, Real) or not math.isfinite(value):
                    raise InputError(f"{name} of the fermions {self.name} must be a finite number, not {value!r}")
                object.__setattr__(self, name, float(value) + 0.0)

    def _take(self, name: str, shape: tuple[Any, ...], sizes: dict[str, int], default: Any = None) -> np.ndarray:
        """Make a field a complex array of its own. A letter in `shape` is a size that `sizes` has, or learns."""
        given = getattr(self, name)
        if is_tensor(given):
            raise InputError(f"{name} of the fermions {self.name} must be a plain array: there is no derivative by it")
        try:
            array = np.array(default if given is None else given, complex)
        except (TypeError, ValueError, RuntimeError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            raise InputError(f"{name} of the fermions {self.name} must be an array of finite numbers")
        for letter, size in zip(shape, array.shape, strict=False):
            if isinstance(letter, str) and array.ndim == len(shape) and size:
                sizes.setdefault(letter, size)
        wanted = tuple(sizes.get(size, size) for size in shape)
        if array.shape != wanted:
            listed = ", ".join(map(str, wanted))
            raise InputError(f"{name} of the fermions {self.name} must have the shape ({listed}), not {array.shape}")
        array.flags.writeable = False
        object.__setattr__(self, name, array)
        return array

    def _as_json(self) -> str:
        """An array is its shape, and then [place, real part, imaginary part] of what is not zero."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        for name in _ARRAYS:
            flat = values[name].ravel()
            entries = [[int(at), flat[at].real + 0.0, flat[at].imag + 0.0] for at in np.flatnonzero(flat)]
            values[name] = [values[name].shape, *entries]
        return json.dumps(values)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Fermions:
        arrays: dict[str, Any] = {}
        for name in _ARRAYS:
            shape, *entries = values[name]
            arrays[name] = np.zeros(shape, complex)
            for at, real, imaginary in entries:
                arrays[name].flat[at] = complex(real, imaginary)
        return cls(**values | arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fermions) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def identity(self) -> str:
        """The name, and a hash of the numbers."""
        return f"{self.name}:{hashlib.sha256(self.text.encode()).hexdigest()[:8]}"

    def __repr__(self) -> str:
        return f"Fermions(name={self.name!r})"

    @property
    def components(self) -> int:
        return len(self.gamma)

    @property
    def spins(self) -> int:
        """The components of the quark."""
        return len(self.quark)

    @cached_property
    def period(self) -> int:
        """The number of sites after which the operator repeats itself. The extents must be multiples of it."""
        return 1 if (self.signs == self.signs[:, :1, :1]).all() else 2

    @cached_property
    def is_chiral(self) -> bool:
        """Whether D is m0 plus an anti-Hermitian matrix. Then det D is positive at a positive mass."""
        hops = is_close(self.backward, -adjoint(self.forward)) and is_close(self.on_site, -adjoint(self.on_site))
        return hops and is_close(self.mass, np.eye(self.components)) and self.twist is None

    def site(self, m0: float, sign: complex) -> np.ndarray:
        """h, the part of D that stays on a site where Γ has this sign. With the sign 0 the twist is left out."""
        return self.on_site + m0 * self.mass + 1j * (self.twist or 0) * sign * self.gamma

    def check(self, masses: Iterable[float], size: tuple[int, int]) -> None:
        """Refuse masses and extents that these fermions cannot have."""
        if size[0] % self.period or size[1] % self.period:
            raise InputError(f"{self.name} quarks need even extents, not {size[0]}x{size[1]}")
        for m0 in masses:
            if self.is_chiral and m0 <= 0:
                raise InputError(f"{self.name} quarks need a positive mass, not m0 = {m0:g}")
