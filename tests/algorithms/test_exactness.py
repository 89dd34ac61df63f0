"""Every algorithm must reproduce exact expectation values, and the same test must catch a wrong one."""

import numpy as np
import pytest
import reference
from helpers import SMALL

from flowgc_mpi import Parameters, TreeFlow
from flowgc_mpi.algorithms import base, hmc, sweep
from flowgc_mpi.analysis.estimates import estimate, observable
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.simulation.chain import Chain

# 8², β = 2, m0 = 0.1: 100,000 exact pure-gauge draws, reweighted with the dense (det D)².
EXACT = [(0.71540, 0.00020), (1.031, 0.006)]
POOR = {"coefficients": (2.4, 1.9, 0.5, 2.3, -1.0, 1.0), "tune": False, "n2": 2, "n3": 2}
LIMIT = 3.5  # standard deviations


class PoorFlow(TreeFlow):
    def retarget(self, beta):
        super().retarget(1.6)


def deviations(backend, steps, exact=EXACT, precision=0.003, **values):
    """Of the plaquette and ⟨Q²⟩, in combined standard deviations."""
    chain = Chain(Parameters(**SMALL | values), Communicator(), backend).begin(1)
    rows = [chain.advance() for _ in range(100 + steps)][100:]
    series = ([row["plaquette"] for row in rows], [row["charge"] ** 2 for row in rows])
    found = [estimate(observable("test", [np.array(x)], [np.arange(steps)])) for x in series]
    assert found[0]["error"] < precision, "the test is too blunt"
    return [
        abs(f["value"] - value) / np.hypot(f["error"], error) for f, (value, error) in zip(found, exact, strict=True)
    ]


CASES = {
    "flowgc": (12000, {}),
    "flowgc, poor coefficients and flow": (14000, POOR | {"flow": PoorFlow(4, 2.0), "n1": 2}),
    "flowgc, coupling flow": (6000, {"flow": "coupling", "n2": 2, "n3": 1}),
    "flowgc with hmc": (3000, {"hmc_every": 3, "md_steps": 3, "n2": 1, "n3": 1}),
    "sweep": (8000, {"algorithm": "sweep"}),
    "sweep, poor coefficients and flow": (6000, POOR | {"algorithm": "sweep", "flow": PoorFlow(4, 2.0), "n1": 3}),
    "hmc": (2500, {"algorithm": "hmc", "md_steps": 3}),
    "hmc with windings": (2000, {"algorithm": "hmc", "md_steps": 3, "windings": 2}),
    "gc2": (8000, {"algorithm": "gc2"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_exact_small_lattice(backend, case):
    steps, values = CASES[case]
    assert max(deviations(backend, steps, **values)) < LIMIT


@pytest.mark.parametrize(
    ("steps", "values"),
    [(4000, POOR), (1500, {"algorithm": "gc2", "coefficients": (2.4, 0, 0, 0, 0, 0), "tune": False})],
    ids=["flowgc", "gc2"],
)
def test_it_fails_without_the_global_test(backend, monkeypatch, steps, values):
    monkeypatch.setattr(base.Tally, "test_global", lambda self, name, change, _: self.test_one(name, change, -np.inf))
    assert max(deviations(backend, steps, precision=0.004, **values)) > LIMIT


def test_it_fails_without_the_density_of_the_flow(backend, monkeypatch):
    propose = TreeFlow.propose
    monkeypatch.setattr(TreeFlow, "propose", lambda *arguments: (propose(*arguments)[0], 0 * propose(*arguments)[1]))
    monkeypatch.setattr(TreeFlow, "log_prob", lambda self, links: links.new_zeros(len(links)))
    assert max(deviations(backend, 1000, precision=0.01)) > LIMIT


def test_it_fails_for_a_sweep_with_one_flavour(backend, monkeypatch):
    whole = sweep._Scan.window_log_det
    monkeypatch.setattr(sweep._Scan, "window_log_det", lambda *arguments: whole(*arguments) / 2)
    assert max(deviations(backend, 4000, algorithm="sweep")) > LIMIT


def test_it_fails_for_hmc_without_its_pseudofermion(backend, monkeypatch):
    monkeypatch.setattr(hmc.PseudofermionAction, "value", lambda self, links: 0.0)
    monkeypatch.setattr(hmc.PseudofermionAction, "force", lambda self, links: 0 * links)
    assert max(deviations(backend, 1500, algorithm="hmc", md_steps=3)) > LIMIT


def test_a_tiled_sweep_against_reweighted_exact_draws(backend):
    exact = reference.reweighted((16, 8), 2.0, 0.1, 5000)
    assert exact[0][1] < 0.001
    assert max(deviations(backend, 8000, exact, 0.002, algorithm="sweep", size=(16, 8), tiles=(2, 1), margin=4)) < LIMIT
