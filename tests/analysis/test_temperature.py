"""A short lattice is measured for its temperature."""

from functools import partial

import dense
import numpy as np
import pytest
import reference
from analysis.synthetic import correlated, write_run
from helpers import CHOSEN, DOMAIN_WALL, history, run_short

import flowgc_mpi as fg
from flowgc_mpi.fermions.free import free_condensate
from flowgc_mpi.fermions.select import fermions_named

SIZES = [(2, 2), (2, 6), (4, 2), (3, 2), (3, 7)]


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_the_determinant_and_the_condensate_where_neighbours_coincide(size):
    links = reference.random_links(size)
    for kind, matrix, tastes in [("wilson", dense.wilson, 1), ("staggered", dense.staggered, 2)]:
        if tastes == 2 and size[0] % 2:
            with pytest.raises(fg.InputError, match="even extents"):
                fg.Parameters(size=size, beta=2, m0=0.1, fermions=kind)
            continue
        found, whole = fg.measure(links, 0.1, fermions=kind, full=True, sources=0), matrix(links, 0.1)
        assert fg.log_det(links, 0.1, fermions=kind) == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-11)
        assert found["condensate"] == pytest.approx(np.trace(np.linalg.inv(whole)).real / tastes / links[0].size)
        assert "pseudoscalar" not in found


@pytest.mark.parametrize("size", SIZES[:3], ids=str)
@pytest.mark.parametrize("boundary", ["antiperiodic", "periodic"])
def test_the_free_condensate_is_the_derivative_of_the_dense_determinant(size, boundary):
    links = reference.with_boundary(np.zeros((2, *size)), boundary)
    kinds = [
        (fermions_named("wilson"), 0.1, dense.wilson),
        (fermions_named("staggered"), 0.1, dense.staggered),
        (fermions_named("twisted", 0.1), -0.2, lambda links, mu: dense.twisted(links, -0.2, mu)),
        (fermions_named(DOMAIN_WALL), 0.1, dense.domain_wall),
    ]
    for fermions, m0, matrix in kinds:
        low, high = np.linalg.slogdet(list(map(partial(matrix, links), (0.1 - 1e-5, 0.1 + 1e-5))))[1]
        expected = (high - low) / 2e-5 / fermions.tastes / np.prod(size)
        assert free_condensate(fermions, m0, size, boundary) == pytest.approx(expected, rel=1e-6)


def test_a_zero_mode_leaves_no_free_condensate():
    assert np.isnan(free_condensate(fermions_named("wilson"), 0.0, (4, 4), "periodic"))


@pytest.mark.parametrize(("size", "sources"), [((2, 16), 4), ((3, 11), 0), ((8, 16), 4)], ids=str)
def test_a_hot_run_has_its_condensate_and_polyakov_loop_and_no_masses(flowgc, tmp_path, size, sources):
    out = run_short(tmp_path / "run", **CHOSEN, size=size, steps=40, measure_every=1, sources=sources).out
    summary = flowgc("analyze", out, "--json", "--plot", tmp_path / "overview.png").json
    free = np.trace(np.linalg.inv(dense.wilson(np.zeros((2, *size)), 0.1))).real / np.prod(size)
    assert summary["condensate_free"] == pytest.approx(free)
    assert summary["condensate_subtracted"]["value"] == pytest.approx(summary["condensate"]["value"] - free)
    assert summary["condensate_subtracted"]["error"] == pytest.approx(summary["condensate"]["error"])
    assert not [name for name in summary if name.startswith("m_") and summary[name]["value"] is not None]
    assert not [warning for warning in summary["warnings"] if "m_" in warning]
    assert history(out)["polyakov"].mean() == pytest.approx(summary["polyakov_loop"]["value"])
    assert summary["autocorrelation_times"]["polyakov_loop"]["value"] == pytest.approx(
        summary["polyakov_loop"]["tau_int"]
    )


def test_a_hot_run_keeps_its_keys_and_says_that_a_fit_range_gives_the_masses(flowgc, tmp_path):
    out = run_short(tmp_path, size=(8, 16), measure_every=1).out
    plain, fitted = fg.analyze(out), fg.analyze(out, fit_range=(2, 3))
    assert plain.keys() == fitted.keys() and plain["pseudoscalar"] == fitted["pseudoscalar"]
    assert plain["m_ps"]["value"] is None and fitted["m_ps"]["value"] > 0
    assert "--fit-range" in plain["fits"]["m_ps"]["reason"] and flowgc("analyze", out).out.count("--fit-range") == 1
    with pytest.raises(fg.InputError, match="too short in time"):
        fg.load_run(out).estimate("m_ps")


@pytest.mark.parametrize("is_measured", [True, False])
def test_a_few_steps_with_a_polyakov_loop_do_not_give_its_time(tmp_path, is_measured):
    """A run of an earlier release has the column only in the steps that were added since."""
    loop = correlated(2000, 0.8)
    series = {"polyakov_loop": {"step": np.arange(1, 2001), "polyakov_loop": loop + 0j}} if is_measured else {}
    column = np.where(np.arange(2000) < 1988, np.nan, loop)
    write_run(tmp_path, 2000, parameters={"size": [4, 16]}, series=series, polyakov=column)
    found = fg.analyze(tmp_path)["autocorrelation_times"]["polyakov_loop"]["value"]
    assert found == (pytest.approx(4.5, rel=0.3) if is_measured else None)


def test_tiles_on_a_short_lattice_need_no_domain():
    assert fg.Parameters(size=(4, 64), beta=2, m0=0.1, tiles=(1, 2)).domain == (4, 8)


def test_the_subtracted_condensate_shares_the_doubts_of_the_bare_one(tmp_path):
    series = {"condensate": {"step": np.arange(1, 2001), "condensate": correlated(2000, 0.1)}}
    signs = np.where(np.arange(2000) % 20, 1, -1)
    found = fg.analyze(write_run(tmp_path, 2000, parameters={"size": [4, 8], "flavours": 1}, series=series, sign=signs))
    assert found["doubts"]["condensate_subtracted"] == found["doubts"]["condensate"] == ["heavy tails"]
