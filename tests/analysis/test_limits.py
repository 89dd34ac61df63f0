"""The fits of tools/exact_limits.py, on points whose limit is known."""

from itertools import product

import pytest
from studies.limits.fits import ETA_FORMS, Point, limit_of
from studies.limits.runs import Run


def test_the_spread_over_the_forms_covers_the_one_that_is_right():
    points = [
        Point(Run("eta", 1, scale, mass), mass, 0.0, 0.5 + mass + 0.2 / scale, 1e-3)
        for scale, mass in product((2.0, 3.0, 4.0), (0.01, 0.1))
    ]
    limit = limit_of(points, ETA_FORMS)
    assert {fit.form.name: fit.value for fit in limit.fits}["m, a"] == pytest.approx(0.5)
    assert 5 * limit.error < abs(limit.value - 0.5) <= limit.systematic + 1e-12
