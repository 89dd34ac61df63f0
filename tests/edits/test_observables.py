"""A function that was edited, in whatever way, is never mixed with or taken for its old self."""

import functools
import shutil

import numpy as np
import pytest
from helpers import run_short

import flowgc_mpi
from flowgc_mpi.storage.history import read_history, write_history

EACH = {"measure_every": 1, "sources": 0, "thermalize": 2}
MEAN = "def f(field):\n    return np.cos({} * field.links).mean()\n"
FILES = {
    "body": MEAN.format("@"),
    "constant": "K = @\n" + MEAN.format("K"),
    "list": "K = [@]\n" + MEAN.format("K[0]"),
    "helper": "def k():\n    return @\n" + MEAN.format("k()"),
    "neighbour": "import beside\n" + MEAN.format("beside.K"),
    "data read on loading": "K = np.loadtxt('k.txt')\n" + MEAN.format("K"),
    "data read when called": MEAN.format("np.loadtxt('k.txt')"),
    "object": "class F:\n    k = @\n    def __call__(s, u):\n        return np.cos(s.k * u.links).mean()\nf = F()",
}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return run_short(tmp_path_factory.mktemp("base"), thermalize=2, save_every=1, fields_per_file=12).out


@pytest.fixture
def out(base, tmp_path):
    return shutil.copytree(base, tmp_path / "run")


@pytest.fixture
def write(tmp_path, monkeypatch):
    def files(text, k=1):
        (tmp_path / "own.py").write_text("import numpy as np\n" + text.replace("@", str(k)))
        (tmp_path / "beside.py").write_text(f"K = {k}")
        (tmp_path / "k.txt").write_text(str(k))
        return "own.py:f"

    monkeypatch.chdir(tmp_path)
    return files


def measured(out, function):
    return flowgc_mpi.measure_run(out, sources=0, observe=function)


def mean_and_warned(*runs):
    summary = flowgc_mpi.analyze(*runs)
    (result,) = summary["observables"].values()
    return result["value"], any("was edited" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("kind", FILES)
def test_an_edit_is_measured_anew_and_can_be_undone(out, write, kind):
    links = flowgc_mpi.load_links(out)
    for k, count in ((1, 12), (1, 0), (2, 12), (2, 0), (1, 0)):
        assert measured(out, write(FILES[kind], k)) == count
        assert mean_and_warned(out) == (pytest.approx(np.cos(k * links).mean()), False)


def at_one_step(field, bonus):
    return field.step + bonus * (field.step == 4)


@pytest.mark.parametrize(
    "make", [lambda k: functools.partial(at_one_step, bonus=k), lambda k: lambda field: at_one_step(field, k)]
)
def test_an_edit_that_changes_a_single_value_is_seen(out, make):
    assert [measured(out, make(k)) for k in (0, 0, 3)] == [12, 0, 12]
    assert mean_and_warned(out)[0] == pytest.approx(6.5 + 3 / 12)


@pytest.mark.parametrize(("k", "expected"), [(1, (6.5, False)), (2, (17.0, True))])
def test_a_run_that_saves_no_fields_sees_an_edit_to_a_data_file(tmp_path, write, k, expected):
    text = "def f(field):\n    return np.loadtxt('k.txt') * field.step\n"
    run_short("run", **EACH, save_every=0, steps=4, observe=write(text))
    run_short("run", **EACH, save_every=0, observe=write(text, k))
    assert mean_and_warned("run") == pytest.approx(expected)


def test_the_version_of_the_last_command_counts_whichever_file_and_replica_have_it(write):
    text, values = "def f(field):\n    return @\n", EACH | {"save_every": 1, "replicas": 2}
    run_short("run", **values, steps=4)
    measured("run", write(text, 1))
    run_short("run", **values, observe=write(text, 2))
    assert mean_and_warned("run") == (2, True)
    measured("run/replica0000", write(text, 1))
    assert mean_and_warned("run") == (1, True)


@pytest.mark.parametrize("save_every", [0, 1])
def test_a_mended_function_leaves_the_values_that_it_would_not_give(write, save_every):
    failing = write("def f(field):\n    assert field.step < 7\n    return field.step\n")
    with pytest.raises(flowgc_mpi.FlowgcError):
        run_short("run", **EACH, save_every=save_every, observe=failing)
    mended = write("def f(field):\n    return field.step * (field.step != 3)\n")
    run_short("run", **EACH, save_every=save_every, observe=mended)
    assert mean_and_warned("run") == (pytest.approx(np.mean(range(7, 13))), True)


def test_noise_and_other_functions_in_the_file_are_no_edit(out, write, caplog):
    text = "def f(field):\n    return np.random.default_rng().random()\ndef g(field):\n    return @\n"
    assert [measured(out, write(text, k)) for k in (1, 2)] == [12, 0]
    assert "two values for one field" in caplog.text


def test_values_under_the_fingerprint_of_version_0_2_are_continued_unless_they_differ(out, write):
    measured(out, write(FILES["constant"]))
    stored = read_history(out / "measurements.h5")
    kind = stored.series[-1].kind
    stored.series[-1] = stored.series[-1]._replace(kind=kind._replace(code=kind.code.split("-")[0]))
    write_history(out / "measurements.h5", stored)
    assert [measured(out, write(FILES["constant"], k)) for k in (1, 2)] == [0, 12]


@pytest.mark.parametrize(
    ("statement", "name"),
    [("from beside import K", "K"), ("import beside", "beside.K"), ("from box import beside", "beside.K")],
)
def test_an_edit_to_what_is_imported_in_the_body_is_seen(out, write, tmp_path, statement, name):
    (tmp_path / "box").mkdir()
    (tmp_path / "box/__init__.py").touch()
    text = f"def f(field):\n    {statement}\n    return field.step + {name} * (field.step == 4)\n"
    for k, count in ((0, 12), (0, 0), (3, 12)):
        (tmp_path / "box/beside.py").write_text(f"K = {k}")
        assert measured(out, write(text, k)) == count
