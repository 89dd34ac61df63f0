import gzip

import h5py
import numpy as np
import pytest
import reference
from helpers import SHORT, assert_refused, flags, run_short

import flowgc_mpi
from flowgc_mpi.storage import text_numbers


def field(size):
    return reference.gauge_transformed(reference.random_links(size, 1, 0.4))


def four_fields():
    generator = np.random.default_rng(0)
    for links in reference.quenched_draws((8, 32), 3.0, 4, generator):
        gauge = generator.uniform(-np.pi, np.pi, (8, 32))
        yield links + np.stack([gauge - np.roll(gauge, -1, mu) for mu in (0, 1)])


def one_angle_a_line(path, links):
    _, n0, n1 = links.shape
    path.write_text("".join(f"{links[mu, x, y]:.20f}\n" for x in range(n0) for y in range(n1) for mu in (0, 1)))


def urbach(path, links):
    _, n0, n1 = links.shape
    lines = (f"{links[0, x1, x2]:.17e} {links[1, x1, x2]:.17e}\n" for x2 in range(n1) for x1 in range(n0))
    path.write_text("123.4\n\n" + "".join(lines))


def save(path, array):
    with path.open("wb") as file:
        np.save(file, array)


def lattlib(path, links):
    save(path, np.exp(1j * links[None]))


def with_extents(path, links):
    one_angle_a_line(path, links)
    path.write_text("{} {}\n".format(*links.shape[1:]) + path.read_text())


def compressed(path, links):
    one_angle_a_line(path, links)
    path.write_bytes(gzip.compress(path.read_bytes()))


def angles(path, links):
    save(path, links[None])


def channel_last(path, links):
    save(path, np.moveaxis(links, 0, -1))


def archive(path, links):
    with path.open("wb") as file:
        np.savez_compressed(file, beta=2.0, links=links)


def plain_hdf5(path, links):
    with h5py.File(path, "w") as file:
        file["field"] = links


TIME_LAST = (one_angle_a_line, urbach, lattlib, with_extents, compressed)


@pytest.mark.parametrize("size", [(8, 8), (12, 6)])
@pytest.mark.parametrize("write", [*TIME_LAST, angles, channel_last, archive, plain_hdf5])
def test_a_field_has_its_writers_time_plaquette_and_charge(flowgc, tmp_path, write, size):
    (x0, x1), flux = np.indices(size), 2 * np.pi / np.prod(size)
    links, path = (
        field(size) + np.stack([(x0 == size[0] - 1) * -size[0] * flux * x1, flux * x0]),
        tmp_path / "a field é.dat",
    )
    write(path, links)
    extents = ("--size", "6x12") if size[0] != size[1] and write in (one_angle_a_line, urbach, compressed) else ()
    results = flowgc("measure", path, "--m0", "-5e-2", "--json", *extents).json
    assert results["plaquette"] == pytest.approx(np.cos(reference.plaquettes(links)).mean(), abs=1e-13)
    assert results["charge"] == reference.charge(links) == 1
    if write in TIME_LAST:  # the boundary sign moves to the second direction
        links[0, -1] += np.pi
        links[1, :, -1] += np.pi
    assert results["log_det"] == pytest.approx(reference.lu_log_det(links, -0.05), abs=1e-9)


def test_the_time_axis_can_be_chosen(tmp_path):
    links = field((12, 6))
    save(tmp_path / "field", np.exp(1j * links))
    np.testing.assert_allclose(np.exp(1j * flowgc_mpi.load_links(tmp_path / "field", time_axis=0)), np.exp(1j * links))
    one_angle_a_line(tmp_path / "field", links)
    np.testing.assert_allclose(flowgc_mpi.load_links(tmp_path / "field", size="6x12", time_axis=1)[0], links[1].T)
    np.testing.assert_allclose(flowgc_mpi.load_links(tmp_path / "field", size="12x6", time_axis=0), links)


def test_a_text_field_from_windows(tmp_path):
    path = tmp_path / "field"
    urbach(path, field((8, 8)))
    path.write_bytes((path.read_text().replace("\n", " \r\n") + "\r\n").encode("utf-16"))
    np.testing.assert_array_equal(flowgc_mpi.load_links(path, time_axis=0), field((8, 8)))


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (2, 0, 1), (2, 1, 0)])
@pytest.mark.parametrize("size", [(8, 8), (16, 12)])
def test_another_index_order_is_refused_with_a_recipe_that_works(flowgc, tmp_path, axes, size):
    values = field(size).transpose(axes).ravel()
    np.savetxt(tmp_path / "field", values)
    result = flowgc("measure", tmp_path / "field", "--m0", 0)
    assert_refused(result, "another index order")
    np.testing.assert_array_equal(eval(result.err.partition("save ")[2].partition(" with numpy")[0]), field(size))


def test_a_start_is_checked_too(flowgc, tmp_path):
    one_angle_a_line(tmp_path / "field", field((16, 8)))
    command = ("run", *flags(SHORT | {"start": tmp_path / "field"}), "--out", tmp_path / "run", "--size")
    assert_refused(flowgc(*command, "16x8"), "--size 8x16", "--time-axis 0")
    with pytest.raises(flowgc_mpi.InputError, match="degrees"):
        run_short(tmp_path / "run", start=np.rad2deg(field((8, 8))))
    assert not (tmp_path / "run").exists() and flowgc(*command, "8x16").status == 0
    run_short(tmp_path / "array", start=field((8, 8)), thermalize=0, steps=0)
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path / "array/checkpoint.h5"), field((8, 8)))


@pytest.mark.parametrize("size", [(2, 2), (4, 4), (8, 8), (6, 10), (32, 32)])
def test_hot_fields_and_unwrapped_ones_still_load(tmp_path, size):
    for seed in range(20):
        turns = 2 * np.pi * np.random.default_rng(seed).integers(-9, 9, (2, *size))
        for links in (reference.random_links(size, seed), *([field(size) + turns] * (min(size) > 4))):
            one_angle_a_line(tmp_path / "field", links)
            np.testing.assert_allclose(flowgc_mpi.load_links(tmp_path / "field", size=size, time_axis=0), links)


@pytest.mark.parametrize("write", [one_angle_a_line, compressed])
def test_text_beyond_the_limit_is_refused(flowgc, tmp_path, monkeypatch, write):
    write(tmp_path / "field", np.zeros((2, 64, 64)))
    monkeypatch.setattr(text_numbers, "LARGEST_TEXT", 1 << 16)
    assert_refused(flowgc("measure", tmp_path / "field", "--m0", 0), "too large", "limit")


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: one_angle_a_line(path, field((32, 8))), "8x32 fits best"),  # as many sites as 16×16
        (lambda path: one_angle_a_line(path, field((12, 6))), "--size"),
        (lambda path: one_angle_a_line(path, np.hstack(list(four_fields()))), "4 fields, one after another"),
        (lambda path: np.savetxt(path, np.exp(1j * field((8, 4))).reshape(-1, 1).view(float)), "imaginary parts"),
        (lambda path: path.write_text("1,234\n2,345\n"), "decimal sign or mark thousands"),
        (lambda path: save(path, np.zeros((3, 2, 4, 4))), "--index"),
        (lambda path: save(path, np.zeros((4, 4, 3))), "shape (4, 4, 3)"),
        (lambda path: save(path, np.rad2deg(field((8, 8)))), "degrees"),
        (lambda path: save(path, field((8, 8))[::-1]), "another index order"),
        (lambda path: path.write_bytes(bytes(range(1, 200))), "line 1 is not text"),
        (lambda path: save(path, np.full((2, 4, 4), np.nan)), "not finite"),
        (lambda path: save(path, np.full((2, 4, 4), 2j)), "modulus"),
        (lambda path: save(path, np.array([{}], object)), "Pickles"),
        (lambda path: path.write_text("0.5\n0.2x\n"), "line 2"),
        (lambda path: path.write_text("4 4\n" + "0.1 0.2\n" * 15), "need 32 angles, but 30 follow"),
        (lambda path: path.write_text(""), "no known format"),
        (lambda path: None, "No such file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(flowgc, tmp_path, write, words):
    write(tmp_path / "field")
    assert_refused(flowgc("measure", tmp_path / "field", "--m0", 0), words)


def test_export_and_back(flowgc, tmp_path):
    out, target = run_short(tmp_path / "run").out, tmp_path / "all.npy"
    assert flowgc("export", out, target).status == 0
    np.testing.assert_array_equal(
        np.load(target), [flowgc_mpi.load_links(path) for path in sorted(out.glob("configs/*"))]
    )
    assert flowgc_mpi.measure(target, 0.1, index=2) == flowgc_mpi.measure(out / "configs/cfg_00000012.h5")
    assert_refused(flowgc("export", out, target), "exists already")
    assert_refused(flowgc("measure", target, "--index", 0), "--m0")
    assert_refused(flowgc("export", out, tmp_path / "all.txt"), ".npy or .npz")
    assert flowgc("export", out, tmp_path / "one.npz", "--index", 1).status == 0
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path / "one.npz"), np.load(target)[1])
