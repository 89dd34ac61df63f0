"""Every diagram against a dense inverse, by two routes that share nothing with the engine."""

import math
from itertools import combinations_with_replacement, product

import dense
import numpy as np
import pytest
from channels import brute_force
from helpers import DOMAIN_WALL, lattice_of

from flowgc_mpi import Channel, meson
from flowgc_mpi.channels import slices
from flowgc_mpi.channels.matrices import unpacked
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.channels import channel_matrices
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks, Theory

BETA = 1.5


def field(size=(3, 4), seed=0):
    return np.random.default_rng(seed).normal(0, 0.7, (2, *size))


def measured(links, channels, m0=0.1, flavours=2, fermions="wilson", mu=None, modes=None, comm=None, **quarks):
    """The channels and their columns, with every slice as a source."""
    sea = Theory.of(BETA, m0, flavours, fermions_named(fermions, mu))
    size, quarks = links.shape[1:], Quarks(sea.masses, fermions=sea.fermions)._replace(**quarks)
    options = ObservableOptions(channels=tuple(channels), modes=modes or size[1], sources=size[0])
    lattice = lattice_of(size, comm)
    fields = Fields(lattice, lattice.scatter(links if lattice.comm.is_root else None)[None], [Streams(1, 1)], quarks)
    observables = channel_matrices(Request(size, quarks, options, sea=sea))
    return observables, {name: column[0] for one in observables for name, column in one.measure(fields).items()}


def assert_as_brute_force(theory, channels, times=(1,), **values):
    observables, columns = measured(theory.links, channels, modes=theory.modes, **values)
    for observable in observables:
        operators, matrices = observable.matrix.channel.operators, unpacked(columns[observable.name])
        for time, (a, b) in product(times, combinations_with_replacement(range(len(operators)), 2)):
            expected = theory.entry(operators[a], operators[b], time)
            scale = math.sqrt(abs(matrices[time, a, a] * matrices[time, b, b]))
            assert abs(matrices[time, a, b] - expected) < 1e-10 * scale, (observable.name, time, a, b)


def test_the_four_channels_of_two_wilson_flavours():
    assert_as_brute_force(brute_force.wilson(field((2, 4)), BETA), ["pion", "eta", "sigma", "pipi"])


def test_with_some_of_the_modes_and_at_equal_times():
    assert_as_brute_force(brute_force.wilson(field((4, 7)), BETA, modes=3), ["pion", "eta"], times=(0, 2))


def test_one_flavour_has_a_valence_partner_outside_its_singlets():
    theory = brute_force.wilson(field((2, 3)), BETA, in_sea=(True, False))
    assert_as_brute_force(theory, ["pion", "eta", "sigma"], flavours=1)


def test_flavours_without_a_name_run_round_the_singlets():
    theory = brute_force.wilson(field((2, 3)), BETA, (0.1,) * 5, "uds..", (0,) * 5)
    assert_as_brute_force(theory, ["eta", "sigma"], flavours=5)


def test_several_masses_in_any_order():
    theory = brute_force.wilson(field(), BETA, (0.1, 0.1, 0.4), "uds", (1, 1, 0))
    kaon = Channel("kaon", [meson("su", "gamma5", 1), meson("sd", "one", 2) * meson("du", "gamma0", -1)])
    assert_as_brute_force(theory, ["eta", kaon], m0=(0.4, 0.1), flavours=(1, 2))


def test_three_pions_and_a_pion_that_mixes_with_them():
    pion, local = meson("du", "gamma5"), {"width": math.inf}
    mixed = [
        meson("du", "gamma5", **local),
        pion * meson("ud", "gamma5", 1) * meson("du", "gamma5", -1, derivative=True),
    ]
    theory = brute_force.wilson(field((2, 3)), BETA)
    assert_as_brute_force(theory, [Channel("three", [pion * pion * pion]), Channel("mixed", mixed)])


def test_a_valence_mass_with_a_periodic_boundary():
    links = field()
    periodic = links.copy()
    periodic[0, -1] += math.pi
    theory = brute_force.wilson(periodic, BETA, (0.3, 0.3))
    theory.links = links
    assert_as_brute_force(theory, ["pion", "eta"], masses=(0.3,), boundary="periodic")


def test_twisted_quarks():
    links = field()
    flavours = [(name, 0, np.linalg.inv(dense.twisted(links, 0.1, mu)), True) for name, mu in (("u", 0.2), ("d", -0.2))]
    assert_as_brute_force(
        brute_force.Theory(links, BETA, flavours), ["pion", "eta", "pipi"], fermions="twisted", mu=0.2
    )


@pytest.mark.parametrize("modes", [8, 4])
def test_staggered_quarks(modes):
    links = field((4, 8))
    inverse = np.linalg.inv(dense.staggered(links, 0.1))
    theory = brute_force.Theory(links, BETA, [("u", 0, inverse, True), ("d", 0, inverse, False)], True, modes)
    assert_as_brute_force(theory, ["pion", "eta"], times=(1, 2), fermions="staggered", flavours=1)


def test_domain_wall_quarks():
    links, fermions = field((2, 3)), fermions_named(DOMAIN_WALL, None)
    sites = np.eye(links[0].size)
    inverse = (
        np.kron(fermions.quark, sites)
        @ np.linalg.inv(dense.domain_wall(links, 0.1))
        @ np.kron(fermions.antiquark, sites)
    )
    theory = brute_force.Theory(links, BETA, [(name, 0, inverse, True) for name in "ud"])
    assert_as_brute_force(theory, ["pion", "eta", "pipi"], fermions=DOMAIN_WALL)


def test_two_pions_are_a_derivative_of_the_determinant():
    """⟨Π ψ̄ V_k ψ⟩ is the coefficient of Π j_k in det(D − Σ j_k V_k) / det D, which a sum over roots of 1 picks out."""
    theory, roots = brute_force.wilson(field((2, 2)), BETA), 0.03 * np.exp(2j * math.pi * np.arange(5) / 5)
    pair = meson("du", "gamma5", 1, width=math.inf) * meson("ud", "gamma5", -1, width=math.inf)

    def derivative(t, s):
        sources = np.zeros((4, *theory.propagator.shape), complex)
        for source, (time, one) in zip(sources, product((t, s), pair.terms[0].bilinears), strict=True):
            source[np.ix_(theory.sites(time), theory.sites(time))] = theory.vertex(one, time, time == s)
        strengths = np.array(list(product(roots, repeat=4)))
        ratios = np.linalg.det(np.eye(len(theory.propagator)) - np.tensordot(strengths, sources, 1) @ theory.propagator)
        return np.mean(ratios / strengths.prod(axis=1)).real

    found = measured(theory.links, [Channel("pair", [pair])])[1]["channels.pair"][1, 0]
    assert found == pytest.approx((derivative(1, 0) + derivative(0, 1)) / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("links", [field((4, 8)), np.zeros((2, 4, 8))], ids=["rough", "free"])
@pytest.mark.parametrize("kind", [{}, {"fermions": "staggered"}], ids=["wilson", "staggered"])
def test_gauge_invariance_with_some_of_the_modes(links, kind):
    """On the free field two modes tie at the cut, and rounding decides which is kept."""
    angles = np.random.default_rng(1).uniform(-9, 9, links.shape[1:])
    other = links + np.array([angles - np.roll(angles, -1, mu) for mu in (0, 1)])
    channels = ["pion", "eta"] + ([] if kind else ["sigma", "pipi"])
    first, second = (measured(one, channels, modes=4, **kind)[1] for one in (links, other))
    for name, column in first.items():
        np.testing.assert_allclose(second[name], column, rtol=1e-8, atol=1e-10, err_msg=name)


@pytest.mark.parametrize(
    "kind",
    [{}, {"fermions": "staggered", "flavours": 1}, {"fermions": "twisted", "mu": 0.2}, {"fermions": DOMAIN_WALL}],
    ids=["wilson", "staggered", "twisted", "domain wall"],
)
def test_the_controls_are_derivatives_of_the_weight_times_the_loop(kind):
    """F·O + ∂O is ∂(wO)/w, whose mean vanishes. Here ∂ is a difference, and w and O come from dense matrices."""
    links, name = field((4, 4)), kind.get("fermions", "wilson")
    observables, columns = measured(links, ["eta"], modes=2, **kind)

    def weighted_loop(t, s, angle):
        moved = links.copy()
        moved[1, t] += angle
        plaquettes = moved[0] + np.roll(moved[1], -1, 0) - np.roll(moved[0], -1, 1) - moved[1]
        matrices = {
            "wilson": lambda: [dense.wilson(moved, 0.1)] * 2,
            "staggered": lambda: [dense.staggered(moved, 0.1)],
            "twisted": lambda: [dense.twisted(moved, 0.1, mu) for mu in (0.2, -0.2)],
            DOMAIN_WALL: lambda: [dense.domain_wall(moved, 0.1)] * 2,
        }[name]()
        log_weight = BETA * np.cos(plaquettes).sum() + np.linalg.slogdet(matrices)[1].sum() / (
            1 + (name == "staggered")
        )
        inverses = np.linalg.inv(matrices)
        if name == DOMAIN_WALL:
            log_weight -= 2 * np.linalg.slogdet(dense.domain_wall(moved, 1.0))[1]
            fermions = fermions_named(name, None)
            inverses = np.kron(fermions.quark, np.eye(16)) @ inverses @ np.kron(fermions.antiquark, np.eye(16))
        theory = brute_force.Theory(moved, BETA, [("u", 0, one, True) for one in inverses], name == "staggered", 2)
        (bilinear,) = observables[0].matrix.channel.operators[-1].terms[0].bilinears
        return log_weight, theory.wick([(theory.vertex(bilinear, s), s)]).real

    def slope(t, s):
        (up, above), (down, below) = (weighted_loop(t % 4, s, angle) for angle in (1e-5, -1e-5))
        return (above * math.exp((up - down) / 2) - below * math.exp((down - up) / 2)) / 2e-5

    for time in (0, 1):
        expected = np.mean([slope(s + t, s) for s in range(4) for t in {time, -time}])
        assert columns["channels.eta.controls"][time, -1] == pytest.approx(expected, rel=1e-6)


def test_a_singular_slice_falls_back_on_the_checked_solver(monkeypatch):
    """At m0 = −1, D on a slice of the free field has no inverse, though D itself has one."""
    links = np.zeros((2, 3, 4))
    links[1, 0] = 1e-7
    calls, solving = [], slices.by_solving
    monkeypatch.setattr(slices, "by_solving", lambda *arguments: calls.append(1) or solving(*arguments))
    assert_as_brute_force(brute_force.wilson(links, BETA, (-1, -1)), ["pion"], m0=-1.0)
    assert calls
