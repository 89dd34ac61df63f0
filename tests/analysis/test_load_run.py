import shutil

import numpy as np
import pytest
from analysis.synthetic import correlated, cosh, write_run
from helpers import ROOT, run_short

import flowgc_mpi as fg


def assert_same(obs, estimate):
    obs.gamma_method()
    assert (obs.value, obs.dvalue) == pytest.approx((estimate["value"], estimate["error"]), rel=1e-9)


def test_it_agrees_with_analyze_on_replicas_with_signs_and_several_masses(tmp_path):
    def condensate(field):
        return np.exp(1j * field.links[0, 0, :3])

    theory = {"m0": (0.1, -0.3), "flavours": (2, 1), "algorithm": "sweep", "observe": [condensate], "sources": 1}
    run_short(tmp_path, **theory, replicas=3, steps=41, measure_every=4, save_every=4, eigenvalues=2)
    fg.measure_run(tmp_path, m0=0.3, sources=1)
    run, summary = fg.load_run(tmp_path, discard=3), fg.analyze(tmp_path, discard=3)
    assert (run.values("sign") < 0).any() and run.values("pseudoscalar").shape == (30, 2, 2, 8)
    for name in ("plaquette", "sign", "log_det"):
        assert_same(run.obs(name), summary[name])
    assert_same(run.obs("sign", of=np.positive), summary["sign"])
    assert_same(run.obs("acceptance_level3", of=np.positive), summary["levels"]["level3"]["acceptance"])
    assert_same(run.obs("eigenvalues")[0], summary["eigenvalues"][0])
    assert_same(run.obs("charge", of=np.square), summary["charge_squared"])
    assert_same(run.obs("condensate")[1], summary["condensates"][1])
    assert_same(run.obs("pseudoscalar")[0, 0].symmetric()[2], summary["pseudoscalar"][2])
    assert_same(run.obs("wilson_loops")[1, 2], summary["wilson_loops"]["2x3"])
    assert_same(run.obs("observables.condensate")[2].imag, summary["observables"]["condensate"][2]["imag"])
    assert_same(run.obs("valence_0.3.condensate"), summary["valence"][0]["condensate"])
    rows = run.rows("condensate")
    assert (
        rows["step"].tolist() == [*range(4, 41, 4)] * 3 and rows["replica"].tolist() == [0] * 10 + [1] * 10 + [2] * 10
    )
    by_hand = np.average(run.values("condensate")[:, 0], weights=rows["weight"])
    assert by_hand == pytest.approx(summary["condensate"]["value"])
    shutil.rmtree(tmp_path / "replica0001")
    assert set(fg.load_run(tmp_path).rows("charge")["replica"]) == {0, 2}


def test_a_difference_of_series_with_other_spacings_has_its_true_error(tmp_path, caplog):
    steps, slow = np.arange(5, 20001, 5), correlated(4000, 0.8, 7)
    own = {"step": steps, "value": correlated(20000, 0.8, 1)[steps - 1] + 0.01 * slow}
    run = fg.load_run(write_run(tmp_path, series={"own": own}))
    difference = np.subtract(*run.obs("own", "plaquette"))
    difference.gamma_method()
    assert difference.dvalue == pytest.approx(0.01 * np.sqrt(9 / 4000), rel=0.2) and not caplog.text
    run.obs("plaquette")
    assert "obs(A, B)" in caplog.text


def test_a_matrix_of_correlators_goes_into_a_gevp(tmp_path):
    overlaps = np.array([[1.0, 0.5], [0.4, -1.0]])
    exact = np.einsum("in,jn,nt->tij", overlaps, overlaps, [cosh(0.2), cosh(0.5)])
    values = exact * np.random.default_rng(0).normal(1, 1e-4, (20, 64, 1, 1))
    run = fg.load_run(write_run(tmp_path, 20, series={"own": {"step": np.arange(1, 21), "value": values}}))
    assert run.obs("own").Eigenvalue(1, ts=3, state=1, sort=None).m_eff()[3].value == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_runs_of_earlier_releases(version):
    out = ROOT / f"tests/data/format{version}/run"
    run = fg.load_run(out)
    assert run.values("plaquette").mean() == pytest.approx(fg.analyze(out)["plaquette"]["value"], abs=0.02)
    assert len(run.values("pseudoscalar")) == len(run.rows("pseudoscalar")["step"]) > 0


def test_mistakes_are_named(tmp_path):
    run = fg.load_run(write_run(tmp_path, 20))
    with pytest.raises(fg.InputError, match="Did you mean 'plaquette'"):
        run.values("plaqette")
    with pytest.raises(fg.InputError, match="20 rows"):
        run.obs("charge", of=np.sum)
    with pytest.raises(fg.InputError, match="5 fields are too few"):
        fg.load_run(tmp_path, discard=15).obs("charge")


def test_values_that_are_left_out_are_counted(tmp_path, caplog):
    run = fg.load_run(write_run(tmp_path, 300))
    run.obs("charge", of=lambda q: np.stack([q, np.where(q == 0, np.inf, q)], axis=1))
    assert f"infinite in {np.count_nonzero(run.values('charge') == 0)} of 300 rows" in caplog.text


def test_a_frozen_quantity_is_not_given_the_error_0_silently(tmp_path, caplog):
    run = fg.load_run(write_run(tmp_path, 300, charge=np.ones(300, int)))
    assert "the charge is frozen" in caplog.text
    run.obs("charge", of=np.square)
    assert "the function of charge never changes" in caplog.text


def test_replicas_that_disagree_about_one_time_of_a_correlator(tmp_path, caplog):
    for replica in range(4):
        values = np.random.default_rng(replica).normal(size=(300, 64)) + replica * (np.arange(64) == 5)
        own = {"step": np.arange(1, 301), "value": values}
        write_run(tmp_path / f"replica{replica:04d}", 300, replica + 1, series={"own": own})
    fg.load_run(tmp_path).obs("own")
    assert caplog.text.count("the replicas disagree about own") == 1


@pytest.mark.parametrize("replicas", [1, 20])
def test_two_loads_combine_rightly_or_draw_a_warning(tmp_path, caplog, replicas):
    steps = 800 // replicas
    for k in range(replicas):
        write_run(tmp_path / f"replica{k:04d}", steps, k + 1, plaquette=correlated(steps, 0, k))
    whole = fg.load_run(tmp_path).obs("plaquette")
    fg.load_run(tmp_path).obs("charge")
    assert not caplog.text
    run = fg.load_run(tmp_path, discard=steps // 20)
    difference = run.obs("plaquette") - whole
    difference.gamma_method()
    is_right = difference.dvalue == pytest.approx(np.sqrt(1 / 760 - 1 / 800), rel=0.35)
    assert (is_right, "loaded before" in caplog.text) == (replicas == 1, replicas > 1)
