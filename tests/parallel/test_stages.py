import itertools
import logging

from helpers import SHORT, flags

from flowgc_mpi.parallel import stages


def test_only_a_long_stage_reports_and_only_on_the_rank_that_speaks(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr(stages, "monotonic", lambda: now[0])
    caplog.set_level(logging.INFO, "flowgc")
    for speaks in (False, True):
        with stages.stage("starting", speaks):
            for _ in stages.counted(range(8), "pass"):
                now[0] += 2
    now[0] += 60
    assert list(stages.counted("ab", "outside")) == ["a", "b"]
    assert caplog.messages == ["starting: pass 4/8", "starting: pass 7/8"]


def test_a_run_shows_its_start_and_its_checks(flowgc, tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "monotonic", itertools.count(step=10).__next__)
    values = SHORT | {"size": 48, "determinant": "squares", "square": 8, "thermalize": 0, "steps": 1}
    messages = flowgc("run", *flags(values | {"start": "quenched"}), "--out", tmp_path / "run").err
    assert "making the first field: quenched pass 30/30" in messages
    assert "making the first field: ln det D by squares of 8, part 1/1" in messages
    assert "checking the squares: ln det D by squares of 12, part 1/1" in messages
