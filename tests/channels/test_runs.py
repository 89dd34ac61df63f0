"""Channels as users ask for them: in runs, afterwards, with other quarks, and with requests that cannot be met."""

import math

import numpy as np
import pytest
from helpers import CHOSEN, ROOT, assert_refused, flags, run_short

import flowgc_mpi
from flowgc_mpi import Channel, InputError, meson

ALL = "pion,eta,sigma,pipi"
SIZE = CHOSEN | {"size": "12x8"}
EXAMPLE = ROOT / "examples/own_channel.py"
pion = meson("du", "gamma5")


def test_during_a_run_and_afterwards_are_the_same(tmp_path):
    during = run_short(tmp_path / "during", **SIZE, channels=ALL, measure_every=4, replicas=2).out
    after = run_short(tmp_path / "after", **SIZE, replicas=2).out
    assert flowgc_mpi.measure_run(after, channels=["pipi", "eta"]) == 6
    assert flowgc_mpi.measure_run(after, channels=ALL) == 6 and flowgc_mpi.measure_run(after, channels=ALL) == 0
    first, second = map(flowgc_mpi.load_run, (during, after))
    for name in (name for name in first.names if name.startswith("channels.")):
        np.testing.assert_allclose(first.values(name), second.values(name), rtol=1e-9, atol=1e-12, err_msg=name)
    assert first.values("channels.sigma").shape == (6, 12, 4, 4)
    single = flowgc_mpi.measure(min(after.glob("*/configs/*.h5")), channels="sigma")
    np.testing.assert_allclose(single["channels"]["sigma"], first.values("channels.sigma")[0, :7], rtol=1e-9)


def test_a_pion_without_smearing_is_that_of_the_walls(tmp_path):
    """Two routes to one correlator. The walls' noise has the mean 0, and they are for each site of a slice."""
    local = Channel("local", [meson("du", "gamma5", width=math.inf)])
    out = run_short(tmp_path, **SIZE, channels=[local], modes=8, sources=12, measure_every=1, steps=24).out
    run = flowgc_mpi.load_run(out)
    walls, distilled = run.values("pseudoscalar"), run.values("channels.local")[:, :, 0, 0] / 8
    differences = distilled[:, 1:7] / ((walls + np.roll(walls[:, ::-1], 1, 1)) / 2)[:, 1:7] - 1
    assert (abs(differences.mean(0)) < 4 * differences.std(0) / math.sqrt(24)).all() and differences.std() < 0.2


def test_the_version_of_a_channel_that_was_asked_for_last_is_analysed(tmp_path):
    out = run_short(tmp_path, **SIZE, save_every=1).out
    one, two = (Channel("own", [meson("du", "gamma5", width=w) for w in widths]) for widths in ([1], [1, 2]))
    for channel, modes in ((two, 6), (one, 6), (one, 4), (two, 6)):
        flowgc_mpi.measure_run(out, channels=[channel], modes=modes, sources=0)
        found = flowgc_mpi.analyze(out)["channels"]["own"]
        assert (found["operators"], found["modes"], found["measurements"]) == (len(channel.operators), modes, 12)


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    values = CHOSEN | {"size": "16x6", "m0": (0.1, 0.4), "flavours": (2, 1), "algorithm": "sweep"}
    channels = f"pion,pipi,{EXAMPLE}:kaon"
    return run_short(
        tmp_path_factory.mktemp("run"), **values, channels=channels, replicas=8, steps=10, measure_every=1
    ).out


def test_the_channels_agree_with_the_masses_of_the_walls(longer):
    summary = flowgc_mpi.analyze(longer)
    for channel, mass in (("pion", "m_ps"), ("kaon", "m_kaon")):
        ours, theirs = summary["channels"][channel]["energies"][0], summary[mass]
        errors = [one[part] for one in (ours, theirs) for part in ("error", "systematic_error")]
        assert abs(ours["value"] - theirs["value"]) < 4 * math.hypot(*errors) < 0.3


def test_the_views_have_the_channels(flowgc, longer, tmp_path):
    result = flowgc("analyze", longer, "--plot", tmp_path / "a.svg", "--csv", tmp_path / "a.csv")
    assert result.status == 0 and "kaon: a·E[0]" in result.out and "A second error is systematic" in result.out
    assert "effective energies of kaon" in (tmp_path / "a.svg").read_text()
    header, *rows = (line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines())
    assert header[-1] == "systematic_error"
    assert float(next(row for row in rows if row[1] == "channels.kaon.energies_0")[-1]) > 0
    matrix = flowgc_mpi.load_run(longer).obs("channels.pipi")
    assert (matrix.T, matrix.N) == (16, 4) and matrix.is_matrix_symmetric()


def test_valence_singlets_are_in_doubt(tmp_path):
    out = run_short(tmp_path, **CHOSEN, size="16x4", save_every=1, steps=60).out
    flowgc_mpi.measure_run(out, m0=0.5, channels="pion,pipi", sources=0)
    summary = flowgc_mpi.analyze(out)
    assert "channels" not in summary and summary["valence"][0]["channels"]["pion"]["energies"]
    assert "partially quenched" in summary["doubts"]["valence/0/channels/pipi/energies/0"]
    assert "partially quenched" not in summary["doubts"].get("valence/0/channels/pion/energies/0", [])


@pytest.mark.slow
def test_the_controls_keep_the_eta_and_take_its_noise(tmp_path):
    values = CHOSEN | {
        "size": "32x12",
        "beta": 9.0,
        "m0": 0.08,
        "fermions": "staggered",
        "flavours": 1,
    }
    length = {"replicas": 16, "steps": 60, "thermalize": 20, "measure_every": 1, "save_every": 0, "sources": 0}
    run = flowgc_mpi.load_run(run_short(tmp_path, **values | length, channels="eta").out)
    better, plain = (run.obs("channels.eta", plain=is_plain) for is_plain in (False, True))
    for time in range(4, 8):
        ours, theirs = better[time][0, 0], plain[time][0, 0]
        assert abs(ours.value - theirs.value) < 4 * theirs.dvalue and ours.dvalue < 0.85 * theirs.dvalue


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"channels": "pion,rho"}, "some of pion, eta, sigma, pipi"),
        ({"channels": "pion", "modes": 9}, "has 8 modes"),
        ({"channels": "pion", "modes": 3, "fermions": "staggered"}, "come in pairs"),
        ({"channels": "sigma", "fermions": "staggered"}, "tastes"),
        ({"channels": "pipi", "fermions": "staggered"}, "tastes"),
        ({"channels": "sigma", "fermions": "twisted", "mu": 0.1}, "twist mixes"),
        ({"channels": "eta", "flavours": 0}, "flavours of the sea"),
        ({"channels": f"{EXAMPLE}:kaon"}, "no flavour s"),
        ({"channels": f"{EXAMPLE}:pion"}, "must be a flowgc_mpi.Channel"),
        ({"channels": f"{EXAMPLE}:three_pions", "modes": 2}, "too few"),
    ],
)
def test_what_cannot_be_measured_is_refused_before_the_run(flowgc, tmp_path, values, words):
    assert_refused(flowgc("run", *flags({"size": 8, "beta": 2, "m0": 0.1, "out": tmp_path / "run"} | values)), words)
    assert not (tmp_path / "run").exists()


def test_too_little_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("flowgc_mpi.observables.channels.node_memory", lambda: 1e5)
    with pytest.raises(InputError, match="GB of memory for one field with 8 modes"):
        run_short(tmp_path, channels=ALL, modes=8)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: meson("ux", "gamma5"), "flavours"),
        (lambda: meson("ud", "g5"), "spin"),
        (lambda: meson("ud", "one", 0.5), "whole number"),
        (lambda: meson("ud", "one", width=math.nan), "width"),
        (lambda: 1j * pion, "real number"),
        (lambda: 1e200 * pion, "real number"),
        (lambda: pion**0.5, "power"),
        (lambda: Channel("a.b", [pion]), "one word"),
        (lambda: Channel("own", []), "list of operators"),
        (lambda: Channel("own", [pion, pion * pion]), "net flavour"),
        (lambda: Channel("own", [pion, meson("du", "gamma5", 1)]), "momentum"),
        (lambda: Channel("own", [pion, meson("du", "gamma1")]), "time is reflected"),
        (lambda: Channel("own", [pion * pion * pion * pion * pion]), "at most 4"),
    ],
)
def test_operators_that_make_no_channel(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_operators_take_the_usual_arithmetic_and_numbers_of_any_library():
    torch = pytest.importorskip("torch")
    assert -pion / 2 == np.float64(-0.5) * pion == torch.tensor(-0.5) * pion and pion**3 == pion * pion * pion
    assert meson("du", "one", torch.tensor(1), width=torch.tensor(2.0)) == meson("du", "one", np.int8(1), width=2)


@pytest.mark.parametrize(
    ("momenta", "covered"), [([(0, 0), (1, -1), (3, -3)], 1), ([(2, -2)], -1), ([(1, 0), (2, -1)], 2), ([(2, -1)], -1)]
)
def test_the_momenta_that_pairs_cover(momenta, covered):
    pairs = [meson("du", "gamma5", p) * meson("du", "gamma5", q) for p, q in momenta]
    assert Channel("own", pairs).covered_momentum == covered


def test_a_total_momentum_that_wraps_around_is_refused(tmp_path):
    """On the lattice it is 0, so the operator would keep its vacuum."""
    wrapped = Channel("own", [meson("du", "gamma5", 4) * meson("ud", "gamma5", 4)])
    with pytest.raises(InputError, match="total momentum 8, which a lattice of width 8 cannot tell from 0"):
        run_short(tmp_path, channels=[wrapped])


def test_with_doublers_a_momentum_wraps_around_at_half_the_width(tmp_path):
    """Beyond π/2 the lightest state is a slower pion of another taste."""
    moving = [Channel("own", [meson("du", "gamma5", momentum)]) for momentum in (2, 3)]
    run_short(tmp_path / "slow", fermions="staggered", steps=1, channels=moving[:1])
    with pytest.raises(InputError, match="total momentum 3, which a lattice of width 8 cannot tell from 1"):
        run_short(tmp_path / "fast", fermions="staggered", channels=moving[1:])
