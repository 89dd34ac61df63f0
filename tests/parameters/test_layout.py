"""What people type runs, and every piece of advice works."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_identical, flags, history
from hypothesis import given, settings
from hypothesis import strategies as st

from flowgc_mpi import InputError, Parameters, run
from flowgc_mpi.planning.plan import plan

PHYSICS = {"beta": 4.0, "m0": 0.0}


def as_values(text):
    return {name.replace("-", "_"): value for name, value in re.findall(r"--([\w-]+) (\S+)", text)}


def test_every_square_and_rectangle_gets_a_layout():
    sizes = [(n, n) for n in range(2, 300, 7)] + [(n0, n1) for n0 in range(2, 40) for n1 in (2, 3, 6, 13, 64)]
    for size in sizes:
        chosen = Parameters(size=size, **PHYSICS)
        domain = np.broadcast_to(chosen.domain, 2)
        assert chosen.algorithm == "sweep" and (domain >= 2).all() and np.prod(size // domain * domain / size) > 0.85


@pytest.mark.parametrize(
    ("size", "chosen"),
    [
        (2, "--algorithm sweep --domain 2 --gaps false"),
        ("3x64", "--algorithm sweep --domain 3x8 --gaps false"),
        ("7x2", "--algorithm sweep --domain 7x2 --gaps false"),
        ("9x15", "--algorithm sweep"),
        (46, "--algorithm sweep"),
    ],
)
def test_the_choice_runs_and_is_announced(flowgc, tmp_path, size, chosen):
    result = flowgc(
        "run", "--size", size, *flags(PHYSICS), "--thermalize", 2, "--steps", 3, "--measure-every", 3, "--out", tmp_path
    )
    assert result.status == 0 and f"chosen to suit this size and β: {chosen}" in result.err
    assert len(history(tmp_path)["step"]) == 3


@pytest.mark.parametrize(
    "values",
    [{"size": 384}, {"size": 32, "algorithm": "flowgc", "beta": 90}, {"size": 32, "n3": 1}, {"size": 64, "block": 16}],
)
def test_the_papers_domain_and_block_stay_wherever_they_fit(values):
    chosen = Parameters(**PHYSICS | values)
    assert (chosen.algorithm, chosen.domain, chosen.block, chosen.layout_note) == ("flowgc", 8, 16, "")


@pytest.mark.parametrize(
    ("values", "domain", "gaps"),
    [
        ({"domain": 4}, 4, True),
        ({"domain": "4x4"}, 4, True),
        ({"domain": 4, "gaps": False}, 4, False),
        ({"domain": "2x16"}, (2, 16), False),
        ({"domain": 8}, 8, False),
    ],
)
def test_a_square_that_is_given_keeps_its_gaps_where_they_fit(values, domain, gaps):
    chosen = Parameters(size="8x32", **PHYSICS | values)
    assert (chosen.algorithm, chosen.domain, chosen.gaps) == ("sweep", domain, gaps)
    assert ("gaps" in chosen.chain("tree").options) != gaps


def test_another_flow_on_a_short_lattice_gets_advice_that_keeps_the_physics():
    with pytest.raises(InputError, match="--flow tree"):
        Parameters(size="2x64", flow="coupling", **PHYSICS)


@pytest.mark.parametrize("domain", ["3x4", "2x4"])
@pytest.mark.parametrize("size", ["7x9", "4x16", 128])
def test_a_rectangle_for_another_flow_is_refused_for_that_flow(size, domain):
    with pytest.raises(InputError, match="only the tree flow"):
        Parameters(size=size, domain=domain, flow="coupling", **PHYSICS)


def test_a_copy_with_other_values_chooses_anew():
    copy = replace(Parameters(size=32, **PHYSICS), algorithm="flowgc")
    assert copy == Parameters(size=32, algorithm="flowgc", **PHYSICS)


@pytest.mark.parametrize(
    "former", [{"size": "8x24", "algorithm": "flowgc"}, {"size": "4x12", "algorithm": "sweep", "domain": 3}], ids=str
)
def test_a_stored_run_keeps_its_folder_and_what_release_0_4_chose(tmp_path, monkeypatch, former):
    monkeypatch.chdir(tmp_path)
    common = PHYSICS | {"size": former["size"], "thermalize": 2, "seed": 1, "device": "cpu"}
    begun = run(Parameters(**common | former, steps=2))
    assert run(Parameters(**common, steps=4)).out == begun.out
    assert_identical(begun.out, run(Parameters(**common | former, steps=4, out="whole")).out)


@settings(max_examples=400)
@given(
    st.fixed_dictionaries(
        {"size": st.tuples(st.integers(2, 70), st.integers(2, 70))},
        optional={
            "algorithm": st.sampled_from(["flowgc", "sweep", "hmc", "gc2"]),
            "domain": st.integers(2, 20) | st.tuples(st.integers(2, 20), st.integers(2, 20)),
            "gaps": st.booleans(),
            "block": st.integers(3, 20),
            "tiles": st.sampled_from([(1, 1), (2, 1), (3, 2)]),
            "margin": st.integers(1, 20),
            "hmc_every": st.integers(0, 1),
            "flavours": st.integers(0, 3),
            "windings": st.just(1),
            "winding_size": st.integers(1, 30),
        },
    )
)
def test_a_refusal_has_advice_and_each_piece_works(values):
    try:
        Parameters(**PHYSICS | values)
    except InputError as error:
        _, found, advice = str(error).partition("This would work: ")
        assert found, error
        for piece in advice.removesuffix(".").split(", or "):
            Parameters(**PHYSICS | values | as_values(piece))


@given(st.sampled_from([8, 20, "64x12", 96, 128, 134, 512]), st.sampled_from([1, 2, 3, 16, 64]), st.floats(1, 30))
def test_what_the_plan_recommends_runs_on_all_its_ranks(size, ranks, beta):
    results = plan(size, beta, 0.3, ranks=ranks)
    for choice in (results["recommended"], *results["choices"]):
        chosen = Parameters(size=size, beta=beta, m0=results["m0"], **as_values(choice["flags"]))
        assert chosen.method.busy_ranks(chosen) * (chosen.replicas or 1) >= ranks and 0 < choice["gain"] <= 64 * ranks


@pytest.mark.parametrize(("beta", "m0", "m_ps"), [(2, 0.0, 0.5959), (3, -0.082626, 0.2241), (6, -0.034249, 0.1649)])
def test_the_plan_estimates_either_mass_as_well_as_it_says(beta, m0, m_ps):
    estimate = plan(128, beta, None, m0=m0)
    assert estimate["m_ps"] == pytest.approx(m_ps, rel=0.1) and "10 %" in estimate["roughness"]
    assert plan(128, beta, estimate["m_ps"])["m0"] == pytest.approx(m0, abs=1e-12)
    assert "very rough" in plan(8, beta, None, m0=m0 - 0.03 * (beta < 6) - 0.1 * (beta < 3))["roughness"]


def test_the_parameters_of_a_default_run_serve_for_hmc():
    stored = Parameters(size=16, beta=2, m0=0.1).chain("tree").to_json()
    assert stored["gaps"] is False
    assert "gaps" not in Parameters(**stored | {"algorithm": "hmc"}).chain(None).options


def test_a_refusal_of_no_gaps_names_the_flow_and_no_other_algorithm():
    with pytest.raises(InputError, match="tree") as refusal:
        Parameters(size=12, beta=3, flavours=0, domain=4, gaps=False, flow="coupling")
    assert "flowgc" not in str(refusal.value).split(".")[0]
