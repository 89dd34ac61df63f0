"""A user's file behaves as a module that was imported."""

import pickle
import random
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import run_short

import flowgc_mpi
from flowgc_mpi.plugins import load_name, plugin_scope


@pytest.fixture
def write(tmp_path, monkeypatch):
    def file(name, text):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
        return name

    monkeypatch.chdir(tmp_path)
    return file


@pytest.mark.parametrize("name", ["own.py", "my-file.v2.py", "random.py", "folder/this.py"])
def test_its_objects_can_be_pickled_and_it_hides_no_other_module(write, name):
    write(name, "class Job:\n    pass\njob = Job()\n")
    with plugin_scope():
        job, kind = (load_name(f"{name}:{item}", "thing") for item in ("job", "Job"))
        assert type(pickle.loads(pickle.dumps(job))) is kind
        assert sys.modules["random"] is random and "this" not in sys.modules
    assert kind.__module__ not in sys.modules


def test_files_of_one_name_stay_apart_and_a_package_has_its_relative_imports(write):
    write("package/__init__.py", "")
    write("package/beside.py", "K = 2")
    files = [write("a/own.py", "K = 1"), write("package/own.py", "from .beside import K"), write("b/own.py", "K = 3")]
    with plugin_scope():
        assert [load_name(f"{file}:K", "thing") for file in files] == [1, 2, 3]


def test_numba_finds_its_cache(write):
    write("cached.py", "import numba, numpy\n@numba.njit(cache=True)\ndef f(x):\n    return numpy.ones(x).size\n")
    for hits in (0, 1):
        with plugin_scope():
            function = load_name("cached.py:f", "thing")
            assert function(2) == 2 and sum(function.stats.cache_hits.values()) == hits


def test_an_exit_on_loading_is_an_error(write):
    with pytest.raises(flowgc_mpi.InputError, match="SystemExit"):
        load_name(write("own.py", "raise SystemExit(0)") + ":f", "thing")


def test_a_change_of_the_working_folder_holds_for_the_plug_in_alone(write, tmp_path):
    write("code/k.txt", "7")
    write(
        "code/own.py",
        "import os, numpy\nos.chdir(os.path.dirname(__file__))\n"
        "def f(field):\n    k = numpy.loadtxt('k.txt')\n    os.chdir('/')\n    return k\n",
    )
    run_short("run", steps=4, sources=0, save_every=1, measure_every=2, observe="code/own.py:f")
    assert flowgc_mpi.measure_run("run", sources=0, observe="code/own.py:f") == 2
    assert Path.cwd() == tmp_path and not list(Path("code").rglob("*.h5"))
    assert flowgc_mpi.analyze("run")["observables"]["f"]["value"] == 7
    assert np.shape(flowgc_mpi.load_links("run")) == (4, 2, 8, 8)
