"""Measuring during a run and after it, with our observables and the user's."""

import numpy as np
import pytest
import reference
from helpers import SHORT, assert_identical, assert_refused, contents, flags, history, run_short

import flowgc_mpi

OWN = """
import os
import numpy as np

def mean_cosine(field):
    a, b = field.links
    field.links[...] = np.array([a, b])
    if str(field.step) == os.environ.get("FAIL_AT"):
        raise ValueError("a slip")
    return np.cos(a + np.roll(b, -1, 0) - np.roll(a, -1, 1) - b).mean()

def spoil(field):
    field.links[...] = 0
    return np.array([[field.dirac.log_det, 2j * field.step]])

text = lambda field: "seven"
ragged = lambda field: np.ones(field.step)
sometimes = lambda field: np.nan if field.step == 3 else field.step
"""
EACH = {"measure_every": 1, "sources": 1, "save_every": 1}


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return lambda name: f"{tmp_path}/own.py:{name}"


def test_measuring_saved_fields_equals_measuring_during_the_run(flowgc, tmp_path):
    during = run_short(tmp_path / "during", save_every=0, measure_every=1, sources=2, momenta=1).out
    after = run_short(tmp_path / "after", save_every=1, steps=5).out
    assert flowgc_mpi.measure_run(after, sources=2, momenta=1) == 5
    run_short(after, save_every=1, fields_per_file=4)
    assert flowgc("measure", after, "--sources", 2, "--momenta", 1, "--json").json == {"measured": 7}
    ours, theirs = flowgc_mpi.analyze(during), flowgc_mpi.analyze(after)
    for name in ("plaquette", "m_ps", "m_pcac", "condensate"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-9)
    for name in ("eta", "vector", "flux", "pseudoscalar_p1"):
        assert ours[name][1] == pytest.approx(theirs[name][1], rel=1e-9)
    assert ours["wilson_loops"]["2x3"] == pytest.approx(theirs["wilson_loops"]["2x3"], rel=1e-10)
    single = flowgc_mpi.measure(after / "configs/cfg_00000003.h5", full=True, sources=2)
    np.testing.assert_allclose(single["pseudoscalar"], history(during)["measurements/pseudoscalar"][2], rtol=1e-12)


def test_more_sources_are_measured_again_and_recorded(tmp_path):
    few, many = (run_short(tmp_path / str(count), **EACH | {"sources": count}).out for count in (1, 6))
    assert flowgc_mpi.analyze(few)["sources"] == [1] and flowgc_mpi.measure_run(few) == 0
    assert [flowgc_mpi.measure_run(few, sources=count) for count in (6, 6, 2)] == [12, 0, 0]
    ours, theirs = flowgc_mpi.analyze(few), flowgc_mpi.analyze(many)
    assert ours["sources"] == [6] and ours["m_ps"] == pytest.approx(theirs["m_ps"], rel=1e-9)


def test_a_valence_mass_stands_beside_the_sea(flowgc, tmp_path):
    out = run_short(tmp_path, **EACH).out
    before = flowgc_mpi.analyze(out)
    assert flowgc("measure", out, "--m0", 0.5, "--json").json == {"measured": 12}
    after = flowgc_mpi.analyze(out)
    (valence,) = after["valence"]
    traces = [np.einsum("absabs", reference.propagator(links, 0.5)).real / 64 for links in flowgc_mpi.load_links(out)]
    assert valence["m0"] == 0.5 and valence["condensate"]["value"] == pytest.approx(np.mean(traces))
    assert after["m_ps"] == before["m_ps"] and valence["m_ps"]["value"] > before["m_ps"]["value"]
    assert "valence quarks with m0 = 0.5" in flowgc("analyze", out).out


def test_a_quenched_run_measures_quarks_only_if_it_has_a_mass(tmp_path):
    out = run_short(tmp_path / "none", **EACH, flavours=0, m0=None).out
    summary = flowgc_mpi.analyze(out)
    assert "m_ps" not in summary and summary["log_det"]["value"] is None and summary["wilson_loops"]
    assert flowgc_mpi.measure(out / "checkpoint.h5")["log_det"] is None and flowgc_mpi.measure_run(out, m0=0.1) == 12
    with_mass = flowgc_mpi.analyze(run_short(tmp_path / "given", **EACH | {"sources": 4}, flavours=0).out)
    assert with_mass["m_ps"] == pytest.approx(flowgc_mpi.analyze(out)["valence"][0]["m_ps"])


def test_own_observables_get_estimates_and_leave_the_chain_alone(flowgc, tmp_path, own):
    observe = ("--observe", own("spoil"), "--observe", own("mean_cosine"))
    assert flowgc("run", *flags(SHORT | EACH), *observe, "--out", tmp_path / "run").status == 0
    summary = flowgc_mpi.analyze(tmp_path / "run")
    assert summary["observables"]["mean_cosine"] == pytest.approx(summary["plaquette"])
    ((log_det, twice_step),) = summary["observables"]["spoil"]
    assert log_det["value"] == pytest.approx(summary["log_det"]["value"]) and twice_step["imag"]["value"] == 13
    assert contents(tmp_path / "run/configs") == contents(run_short(tmp_path / "plain", **EACH).out / "configs")


def test_an_observable_can_be_added_later_with_its_own_steps(tmp_path):
    def step(field):
        return field.step

    out = run_short(tmp_path, **EACH, steps=4).out
    run_short(out, **EACH, observe=[step])
    assert flowgc_mpi.analyze(out)["observables"]["step"]["value"] == np.mean(range(5, 13))
    assert flowgc_mpi.measure_run(out, observe=[step]) == 4
    assert flowgc_mpi.analyze(out)["observables"]["step"]["value"] == np.mean(range(1, 13))


def test_an_exception_loses_no_step_and_no_value(flowgc, tmp_path, own, monkeypatch):
    command = ("run", *flags(SHORT | EACH), "--observe", own("mean_cosine"), "--out")
    monkeypatch.setenv("FAIL_AT", "7")
    result = flowgc(*command, tmp_path / "run")
    assert result.status == 1 and "Traceback" not in result.err and len(history(tmp_path / "run")["step"]) == 7
    assert all(words in result.err for words in ("mean_cosine failed at step 7", "line 9", "ValueError: a slip"))
    (tmp_path / "own.py").write_text(OWN.replace('raise ValueError("a slip")', "pass"))
    assert flowgc(*command, tmp_path / "run").status == flowgc(*command, tmp_path / "whole").status == 0
    assert_identical(tmp_path / "run", tmp_path / "whole")


def test_the_values_of_an_edited_function_are_not_mixed(tmp_path, own):
    out = run_short(tmp_path / "run", **EACH, steps=4, observe=own("mean_cosine")).out
    (tmp_path / "own.py").write_text(OWN.replace("return np.cos(a", "return 9 + 0 * np.cos(a"))
    run_short(out, **EACH, observe=own("mean_cosine"))
    summary = flowgc_mpi.analyze(out)
    assert summary["observables"]["mean_cosine"]["value"] == 9 and any("was edited" in w for w in summary["warnings"])
    flowgc_mpi.measure_run(out, observe=own("mean_cosine"))
    assert not any("was edited" in warning for warning in flowgc_mpi.analyze(out)["warnings"])


def test_values_that_are_not_finite_are_counted(tmp_path, own):
    summary = flowgc_mpi.analyze(run_short(tmp_path / "run", **EACH, observe=own("sometimes")).out)
    assert any("1 values of the observable sometimes" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(("name", "words"), [("text", "array of numbers"), ("ragged", "shape")])
def test_a_result_that_cannot_be_stored_is_named(tmp_path, own, name, words):
    with pytest.raises(flowgc_mpi.FlowgcError, match=words):
        run_short(tmp_path / "run", **EACH, observe=own(name))


@pytest.mark.parametrize(
    ("name", "words"), [("absent", "defines no absent"), ("np", "must be a function"), ("", "FILE.py:NAME")]
)
def test_an_observable_that_cannot_be_loaded_is_refused_at_once(flowgc, tmp_path, own, name, words):
    assert_refused(flowgc("run", *flags(SHORT), "--observe", own(name), "--out", tmp_path / "run"), words)
    assert not (tmp_path / "run").exists()
