"""Every algorithm must reproduce exact expectation values, and the same test must catch a wrong one."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from helpers import DOMAIN_WALL, chains_of

from flowgc_mpi.algorithms import flowgc, hmc, instanton, scan, tally
from flowgc_mpi.algorithms.winding import Winding
from flowgc_mpi.analysis.means import Samples, mean_of
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.flows import tree_kernel
from flowgc_mpi.flows.tree_plan import TreePlan

# The plaquette and ⟨Q²⟩ at β = 2, from exact pure-gauge draws that are reweighted with dense determinants.
EXACT = [(0.71540, 0.00020), (1.031, 0.006)]  # 8², m0 = 0.1
BLOCKS_EXACT = [(0.71443, 0.00022), (4.666, 0.051)]  # reference.reweighted((24, 12), 2, 0.1, 20000, 0.17)
TILES_EXACT = [(0.73982, 0.00056), (0.986, 0.016)]  # reference.reweighted((12, 12), 2, -0.15, 30000, 0.25)
# On 8², with ⟨sign⟩ as a third value.
FLAVOURS = {
    (0.1, 1): [(0.70595, 0.00034), (1.136, 0.008)],
    (0.1, 3): [(0.72381, 0.00027), (0.932, 0.006)],
    (-0.25, 1): [(0.72771, 0.00050), (0.131, 0.005), (0.718, 0.003)],
    ((0.1, -0.25), (1, 1)): [(0.73845, 0.00056), (0.085, 0.005), (0.727, 0.003)],
}

# Other fermions on 8². tools/exact_values.py computes these again.
KINDS = {
    "staggered 1": ({"fermions": "staggered", "m0": 0.05, "flavours": 1}, [(0.72241, 0.00023), (0.799, 0.005)]),
    "staggered 2": ({"fermions": "staggered", "m0": 0.05, "flavours": 2}, [(0.74423, 0.00032), (0.496, 0.004)]),
    "staggered 3": ({"fermions": "staggered", "m0": 0.05, "flavours": 3}, [(0.76348, 0.00057), (0.289, 0.004)]),
    "twisted": ({"fermions": "twisted", "m0": -0.1968, "mu": 0.1}, [(0.75388, 0.00055), (0.468, 0.006)]),
    "domain wall": ({"fermions": DOMAIN_WALL, "m0": 0.1}, [(0.74348, 0.00053), (0.455, 0.007)]),
}

POOR = {"coefficients": (2.4, 1.9, 0.5, 2.3, -1.0, 1.0), "tune": False, "n2": 2, "n3": 2}
BLOCKS = POOR | {"size": (24, 12), "domain": 3, "block": 6, "exact": BLOCKS_EXACT}  # two, of four domains each
TILES = {"algorithm": "sweep", "size": 12, "m0": -0.15, "domain": 3, "tiles": 2, "margin": 3, "exact": TILES_EXACT}
LIMIT = 3.5  # standard deviations
WARM_UP = 40


def deviations(steps, exact=EXACT, precision=0.003, replicas=40, signed=True, rows=None, **values):
    """Of the plaquette, ⟨Q²⟩ and ⟨sign⟩, in combined standard deviations. The replicas share the steps."""
    chains, each = chains_of(replicas, thermalize=WARM_UP, **values), steps // replicas
    made = [chains.advance() for _ in range(WARM_UP + each)][WARM_UP:]
    if rows is not None:
        rows += [row for step in made for row in step]
    plaquette, charge, sign = (
        np.array([[row[key] for row in step] for step in made]).T for key in ("plaquette", "charge", "sign")
    )
    weights = sign if signed and chains.theory.has_sign else 1 + 0 * sign
    results = [
        mean_of("test", [Samples(f"r{r}", np.arange(each), x[r] * w[r], w[r]) for r in range(replicas)])
        for x, w in ((plaquette, weights), (charge**2, weights), (sign, 1 + 0 * sign))
    ]
    assert results[0].error < precision, "the test is too blunt"
    return [abs(f.value - value) / np.hypot(f.error, error) for f, (value, error) in zip(results, exact, strict=False)]


@pytest.fixture
def poor_flow(monkeypatch):
    splines = TreePlan.splines
    monkeypatch.setattr(TreePlan, "splines", lambda self, beta, xp: splines(self, 1.6, xp))


@pytest.fixture
def no_global_test(monkeypatch):
    test = tally.Tally.test_global
    monkeypatch.setattr(tally.Tally, "test_global", lambda *arguments: test(*arguments) | True)


CASES = {
    "flowgc": (12000, {}),
    "flowgc, several blocks and domains": (8000, BLOCKS),
    "flowgc with hmc": (3000, {"hmc_every": 3, "md_steps": 3, "n2": 1, "n3": 1, "replicas": 4}),
    "sweep": (8000, {"algorithm": "sweep"}),
    "sweep with a frozen remainder": (8000, {"algorithm": "sweep", "domain": 3}),
    "sweep with rectangles and holonomy hits": (4000, {"algorithm": "sweep", "domain": (3, 4), "holonomies": 1}),
    "sweep with windings": (8000, {"algorithm": "sweep", "windings": 4, "winding_size": 6, "n2": 1}),
    "sweep with instantons": (8000, {"algorithm": "sweep", "instantons": 2, "n2": 1}),
    "hmc": (2500, {"algorithm": "hmc", "md_steps": 3, "replicas": 1}),
    "hmc with windings": (2000, {"algorithm": "hmc", "md_steps": 3, "windings": 2, "replicas": 2}),
    "gc2": (8000, {"algorithm": "gc2", "replicas": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_exact_small_lattice(case):
    steps, values = CASES[case]
    assert max(deviations(steps, **values)) < LIMIT


def test_the_coupling_flow():
    assert max(deviations(6000, flow="coupling", n2=2, n3=1)) < LIMIT


@pytest.mark.parametrize(
    ("steps", "values"), [(14000, {"n1": 2}), (6000, {"algorithm": "sweep", "n1": 3})], ids=["flowgc", "sweep"]
)
def test_poor_coefficients_and_a_poor_flow_are_exact_too(poor_flow, steps, values):
    assert max(deviations(steps, **POOR | values)) < LIMIT


@pytest.mark.slow
def test_a_tiled_sweep_whose_global_test_matters():
    rows = []
    assert max(deviations(24000, replicas=80, rows=rows, **TILES)) < LIMIT
    assert np.mean([row["accepted"] for row in rows]) < 0.9


@pytest.mark.slow
def test_a_tiled_sweep_without_gaps():
    assert max(deviations(24000, replicas=80, gaps=False, **TILES)) < LIMIT


@pytest.mark.slow
def test_a_tiled_sweep_against_reweighted_exact_draws():
    exact = reference.reweighted((16, 8), 2.0, 0.1, 5000)
    assert exact[0][1] < 0.001
    assert max(deviations(8000, exact, 0.002, algorithm="sweep", size=(16, 8), tiles=(2, 1), margin=4)) < LIMIT


@pytest.mark.parametrize(
    ("m0", "flavours", "algorithm"),
    [
        (-0.25, 1, "sweep"),
        *(pytest.param(*theory, "sweep", marks=pytest.mark.slow) for theory in FLAVOURS if theory != (-0.25, 1)),
        (0.1, 3, "flowgc"),
        pytest.param((0.1, -0.25), (1, 1), "flowgc", marks=pytest.mark.slow),
        (-0.25, 1, "gc2"),
    ],
    ids=str,
)
def test_other_flavours(m0, flavours, algorithm):
    steps, replicas = (3000, 1) if algorithm == "gc2" else (12000, 48)
    values = {"m0": m0, "flavours": flavours, "algorithm": algorithm, "instantons": int(algorithm != "sweep")}
    assert max(deviations(steps, FLAVOURS[m0, flavours], 0.004, replicas, **values)) < LIMIT


WAYS = {
    "sweep": (4000, {"algorithm": "sweep"}),
    "short sweep": (640, {"algorithm": "sweep", "replicas": 8}),
    "odd domains": (4000, {"algorithm": "sweep", "domain": 3, "windings": 1}),
    "flowgc": (4000, {"instantons": 1}),
    "gc2": (2000, {"algorithm": "gc2", "instantons": 1, "replicas": 1}),
}


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *(("staggered 1", "sweep"), ("staggered 2", "flowgc"), ("staggered 3", "odd domains"), ("staggered 1", "gc2")),
        *(("twisted", "sweep"), ("twisted", "flowgc"), ("twisted", "gc2"), ("domain wall", "short sweep")),
    ],
)
def test_other_fermions(kind, way):
    (theory, exact), (steps, values) = KINDS[kind], WAYS[way]
    assert max(deviations(steps, exact, 0.005, **theory | values)) < LIMIT


def test_it_fails_without_the_root():
    theory, exact = KINDS["staggered 1"]
    unrooted = replace(fermions_named("staggered"), name="unrooted", tastes=1)
    assert max(deviations(1000, exact, 0.005, algorithm="sweep", **theory | {"fermions": unrooted})) > LIMIT


@pytest.mark.parametrize(
    ("size", "beta", "published", "steps", "values"),
    [
        (16, 2.0, (0.697775, 4.9572), 6000, {}),
        (16, 5.0, (0.893383, 1.47349), 8000, {"algorithm": "sweep", "domain": 8}),
        (128, 8.45, (0.938818, 52.491), 300, {"algorithm": "sweep", "domain": 16, "replicas": 1, "instantons": 1}),
        (16, 2.0, (0.697775, 4.9572), 1000, {"algorithm": "gc2", "replicas": 1}),
        (16, 2.0, (0.697775, 4.9572), 1000, {"algorithm": "hmc", "replicas": 1}),
    ],
    ids=str,
)
def test_the_quenched_theory_against_its_character_expansion(
    backend, monkeypatch, size, beta, published, steps, values
):
    exact = reference.quenched_exact(size, beta)
    assert exact == pytest.approx(published, rel=2e-5)
    monkeypatch.delattr(type(backend), "evaluate")  # so that no determinant can be computed
    monkeypatch.setattr(type(backend), "__abstractmethods__", frozenset())
    quenched = {"size": size, "beta": beta, "m0": None, "flavours": 0}
    assert max(deviations(steps, [(value, 0) for value in exact], **quenched | values)) < LIMIT


@pytest.mark.parametrize(
    ("steps", "values"),
    [
        (4000, POOR),
        (2000, BLOCKS),
        pytest.param(24000, TILES | {"replicas": 80}, marks=pytest.mark.slow),
        (1500, {"algorithm": "gc2", "coefficients": (2.4, 0, 0, 0, 0, 0), "tune": False, "replicas": 1}),
    ],
    ids=["flowgc", "several blocks", "tiled sweep", "gc2"],
)
def test_it_fails_without_the_global_test(no_global_test, steps, values):
    assert max(deviations(steps, precision=0.004, **values)) > LIMIT


@pytest.mark.parametrize("forgotten", ["domains", "blocks"])
def test_it_fails_when_all_but_the_first_are_forgotten(monkeypatch, forgotten):
    """With one block of one domain, neither of these would show."""
    minus = flowgc.Blocks.minus

    def first_domain(new, old):
        return (new.domains.g - old.domains.g)[:, :, 0], *minus(new, old)[1:]

    def first_block(new, old):
        return tuple(difference * (np.arange(difference.shape[1]) == 0) for difference in minus(new, old))

    monkeypatch.setattr(flowgc.Blocks, "minus", first_domain if forgotten == "domains" else first_block)
    assert max(deviations(4000, precision=0.004, **BLOCKS)) > LIMIT


def test_it_fails_without_the_density_of_the_flow(monkeypatch):
    propose = tree_kernel.propose
    monkeypatch.setattr(tree_kernel, "propose", lambda *arguments: (new := propose(*arguments)[0], np.zeros(len(new))))
    monkeypatch.setattr(tree_kernel, "log_prob", lambda tables, links: np.zeros(len(links)))
    assert max(deviations(1000, precision=0.01, replicas=16)) > LIMIT


def test_it_fails_for_a_sweep_with_one_flavour(monkeypatch):
    whole = scan.Scan.frame_log_det
    monkeypatch.setattr(scan.Scan, "frame_log_det", lambda *arguments: whole(*arguments) / 2)
    assert max(deviations(4000, algorithm="sweep")) > LIMIT


def test_it_fails_for_hmc_without_its_pseudofermion(monkeypatch):
    monkeypatch.setattr(hmc.PseudofermionAction, "value", lambda self, links: 0.0)
    monkeypatch.setattr(hmc.PseudofermionAction, "force", lambda self, links: 0 * links)
    assert max(deviations(2000, algorithm="hmc", md_steps=3, replicas=1)) > LIMIT


def test_it_fails_for_windings_that_ignore_the_determinant(monkeypatch):
    build = Winding.__init__
    monkeypatch.setattr(
        Winding,
        "__init__",
        lambda self, lattice, theory, *rest: build(self, lattice, replace(theory, counts=(0,)), *rest),
    )
    steps, values = CASES["sweep with windings"]
    assert max(deviations(steps, **values)) > LIMIT


def test_it_fails_for_hits_without_their_proposal_ratio(monkeypatch):
    monkeypatch.setattr(instanton, "log_proposal_ratio", lambda *_: 0.0)
    assert max(deviations(2000, **CASES["sweep with instantons"][1])) > LIMIT


def test_it_fails_when_the_sign_is_dropped():
    assert deviations(4000, FLAVOURS[-0.25, 1], signed=False, algorithm="sweep", m0=-0.25, flavours=1)[1] > LIMIT
