"""Files that another chain left in the folder, as after cp -r."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import SHORT, assert_refused, contents, flags, run_short

import flowgc_mpi

OTHERS = {"mass": {"m0": 0.5}, "seed": {"seed": 2}, "way": {}}
VALUES = {"save_every": 2, "thermalize": 2}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The last has all the parameters of ours, and starts from another field of the same name."""
    folder = tmp_path_factory.mktemp("runs")
    for name, changes in {"ours": {}, **OTHERS}.items():
        np.save(folder / "start.npy", np.full((2, 8, 8), 0.3 * (name == "way")))
        values = VALUES | {"start": folder / "start.npy"} | changes
        run_short(folder / name, **values, steps=4, fields_per_file=5)
        flowgc_mpi.measure_run(run_short(folder / name, **values).out, sources=1)
    return folder


USERS = {
    "measurements.h5": ("analyze", "measure", "run"),
    "configs/cfg_00000008.h5": ("measure", "export"),
    "configs/pack_00000002.h5": ("measure", "export"),
    "checkpoint.h5": ("run",),
    "history.previous.h5": (),
    "checkpoint.previous.h5": (),
}


@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("name", USERS)
def test_each_command_names_the_file_and_changes_nothing(flowgc, runs, tmp_path, other, name):
    out = shutil.copytree(runs / "ours", tmp_path / "run")
    shutil.copy(runs / other / name, out / name)
    before = contents(out)
    arguments = {
        "run": (*flags(SHORT | VALUES | {"steps": 20, "start": runs / "start.npy"}), "--out", out),
        "export": (out, tmp_path / "a.npy"),
    }
    for command in USERS[name]:
        assert_refused(flowgc(command, *arguments.get(command, (out,))), f"{name} belongs to another chain")
    result = flowgc("verify", out)
    assert result.status == 1 and f"{name} belongs to another chain" in result.err
    assert contents(out) == before and not (tmp_path / "a.npy").exists()


def test_a_run_does_not_write_over_fields_of_another_chain(flowgc, runs, tmp_path):
    out = run_short(tmp_path, **VALUES, steps=4).out
    shutil.copy(runs / "seed/configs/cfg_00000008.h5", out / "configs")
    assert_refused(flowgc("run", *flags(SHORT | VALUES), "--out", out), "cfg_00000008.h5 belongs to another chain")


def test_a_new_run_does_not_adopt_measurements(flowgc, runs, tmp_path):
    shutil.copy(runs / "mass/measurements.h5", tmp_path)
    assert_refused(flowgc("run", *flags(SHORT), "--out", tmp_path), "measurements.h5")


def test_a_column_that_is_new_is_unknown_in_the_old_rows(tmp_path):
    out = run_short(tmp_path, steps=4).out
    with h5py.File(out / "history.h5", "r+") as file:
        del file["flux_modes"], file["cores"]
    run_short(out)
    with h5py.File(out / "history.h5") as file:
        assert np.isnan(file["flux_modes"][:4]).all() and np.isfinite(file["flux_modes"][4:]).all()
        np.testing.assert_equal(file["cores"][3:5], [np.nan, 1])
