import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import SHORT, assert_identical, assert_refused, assert_same_chain, contents, flags, launch, run_short

import flowgc_mpi as fg

WALK = """
import os
import numpy as np
WIDTH = np.array([0.1])
calls = []
def walk(links, generator):
    calls.append(1)
    if len(calls) == int(os.environ.get("FAILING_CALL", 0)):
        raise KeyError("lost")
    links += generator.normal(0, WIDTH, links.shape)
    return links, 0.0
"""


@pytest.fixture
def walk(tmp_path):
    (tmp_path / "mine.py").write_text(WALK)
    return f"{tmp_path}/mine.py:walk"


def edit(walk, old, new):
    Path(walk.rpartition(":")[0]).write_text(WALK.replace(old, new))


def redraw(links, generator, claimed=2.2):
    """A whole new field of the pure gauge theory at β = 2.2."""
    (new,) = reference.quenched_draws(links.shape[1:], 2.2, 1, generator)
    return new, claimed * (np.cos(reference.plaquettes(links)).sum() - np.cos(reference.plaquettes(new)).sum())


def test_an_update_is_exact_and_a_wrong_ratio_is_caught(flowgc, tmp_path):
    common = {"replicas": 8, "thermalize": 30, "steps": 300, "save_every": 0}
    run_short(tmp_path / "sweep", algorithm="sweep", **common | {"seed": 2})
    for name, claimed in (("right", 2.2), ("wrong", 2.05)):
        run_short(tmp_path / name, algorithm="none", update=[partial(redraw, claimed=claimed)], **common)
    results = fg.analyze(*(tmp_path / name for name in ("sweep", "right", "wrong")))
    for key, exact in {"plaquette": 0.71540, "charge_squared": 1.031}.items():  # as in test_exactness.py
        assert abs(results["ensembles"][1][key]["value"] - exact) < 3.5 * results["ensembles"][1][key]["error"]
    right, wrong, _ = results["comparisons"]
    assert right["agree"] is True and len(right["charge_distribution"]) >= 5
    assert wrong["agree"] is False and "plaquette" in wrong["differing"]
    text = flowgc("analyze", tmp_path / "sweep", tmp_path / "wrong").out
    assert "A and B disagree, in plaquette" in text and "B/A = " in text


@pytest.mark.parametrize("call", [12, 30], ids=["thermalising", "producing"])
@pytest.mark.parametrize("algorithm", ["flowgc", "sweep"])
def test_a_failure_names_the_line_and_the_run_resumes_bit_for_bit(walk, tmp_path, monkeypatch, algorithm, call):
    values = {"algorithm": algorithm, "update": [walk], "replicas": 2, "instantons": 1}
    run_short(tmp_path / "whole", **values)
    monkeypatch.setenv("FAILING_CALL", str(call))
    with pytest.raises(fg.FlowgcError, match=r"update walk failed .* line 9 of .*mine\.py: KeyError"):
        run_short(tmp_path / "parts", **values)
    monkeypatch.delenv("FAILING_CALL")
    run_short(tmp_path / "parts", **values)
    for replica in ("replica0000", "replica0001"):
        assert_identical(tmp_path / "whole" / replica, tmp_path / "parts" / replica)


@pytest.mark.parametrize(
    ("result", "words"),
    [("links[0], 0", "shape"), ("links * np.nan, 0", "NaN"), ("links, np.nan", "NaN"), ("links", "must return")],
)
def test_a_bad_result_ends_with_a_checkpoint_and_can_be_mended(flowgc, walk, tmp_path, result, words):
    command = ("run", *flags(SHORT | {"algorithm": "none", "update": walk, "out": tmp_path / "run", "steps": 2}))
    edit(walk, "return links, 0.0", f"return {result}")
    failed = flowgc(*command)
    assert failed.status == 1 and words in failed.err and "line 6 of" in failed.err and "mine.py" in failed.err
    assert (tmp_path / "run/checkpoint.h5").exists()
    edit(walk, "", "")
    assert flowgc(*command).status == 0


def test_an_edited_update_is_not_mixed_in_silently(flowgc, walk, tmp_path):
    command = ("run", *flags(SHORT | {"algorithm": "none", "update": walk, "out": tmp_path / "run", "steps": 2}))
    assert flowgc(*command).status == 0
    before = contents(tmp_path / "run")
    for old, new in (("[0.1]", "[0.11]"), ("links, 0.0", "links, 0.01")):
        edit(walk, old, new)
        assert_refused(flowgc(*command, "--steps", 4, "--replicas", 2), "walk was edited", "--start")
    assert contents(tmp_path / "run") == before
    edit(walk, '"lost"', '"gone"')
    continued = flowgc(*command, "--steps", 4)
    assert continued.status == 0 and "walk was edited" in continued.err
    edit(walk, "", "")
    assert "edited after step 2 of" in flowgc(*command, "--steps", 6).out
    assert any("edited after step 2 of" in warning for warning in fg.analyze(tmp_path / "run")["warnings"])
    assert_refused(flowgc("run", *flags(SHORT), "--algorithm", "none"), "needs --update")


@pytest.mark.parametrize("ratio", [-np.inf, -1e200])
def test_a_proposal_without_a_way_back_is_rejected(flowgc, tmp_path, ratio):
    run_short(tmp_path, algorithm="none", size=(5, 7), flavours=0, update=[lambda links, _: (0 * links, ratio)])
    assert not fg.load_run(tmp_path).values("accepted").any()
    assert fg.analyze(tmp_path)["levels"]["update"]["predicted_acceptance"] is None
    assert re.search(r"^ +update +0", flowgc("analyze", tmp_path).out, re.MULTILINE)


def test_a_function_with_other_arguments_is_found(tmp_path):
    with pytest.raises(fg.FlowgcError, match=r"line \d+ of .*test_update\.py: TypeError"):
        run_short(tmp_path, update=[lambda links: (links, 0)])


def test_ranks_make_the_same_chain(walk, tmp_path):
    values = {"algorithm": "none", "update": walk, "replicas": 2, "steps": 6, "m0": "0.1,0.2", "flavours": "2,1"}
    run_short(tmp_path / "one", **values)
    assert launch("run", *flags(SHORT | values), "--out", tmp_path / "three", ranks=3).status == 0
    for replica in ("replica0000", "replica0001"):
        assert_same_chain(tmp_path / "one" / replica, tmp_path / "three" / replica)
