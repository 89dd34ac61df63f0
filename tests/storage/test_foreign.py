import numpy as np
import pytest
import reference
from helpers import assert_refused, run_short

import flowgc_mpi


def field(size):
    return reference.gauge_transformed(reference.random_links(size, 1, 0.4))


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
    save(path, np.exp(1j * np.array([[links[1].T, links[0].T]])))


def angles(path, links):
    save(path, links[None])


@pytest.mark.parametrize("size", [(8, 8), (12, 6)])
@pytest.mark.parametrize("write", [one_angle_a_line, urbach, lattlib, angles])
def test_the_formats_of_other_codes(flowgc, tmp_path, write, size):
    links, path = field(size), tmp_path / "a field é.dat"
    write(path, links)
    extents = ("--size", "12x6") if size[0] != size[1] and write in (one_angle_a_line, urbach) else ()
    found = flowgc("measure", path, "--m0", "-5e-2", "--json", *extents).json
    assert found["plaquette"] == pytest.approx(np.cos(reference.plaquettes(links)).mean(), abs=1e-13)
    assert found["log_det"] == pytest.approx(reference.lu_log_det(links, -0.05), abs=1e-9)
    np.testing.assert_allclose(np.exp(1j * flowgc_mpi.load_links(path, size=size)), np.exp(1j * links), atol=1e-13)


def test_the_time_axis_can_be_chosen(tmp_path):
    links = field((12, 6))
    save(tmp_path / "field", np.exp(1j * links))
    np.testing.assert_allclose(np.exp(1j * flowgc_mpi.load_links(tmp_path / "field", time_axis=0)), np.exp(1j * links))
    one_angle_a_line(tmp_path / "field", links)
    np.testing.assert_allclose(flowgc_mpi.load_links(tmp_path / "field", size="6x12", time_axis=1)[0], links[1].T)


def test_a_text_field_from_windows(tmp_path):
    path = tmp_path / "field"
    urbach(path, field((8, 8)))
    path.write_bytes((path.read_text().replace("\n", " \r\n") + "\r\n").encode("utf-16"))
    np.testing.assert_array_equal(flowgc_mpi.load_links(path), field((8, 8)))


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: one_angle_a_line(path, field((32, 8))), "32x8 fits best"),  # as many sites as 16×16
        (lambda path: one_angle_a_line(path, field((12, 6))), "--size"),
        (lambda path: save(path, np.zeros((3, 2, 4, 4))), "--index"),
        (lambda path: save(path, np.zeros((4, 4, 2))), "shape (4, 4, 2)"),
        (lambda path: save(path, np.full((2, 4, 4), np.nan)), "not finite"),
        (lambda path: save(path, np.full((2, 4, 4), 2j)), "modulus"),
        (lambda path: save(path, np.array([{}], object)), "Pickles"),
        (lambda path: path.write_text("0,5\n0,25\n"), "line 1"),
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
