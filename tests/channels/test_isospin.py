"""Operators whose isospins are known from the Clebsch–Gordan coefficients."""

import pytest
from helpers import CHOSEN, run_short

import flowgc_mpi
from flowgc_mpi import Channel, meson
from flowgc_mpi.channels import built_in
from flowgc_mpi.channels.flavours import flavours_of
from flowgc_mpi.channels.isospin import mixes_isospins
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.channels import channel_matrices
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks, Theory

SEAS = {
    "1": ((1,), {"u": 0, "d": 0}),
    "2": ((2,), {"u": 0, "d": 0}),
    "3": ((3,), {"u": 0, "d": 0, "s": 0}),
    "8": ((8,), {"u": 0, "d": 0, "s": 0}),
    "1+1": ((1, 1), {"u": 0, "d": 1}),
    "2+1": ((2, 1), {"u": 0, "d": 0, "s": 1}),
}


def is_mixture(sea, channel):
    counts, named = SEAS[sea]
    return mixes_isospins(channel, flavours_of(counts, named, is_twisted=False), {named["u"], named["d"]})


def m(flavours, momentum=0, **shape):
    return meson(flavours, "gamma5", momentum, **shape)


def neutral(momentum=0):
    return m("uu", momentum) - m("dd", momentum)


@pytest.mark.parametrize(
    ("sea", "operators", "is_mixed"),
    [
        ("2", [m("uu"), m("uu", width=2)], True),
        ("2", [1e-20 * m("uu")], True),
        ("1", [m("uu")], False),
        ("2", [m("uu"), 1e20 * m("dd")], False),
        ("2", [m("uu"), m("singlet")], False),
        ("2", [neutral()], False),
        ("2", [m("uu") + m("dd")], False),
        ("3", [m("uu") + m("dd")], True),
        ("8", [m("uu") + m("dd") + m("ss")], True),
        ("1+1", [m(0)], True),
        ("2", [m("du") * m("ud")], True),
        ("2", [m("du") * neutral()], False),  # two bosons at rest cannot have isospin 1
        ("2", [m("du", 1) * neutral(-1)], True),
        ("2", [m("du", 1) * neutral(-1) - m("du", -1) * neutral(1)], False),
        ("2+1", [m("su")], False),
        ("2+1", [m("su") * m("du")], False),
        ("2+1", [m("sd") * m("du")], True),
        ("2", [m("du") - m("du")], False),
    ],
)
def test_operators_that_mix_isospins_are_told_from_pure_ones(sea, operators, is_mixed):
    assert is_mixture(sea, Channel("own", operators)) == is_mixed


@pytest.mark.parametrize("sea", SEAS)
@pytest.mark.parametrize("name", built_in.CHANNELS)
def test_our_own_channels_are_pure(sea, name):
    light = {"1": "u", "3": "uds", "8": ""}.get(sea, "ud")
    operators = built_in.CHANNELS[name](built_in.Setting(len(SEAS[sea][0]), light, 3, True))
    assert not is_mixture(sea, Channel(name, operators))


def test_a_blend_of_the_pion_and_the_eta_is_in_doubt(tmp_path):
    channels = [Channel("blend", [meson("uu", "gamma1")]), Channel("pure", [meson("du", "gamma1")])]
    out = run_short(
        tmp_path, **CHOSEN, size="16x6", channels=channels, sources=0, measure_every=1, replicas=8, steps=20
    )
    summary = flowgc_mpi.analyze(out.out)
    assert "missed states" in summary["doubts"]["channels/blend/energies/0"]
    assert ["channels.blend" in warning for warning in summary["warnings"] if "isospin" in warning] == [True]


def matrix_of(channel, masses, counts, **options):
    options = ObservableOptions(channels=(channel,), **options)
    (matrix,) = channel_matrices(Request((24, 12), Quarks(masses), options, sea=Theory(2.0, masses, counts)))
    return matrix


@pytest.mark.parametrize(
    ("masses", "counts", "operators", "flaws"),
    [
        ((0.0, 0.5), (2, 1), [m("ss")], {"heavy_pairs"}),
        ((0.0, 0.5), (2, 1), [m(1)], {"heavy_pairs"}),
        ((0.0, 0.5), (2, 1), [m("du") * m("ss")], {"heavy_pairs"}),
        ((0.0, 0.5), (2, 1), [m("su") * m("ds")], {"heavy_pairs"}),
        ((0.0, 0.5), (2, 1), [m("ss"), m(0)], set()),
        ((0.0, 0.5), (2, 1), [m("su")], set()),
        ((0.5, 0.0), (2, 1), [m("ss")], set()),
        ((0.0, 0.5), (1, 1), [m("uu")], set()),
        ((0.0, 0.5), (1, 1), [m("dd")], {"heavy_pairs"}),
        ((0.0, 0.02), (1, 1), [m("dd")], {"mixes_isospins"}),
    ],
)
def test_unequal_masses_have_no_isospin_but_a_heavy_pair_can_turn_light(masses, counts, operators, flaws):
    settings = matrix_of(Channel("own", operators), masses, counts).settings()
    assert {name for name in ("mixes_isospins", "heavy_pairs") if settings[name]} == flaws


@pytest.mark.parametrize(
    ("masses", "counts", "operators", "is_blend"),
    [
        ((0.0, 0.5), (1, 1), [m("singlet"), m("singlet", width=2)], True),
        ((0.0, 0.5), (1, 1), [neutral()], True),
        ((0.0, 0.5), (1, 1), [neutral(), m("singlet")], False),
        ((0.0, 0.5), (1, 1), [m("uu")], False),
        ((0.0, 0.5), (2, 1), [m(0)], False),
        ((0.5, 0.0), (2, 1), [m(0)], True),  # the third flavour has the lighter meson
        ((0.5, 0.0), (2, 1), [m(1)], False),
        ((0.0, 0.01), (2, 1), [m(0)], True),  # of the octet and the singlet
        ((0.0, 0.01), (2, 1), [neutral()], False),
        ((0.0, 0.01), (2, 1), [m("su")], False),
        ((0.0,), (3,), [m("singlet")], False),
    ],
)
def test_each_mass_of_a_neutral_meson_needs_its_own_operator(masses, counts, operators, is_blend):
    assert matrix_of(Channel("own", operators), masses, counts).settings()["blends_masses"] == is_blend


@pytest.mark.parametrize("name", built_in.CHANNELS)
@pytest.mark.parametrize("counts", [(1, 1), (2, 1), (1, 2), (2, 2)])
@pytest.mark.parametrize("masses", [(0.0, 0.01), (0.0, 0.5)])
def test_our_own_channels_blend_no_masses(name, counts, masses):
    assert not matrix_of(name, masses, counts).settings()["blends_masses"]


@pytest.mark.parametrize(("modes", "are_few"), [(0, False), (2, True), (3, False), (12, False)])
def test_less_than_half_of_the_default_modes_are_few(modes, are_few):
    assert matrix_of("sigma", (0.0,), (2,), modes=modes).settings()["few_modes"] == are_few


def test_the_sigma_of_two_unlike_quarks_has_pairs_of_the_lighter_mesons():
    products = [term for term in matrix_of("sigma", (0.4, 0.0), (1, 1)).matrix.channel.terms if len(term.bilinears) > 1]
    assert {one.flavours for term in products for one in term.bilinears} == {"uu"}
