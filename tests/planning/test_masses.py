"""The conversions of `plan` against measured pions: our own from tools/pion_masses.py, and published ones."""

import csv
import math
import re

import pytest
from helpers import ROOT

from flowgc_mpi import InputError
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.planning.masses import lightest_pion
from flowgc_mpi.planning.plan import plan
from flowgc_mpi.theory import Theory


def estimate(kind, beta, m0, mu, extent=16):
    return plan(extent, beta, None, m0=m0, fermions=kind, mu=mu or None)


def test_every_pion_that_is_promised_to_ten_percent_is_that_good():
    promised = 0
    for row in csv.DictReader((ROOT / "tests/data/pion_masses.csv").read_text().splitlines()):
        kind, beta, m0, mu, extent, m_ps, error = (row.pop("fermions"), *map(float, row.values()))
        result = estimate(kind, beta, m0, mu, int(extent))
        if "10 %" in result["roughness"]:
            promised += 1
            assert abs(result["m_ps"] - m_ps) < 0.1 * m_ps + error, (kind, row)
    assert promised > 70


@pytest.mark.parametrize(
    ("kind", "beta", "m0", "mu", "m_over_g"),
    [  # hep-lat/0510047, which the fit has not seen
        ("wilson", 2, -0.008352, 0, 0.813),
        ("wilson", 6, 0.037693, 0, 0.820),
        ("wilson", 4, -0.056979, 0, 0.408),
        ("twisted", 2, -0.1968, 0.157190, 0.867),
        ("twisted", 4, -0.1033, 0.041533, 0.421),
    ],
)
def test_published_pions(kind, beta, m0, mu, m_over_g):
    assert estimate(kind, beta, m0, mu)["m_ps"] == pytest.approx(m_over_g / math.sqrt(beta), rel=0.05)


@pytest.mark.parametrize(
    ("kind", "mu"), [("wilson", None), ("staggered", None), ("twisted", None), ("twisted", -0.001)]
)
@pytest.mark.parametrize(("beta", "m_ps"), [(0.5, 0.05), (4, 0.5), (100, 3.0)])
def test_the_two_conversions_are_inverse(kind, mu, beta, m_ps):
    result = plan(32, beta, m_ps, fermions=kind, mu=mu)
    assert estimate(kind, beta, result["m0"], result.get("mu"), 32)["m_ps"] == pytest.approx(m_ps, rel=1e-9)


def test_the_advised_twist_works_and_no_promise_is_made_below_the_critical_mass():
    with pytest.raises(InputError, match="alone makes the pion heavier") as refusal:
        plan(32, 4, 0.4, fermions="twisted", mu=0.5)
    advised = float(re.search(r"--mu (\S+)\.$", str(refusal.value))[1])
    assert "10 %" in plan(32, 4, 0.4, fermions="twisted", mu=advised)["roughness"]
    assert "below the critical mass" in estimate("twisted", 4, -0.3, 0.1, 32)["roughness"]


def test_the_lightest_twisted_pion_is_that_of_the_mass_nearest_to_the_critical_one():
    def pion(*masses):
        return lightest_pion(Theory.of(2.0, masses, [2] * len(masses), fermions_named("twisted", 0.01)))

    assert pion(-0.7, -0.19, 0.3) == min(pion(-0.7), pion(-0.19), pion(0.3)) == pion(-0.19)
