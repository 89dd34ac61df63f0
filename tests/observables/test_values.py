"""Every observable against a dense inverse or its definition."""

import hashlib

import numpy as np
import pytest
import reference
from helpers import lattice_of

import flowgc_mpi
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.correlators import Correlators
from flowgc_mpi.observables.walls import WallObservable, Walls
from flowgc_mpi.parallel.streams import Purpose, Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.theory import Quarks

GAMMA0, GAMMA1 = reference.GAMMA
GAMMA5 = np.diag([1, -1])


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def walls_of(size, count, seed=0):
    """The times and the phases of a measurement at the step 0."""
    generator = Streams(seed, 0).generator(Purpose.SOURCE)
    first = generator.integers(size[0])
    return [
        ((first + k * size[0] // count) % size[0], np.exp(2j * np.pi * generator.random(size[1]))) for k in range(count)
    ]


def dense_correlator(left, right, walls, sink=np.eye(2), source=np.eye(2), momentum=0.0):  # noqa: B008
    """Σ_x tr S_left† sink S_right source, for each site of the walls."""
    waves, total = np.exp(1j * momentum * np.arange(left.shape[1])), 0
    for time, phases in walls:
        first, second = (
            np.einsum("absdt,d->abst", s[:, :, :, time], x) for s, x in ((left, phases), (right, phases * waves))
        )
        total = total + np.roll(
            np.einsum("abst,su,abuv,vt,b->a", first.conj(), sink, second, source, waves.conj()), -time
        )
    return total.real / len(walls) / left.shape[1]


@pytest.mark.parametrize(
    ("size", "roughness", "m0", "boundary", "count"),
    [
        ((8, 12), 1.0, -0.15, "antiperiodic", 19),
        ((9, 7), np.pi, -0.7, "periodic", 3),
        ((18, 4), np.pi, -0.6, "antiperiodic", 2),
    ],
)
def test_a_whole_measurement(size, roughness, m0, boundary, count):
    links = reference.random_links(size, 1, roughness)
    walls = walls_of(size, count, seed=int(hashlib.sha256(links.tobytes()).hexdigest()[:15], 16))  # an array's own
    inverse = reference.propagator(links, m0, boundary)
    ours = flowgc_mpi.measure(links, m0, full=True, sources=count, boundary=boundary, momenta=2)
    pseudoscalar, loops = dense_correlator(inverse, inverse, walls), np.einsum("absabt,ts->a", inverse, GAMMA5)
    assert_close(ours["pseudoscalar"], pseudoscalar)
    assert_close(ours["axial"], dense_correlator(inverse, inverse, walls, GAMMA0))
    assert_close(ours["vector"], dense_correlator(inverse, inverse, walls, GAMMA5 @ GAMMA1, GAMMA1 @ GAMMA5))
    assert_close(
        ours["moving_pseudoscalar"],
        [dense_correlator(inverse, inverse, walls, momentum=2 * np.pi * k / size[1]) for k in (1, 2)],
    )
    assert_close(ours["pseudoscalar_loops"], loops)
    assert_close(ours["scalar_loops"], np.einsum("absabs->a", inverse).real)
    assert_close(ours["condensate"], np.einsum("absabs", inverse).real / np.prod(size))

    def correlation(x):
        return np.array([np.mean(x * np.roll(x, -t)) for t in range(size[0])]) / size[1]

    assert_close(ours["eta"], pseudoscalar - 2 * correlation(loops))
    assert_close(ours["plaquette_correlator"], correlation(np.angle(np.exp(1j * reference.plaquettes(links))).sum(1)))
    assert_close(complex(*ours["polyakov_loop"].values()), np.exp(1j * links[0]).prod(0).mean())


def test_two_masses_in_a_batch_of_fields():
    fields, masses = np.array([reference.random_links((6, 4), seed) for seed in (1, 2)]), (0.1, -0.3)
    ours = Correlators(Request((6, 4), Quarks(masses), ObservableOptions(sources=2))).measure(
        Fields(lattice_of((6, 4)), fields, [Streams(0, 0)] * 2, Quarks(masses))
    )
    inverses = [reference.propagator(fields[1], m0) for m0 in masses]
    assert_close(
        ours["pseudoscalar"][1], [[dense_correlator(a, b, walls_of((6, 4), 2)) for b in inverses] for a in inverses]
    )


def test_gauge_invariance(monkeypatch):
    """The correlators are invariant once their noise is averaged, which a complete set of walls does exactly."""
    waves = np.exp(2j * np.pi * np.outer(range(5), range(5)) / 5)
    monkeypatch.setattr(WallObservable, "batches", lambda *_: [Walls(np.full((1, 5), 2), waves[None])])
    links = reference.random_links((6, 5), 3)
    ours, theirs = (
        flowgc_mpi.measure(x, -0.2, full=True, sources=5, momenta=1)
        for x in (links, reference.gauge_transformed(links))
    )
    assert ours.pop("polyakov_loop") == pytest.approx(theirs.pop("polyakov_loop"))
    for key, value in ours.items():
        assert_close(value, theirs[key])


def test_wilson_loops_of_a_uniform_flux_and_as_products_of_links():
    (x0, x1), flux = np.indices((8, 12)), 2 * np.pi * 2 / 96
    uniform = np.stack([np.where(x0 == 7, -8 * flux * x1, 0), flux * x0])
    assert_close(flowgc_mpi.measure(uniform, 1, full=True)["wilson_loops"], np.cos(flux * np.outer(*[range(1, 5)] * 2)))
    links = reference.random_links((8, 6))
    time, space = (sum(np.roll(links[mu], -k, mu) for k in range(length)) for mu, length in enumerate((3, 2)))
    loop = np.cos(time + np.roll(space, -3, 0) - np.roll(time, -2, 1) - space).mean()
    assert_close(flowgc_mpi.measure(links, 1, full=True)["wilson_loops"][2][1], loop)
