"""Operators whose isospins are known from the Clebsch–Gordan coefficients."""

import pytest
from helpers import CHOSEN, run_short

import flowgc_mpi
from flowgc_mpi import Channel, meson
from flowgc_mpi.channels import built_in
from flowgc_mpi.channels.flavours import flavours_of
from flowgc_mpi.channels.isospin import mixes_isospins

SEAS = {
    "1": ((1,), {"u": 0, "d": 0}),
    "2": ((2,), {"u": 0, "d": 0}),
    "3": ((3,), {"u": 0, "d": 0, "s": 0}),
    "8": ((8,), {"u": 0, "d": 0, "s": 0}),
    "1+1": ((1, 1), {"u": 0, "d": 1}),
    "2+1": ((2, 1), {"u": 0, "d": 0, "s": 1}),
}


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
    assert mixes_isospins(Channel("own", operators), flavours_of(*SEAS[sea], is_twisted=False)) == is_mixed


@pytest.mark.parametrize("sea", SEAS)
@pytest.mark.parametrize("name", built_in.CHANNELS)
def test_our_own_channels_are_pure(sea, name):
    light = {"1": "u", "3": "uds", "8": ""}.get(sea, "ud")
    operators = built_in.CHANNELS[name](built_in.Setting(len(SEAS[sea][0]), light, 3, True))
    assert not mixes_isospins(Channel(name, operators), flavours_of(*SEAS[sea], is_twisted=False))


def test_a_blend_of_the_pion_and_the_eta_is_in_doubt(tmp_path):
    channels = [Channel("blend", [meson("uu", "gamma1")]), Channel("pure", [meson("du", "gamma1")])]
    out = run_short(
        tmp_path, **CHOSEN, size="16x6", channels=channels, sources=0, measure_every=1, replicas=8, steps=20
    )
    summary = flowgc_mpi.analyze(out.out)
    assert "missed states" in summary["doubts"]["channels/blend/energies/0"]
    assert ["channels.blend" in warning for warning in summary["warnings"] if "isospin" in warning] == [True]
