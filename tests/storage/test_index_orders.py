"""Sound fields are read in any gauge, and scrambled ones are never taken in silence."""

import numpy as np
import pytest
import reference
from helpers import assert_refused, run_short

import flowgc_mpi as fg
from flowgc_mpi.storage.arrays.numbered_names import natural_order

QUENCHED = ("--beta", 3, "--flavours", 0, "--out", "run")


def axial(size, beta, count):
    return np.array(list(reference.quenched_draws(size, beta, count, np.random.default_rng(0))))


AXIAL = axial((8, 12), 3.0, 40)
FIELDS = np.array([reference.gauge_transformed(links, seed) for seed, links in enumerate(AXIAL)])
in_both_gauges = pytest.mark.parametrize("fields", [FIELDS, AXIAL], ids=["random", "axial"])


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@in_both_gauges
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 3, 1), (1, 2, 3, 0), (2, 3, 1, 0)])
def test_two_fields_are_read_in_every_known_layout(fields, axes):
    np.save("a.npy", fields[:2].transpose(axes))
    np.testing.assert_array_equal(fg.load_links("a.npy", index=1), fields[1])


@in_both_gauges
@pytest.mark.parametrize("count", [2, 40])
@pytest.mark.parametrize("axes", [(1, 0, 2, 3), (2, 3, 0, 1)])
def test_fields_counted_between_mu_and_the_sites_are_refused_with_a_recipe(flowgc, fields, count, axes):
    array = fields[:count].transpose(axes)
    np.save("a.npy", array)
    result = flowgc("import", "a.npy", *QUENCHED)
    assert_refused(result, "another index order")
    np.testing.assert_array_equal(eval(result.err.partition("Save ")[2].partition(" with numpy")[0]), fields[:count])


@pytest.mark.parametrize(("side", "beta"), [(32, 2), (32, 3), (16, 1), (16, 0.3), (4, 0.001)])
def test_fields_in_an_axial_gauge_are_sound(side, beta, caplog):
    fields = axial((side, side), beta, 20)
    zeroed = fields - fields[:, :, :1, :1]
    for links in (fields, zeroed, zeroed + np.random.default_rng(0).normal(0, 1e-9, fields.shape)):
        for array in (links, np.moveaxis(links, 1, 3)):
            np.save("a.npy", array)
            np.testing.assert_array_equal(fg.load_links("a.npy", index=3), links[3])
        np.savetxt("a.txt", np.moveaxis(links[0], 0, 2).ravel())
        np.testing.assert_array_equal(fg.load_links("a.txt", time_axis=0), links[0])
    assert "order" not in " ".join(record.message for record in caplog.records if record.levelname == "WARNING")


def test_the_steps_of_slow_chains_are_no_direction():
    chains = axial((8, 8), 1.0, 4) + np.zeros((20, 1, 1, 1, 1))
    chains[:, :, 1] += np.random.default_rng(0).normal(0, 0.05, chains[:, :, 1].shape)
    for array in (chains, np.moveaxis(chains[:, 0], 1, 3)):
        np.save("a.npy", array)
        np.testing.assert_array_equal(fg.load_links("a.npy", index=0), chains[0, 0])


def test_the_user_can_insist_on_the_order(flowgc, tmp_path):
    links = reference.gauge_transformed(axial((8, 8), 3.0, 1)[0])[::-1]
    np.save("a.npy", links)
    assert_refused(flowgc("measure", "a.npy", "--m0", 0.1), "--keep-order")
    measured = flowgc("measure", "a.npy", "--m0", 0.1, "--keep-order", "--json").json
    assert measured["plaquette"] == pytest.approx(np.cos(reference.plaquettes(links)).mean())
    assert flowgc("import", "a.npy", "--keep-order", "--force", *QUENCHED).status == 0
    assert flowgc("export", "a.npy", "b.npy", "--keep-order").status == 0
    run_short(tmp_path / "started", start="a.npy", keep_order=True, thermalize=0, steps=0)
    for name in ("b.npy", "run/checkpoint.h5", "started/checkpoint.h5"):
        np.testing.assert_allclose(np.exp(1j * fg.load_links(name, keep_order=True)), np.exp(1j * links))


@pytest.mark.parametrize(
    "names",
    [
        ["t_1e-05", "t_0.25", "t_0.5", "t_0.75", "t_1", "t_1.25", "t_1.5", "t_10.0"],
        ["cfg_-10", "cfg_-2", "cfg_0", "cfg_3"],
        ["cfg-2.npy", "cfg-10.npy"],
        ["b2.50/run1.9", "b2.50/run1.10", "b2.50/run1.11", "b2.50/run2.1"],
    ],
)
def test_names_are_in_the_order_of_their_numbers(names):
    assert natural_order(names[::-1]) == list(range(len(names)))[::-1]
