"""The Dirac operator for users: `Dirac` for one field, and `log_det` for many. Nothing here is collective.

Torch is imported only when it is handed a tensor.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import cached_property, wraps
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from flowgc_mpi.backend.adapters import ArrayAdapter, is_tensor, on_host
from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions import spectrum
from flowgc_mpi.fermions.base import Fermions
from flowgc_mpi.fermions.hopping import sparse_dirac
from flowgc_mpi.fermions.plain import PlainDirac, angles_of, check_boundary, check_sources, log_det_and_slopes
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.joins.join import sign_of

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix
    from torch import Tensor

UserArray: TypeAlias = "np.ndarray | Tensor"  # or one of CuPy, which has no types
Function = TypeVar("Function", bound=Callable[..., Any])


def uncompiled(function: Function) -> Function:
    """torch.compile must leave the function alone, or it would trace its NumPy calls."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" in sys.modules:
            return sys.modules["torch"].compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


def _is_tracked(*values: Any) -> bool:
    """Whether Torch may ask for a derivative by any of them."""
    if not any(is_tensor(value) for value in values):
        return False
    from flowgc_mpi.fermions import autograd

    return any(is_tensor(value) and autograd.is_tracked(value) for value in values)


class Dirac:
    """The Dirac operator D of one gauge field, factorised once. docs/dirac.md has the conventions.

    Results are arrays of the same kind as the links, in double precision.

    Args:
        links: the angles (2, L0, L1), time first, as an array of NumPy, Torch or CuPy
        m0: the bare mass
        boundary: the fermions' boundary in time, antiperiodic or periodic. Space is periodic.
        fermions: wilson, staggered, twisted, FILE.py:NAME, or a `Fermions`
        mu: the twisted mass

    Example:
        >>> dirac = flowgc_mpi.Dirac(numpy.zeros((2, 8, 8)), m0=0.1)
        >>> dirac.solve(numpy.ones((2, 8, 8))).shape
        (2, 8, 8)
    """

    @uncompiled
    def __init__(
        self,
        links: ArrayLike | Tensor,
        m0: float | Tensor,
        *,
        boundary: str = "antiperiodic",
        fermions: str | Fermions = "wilson",
        mu: float | None = None,
    ) -> None:
        check_boundary(boundary)
        self.boundary, self._fermions = boundary, fermions_named(fermions, mu)
        self._tracked: tuple[Any, Any] | None = None  # the links and the mass, if Torch follows either
        self._given = links, m0
        if _is_tracked(links, m0):
            from flowgc_mpi.fermions import autograd

            links, m0 = (tensor.clone() for tensor in autograd.as_tensors(links, m0, batched=False))
            self._tracked = self._given = links, m0
            if autograd.is_wrapped(links) or autograd.is_wrapped(m0):
                return  # a transform shows the values to operators only, and each of them factorises for itself
        self._plain  # noqa: B018

    @cached_property
    def _plain(self) -> PlainDirac:
        if self._tracked and not self._has_values():
            raise NotImplementedError(
                "inside a transform of torch.func, a Dirac has only log_det, solve, force and diagonal; "
                "the rest has no derivative"
            )
        return PlainDirac(*self._given, self.boundary, self._fermions)

    def _has_values(self) -> bool:
        from flowgc_mpi.fermions import autograd

        return not any(map(autograd.is_wrapped, self._tracked or ()))

    def _for_torch(self) -> Any:
        """How Torch's operators know this one."""
        from flowgc_mpi.fermions.autograd import Operator
        from flowgc_mpi.fermions.torch_operators import FACTORISED

        key = id(self._plain) if self._has_values() else 0
        if key:
            FACTORISED[key] = self._plain
        return Operator(self.boundary, self._fermions.text, key)

    @property
    def m0(self) -> float:
        return self._plain.factorisation.m0

    @property
    @uncompiled
    def log_det(self) -> float | Tensor:
        """ln|det D|, as a float, or as a tensor if Torch follows the links or the mass."""
        if self._tracked:
            from flowgc_mpi.fermions import autograd

            return autograd.log_det_and_force(*self._tracked, self.boundary, self._fermions.text)
        return float(self._plain.factorisation.log_det[0].real)

    @property
    @uncompiled
    def sign(self) -> int:
        """The sign of det D, which is real. With a twist it is that of the doublet, +1."""
        return int(sign_of(self._plain.factorisation.log_det[0]))

    @uncompiled
    def solve(self, b: ArrayLike | Tensor) -> UserArray:
        """ψ with D ψ = b, for sources (..., n, L0, L1) indexed [component, x0, x1]. The residual is checked."""
        if not self._tracked and not _is_tracked(b):
            return self._plain.solve(b)
        from flowgc_mpi.fermions import autograd

        links, mass = self._tracked or autograd.as_tensors(
            autograd.as_tensor("links", self._plain.links, cast("Tensor", b).device), self.m0, batched=False
        )
        b = b if is_tensor(b) else autograd.as_tensor("b", b, links.device)
        check_sources(b.shape, (self._fermions.components, *links.shape[1:]))
        return autograd.solve(links, mass, b, self._for_torch())

    @uncompiled
    def diagonal(self) -> UserArray:
        """D⁻¹(x,x) as (n, n, L0, L1), indexed [row component, column component, x0, x1]."""
        if self._tracked:
            from flowgc_mpi.fermions import autograd

            return autograd.diagonal(*self._tracked, self._for_torch())
        return self._plain.local("diagonal")

    @uncompiled
    def force(self) -> UserArray:
        """∂ `log_det` / ∂θ as (2, L0, L1)."""
        if self._tracked:
            from flowgc_mpi.fermions import autograd

            return autograd.log_det_and_force(*self._tracked, self.boundary, self._fermions.text, force=True)
        return self._plain.local("force")

    @uncompiled
    def eigenvalues(self, k: int) -> UserArray:
        """The k eigenvalues of H = ΓD nearest to zero, in ascending order. A twist makes them complex, λ + iμ."""
        rows = math.prod(self._plain.spinor)
        if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= int(k) <= rows:
            raise InputError(f"k must be a whole number from 1 to {rows}, the rows of D, not {k!r}")
        values, adapter = spectrum.eigenvalues(self._plain, int(k)), self._plain.adapter
        twist = self._fermions.twist
        result = adapter.give(adapter.take("the eigenvalues", values if twist is None else values + 1j * twist))
        if self._tracked:
            from flowgc_mpi.fermions import autograd

            return autograd.refusing("derivative of Dirac.eigenvalues", result, *self._tracked)
        return result

    @uncompiled
    def sparse(self) -> csr_matrix:
        """D as a SciPy matrix that acts on `psi.ravel()`."""
        links = self._plain.adapter.backend.to_host(self._plain.factorisation.signed_links)
        return sparse_dirac(self._fermions, self.m0, links[0])


@uncompiled
def _plain_log_det(links: Any, m0: Any, boundary: str, fermions: Any, mu: Any) -> Any:
    (value,) = log_det_and_slopes(links, m0, boundary, fermions_named(fermions, mu), slopes=False)
    return value[()] if isinstance(value, np.ndarray) else value


def log_det(
    links: ArrayLike | Tensor,
    m0: float | Tensor,
    *,
    boundary: str = "antiperiodic",
    fermions: str | Fermions = "wilson",
    mu: float | None = None,
) -> float | UserArray:
    """ln|det D| for each field in `links` (..., 2, L0, L1).

    Torch can differentiate the result once, in any of its modes, by the links and by a mass that is a tensor.

    Args:
        links: the angles, time first, as an array of NumPy, Torch or CuPy. The result is of the same kind.
        m0: the bare mass
        boundary: the fermions' boundary in time, antiperiodic or periodic. Space is periodic.
        fermions: wilson, staggered, twisted, FILE.py:NAME, or a `Fermions`
        mu: the twisted mass

    Example:
        >>> flowgc_mpi.log_det(numpy.zeros((5, 2, 8, 8)), m0=0.1).shape
        (5,)
    """
    check_boundary(boundary)
    if not is_tensor(links) and not _is_tracked(m0):
        return _plain_log_det(links, m0, boundary, fermions, mu)
    from flowgc_mpi.fermions import autograd

    value = autograd.log_det_and_force(
        *autograd.as_tensors(links, m0, batched=True), boundary, autograd.text_of(fermions, mu)
    )
    return value.to(links.dtype) if is_tensor(links) and links.is_floating_point() else value


@uncompiled
def overlap_index(links: ArrayLike | Tensor) -> int:
    """The index of the overlap operator. On a smooth field it is the charge Q.

    Args:
        links: the angles (2, L0, L1) of one field

    Example:
        >>> flowgc_mpi.overlap_index(numpy.zeros((2, 8, 8)))
        0
    """
    array = on_host("links", links)
    return int(spectrum.overlap_indices(*angles_of(ArrayAdapter(array), array, batched=False)))
