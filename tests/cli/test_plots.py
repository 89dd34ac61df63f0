"""The overview shows what the analysis found, and has no panels for what it did not."""

import pytest
from helpers import CHOSEN, run_short

import flowgc_mpi as fg
from flowgc_mpi.analysis.summary import analyse_runs
from flowgc_mpi.views.plots import overview


def panels(*runs):
    return {axes.get_ylabel(): axes for axes in overview(analyse_runs(list(runs))).axes}


def test_a_quenched_run_asks_for_a_mass_and_then_shows_its_valence_pion(flowgc, tmp_path):
    out = run_short(tmp_path, flavours=0, m0=None, steps=24, save_every=1).out
    assert "give --m0" in flowgc("measure", out).err
    assert "effective mass of the pion" not in panels(out)
    assert "give --m0" not in flowgc("measure", out, "--m0", 0.3).err
    [drawn] = panels(out)["effective mass of the pion"].containers
    assert drawn.get_label().startswith("valence_0.3")
    assert drawn[0].get_ydata()[0] == fg.analyze(out)["valence"][0]["effective_mass"][1]["value"]


def test_hot_runs_are_drawn_against_their_temperature(tmp_path):
    runs = [run_short(tmp_path / str(time), **CHOSEN, size=(time, 8), beta=4, measure_every=1).out for time in (2, 4)]
    found = panels(*runs)
    points = [tuple(drawn[0].get_xydata()[0]) for drawn in found["condensate, less its free value"].containers]
    values = [fg.analyze(run)["condensate_subtracted"]["value"] for run in runs]
    assert points == [(1, values[0]), (0.5, values[1])] and "effective mass of the pion" not in found


def test_the_distribution_from_orbits_is_drawn_beside_the_histogram(tmp_path):
    out = run_short(tmp_path, flavours=0, m0=None, steps=12, orbits=True, measure_every=1).out
    drawn = dict(panels(out)["$P(Q)$"].lines[0].get_xydata())
    assert drawn[1] == drawn[-1] and sum(drawn.values()) == pytest.approx(1, abs=0.02)
