"""Limits from linear fits. No one form is known to be right, so each study is fitted with all of a list."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from flowgc_mpi.planning.masses import smilga
from studies.limits.runs import PION_WIDTH, Run

_LARGE_VOLUME = 6  # M_π·L


class Point(NamedTuple):
    run: Run
    mass: float  # m_PCAC/g
    mass_error: float
    value: float
    error: float


Term = Callable[[Point], float]  # which vanishes in the limit


class Form(NamedTuple):
    """A constant, which is the limit, and a multiple of each term."""

    terms: dict[str, Term]
    keeps: Callable[[Point], bool] = lambda point: True
    note: str = ""

    @property
    def name(self) -> str:
        return ", ".join(filter(None, [*self.terms, self.note]))


def _size(point: Point) -> float:
    """M_π·L."""
    return PION_WIDTH * smilga(point.mass)


_A: dict[str, Term] = {"a": lambda point: 1 / point.run.scale}
_A2: dict[str, Term] = {"a²": lambda point: point.run.scale**-2}
_A4: dict[str, Term] = {"a⁴": lambda point: point.run.scale**-4}
_M: dict[str, Term] = {"m": lambda point: point.mass}
_M2: dict[str, Term] = {"m²": lambda point: point.mass**2}
_M23: dict[str, Term] = {"m^(2/3)": lambda point: point.mass ** (2 / 3)}
_VOLUME: dict[str, Term] = {"exp(−M_π L)/√(M_π L)": lambda point: np.exp(-_size(point)) / np.sqrt(_size(point))}

ETA_FORMS = [Form(mass | spacing) for mass, spacing in product((_M, _M2), (_A, _A2))]
PION_FORMS = [
    form
    for mass, spacing in product((_M, _M23), (_A, _A2))
    for form in (
        Form(mass | spacing | _VOLUME),
        Form(mass | spacing, lambda point: _size(point) > _LARGE_VOLUME, f"only M_π L > {_LARGE_VOLUME}"),
    )
]
SUSCEPTIBILITY_FORMS = [Form(_A2), Form(_A2 | _A4), Form(_A2, lambda point: point.run.scale > 2, "only β > 4")]


class Fit(NamedTuple):
    """The error is scaled by √(χ²/dof) where that exceeds 1."""

    form: Form
    value: float
    error: float
    chi_squared: float
    dof: int


def fit(points: Sequence[Point], form: Form) -> Fit | None:
    """None if too few of the runs have a result, as in the quick mode."""
    points = [point for point in points if form.keeps(point)]

    def design_at(points: Sequence[Point]) -> np.ndarray:
        return np.array([[1, *(term(point) for term in form.terms.values())] for point in points])

    design, dof = design_at(points), len(points) - len(form.terms) - 1
    if dof < 1 or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    values, own = np.array([(point.value, point.error) for point in points]).T
    shifts = design_at([point._replace(mass=point.mass + point.mass_error) for point in points]) - design
    errors = own
    for _ in range(3):  # the error of the quark mass adds to a point's, by the fitted slope
        covariance = np.linalg.inv(design.T @ (design / errors[:, None] ** 2))
        coefficients = covariance @ design.T @ (values / errors**2)
        errors = np.hypot(own, shifts @ coefficients)
    chi_squared = float((((design @ coefficients - values) / errors) ** 2).sum())
    return Fit(form, coefficients[0], np.sqrt(covariance[0, 0] * max(chi_squared / dof, 1)), chi_squared, dof)


class Limit(NamedTuple):
    """The mean of the fits and of their errors. The systematic error is the farthest that a fit lies from that mean."""

    fits: list[Fit]
    value: float
    error: float
    systematic: float


def limit_of(points: Sequence[Point], forms: Sequence[Form]) -> Limit | None:
    fits = [found for form in forms if (found := fit(points, form))]
    if not fits:
        return None
    values, errors = np.array([(found.value, found.error) for found in fits]).T
    return Limit(fits, values.mean(), errors.mean(), np.abs(values - values.mean()).max())
