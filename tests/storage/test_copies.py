"""Runs that were copied with links, repacked, or have lost a part."""

import json
import os
import shutil
import time

import h5py
import numpy as np
import pytest
from helpers import SHORT, contents, run_short

import flowgc_mpi
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.storage import lock

PACKED = {"thermalize": 2, "save_every": 1, "fields_per_file": 100}


def run_until(out, step):
    parameters = flowgc_mpi.Parameters(**SHORT | PACKED, out=out)
    flowgc_mpi.run(parameters, on_step=lambda row: row["step"] == step and (out / "STOP").touch())
    return out


@pytest.fixture(scope="module")
def links(tmp_path_factory):
    return flowgc_mpi.load_links(run_short(tmp_path_factory.mktemp("whole"), **PACKED).out)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_linked_copy_and_its_original_leave_each_other_alone(flowgc, tmp_path, links, link):
    original = run_until(tmp_path / "original", 5)
    copy = shutil.copytree(original, tmp_path / "copy", copy_function=link)
    for first, second, step in ((copy, original, 8), (original, copy, None), (copy, original, None)):
        before = contents(second)
        run_until(first, step)
        assert contents(second) == before or (link is os.symlink and second is copy)
        assert flowgc("verify", first).status == 0
        np.testing.assert_array_equal(flowgc_mpi.load_links(first), links[:step])


@pytest.mark.parametrize("name", ["configs/cfg_00000012.h5", "measurements.h5"])
def test_a_link_to_a_file_that_has_gone_is_reported(flowgc, tmp_path, name):
    original = run_short(tmp_path / "original").out
    flowgc_mpi.measure_run(original, sources=0)
    copy = shutil.copytree(original, tmp_path / "copy", copy_function=os.symlink)
    (original / name).unlink()
    result = flowgc("verify", copy)
    assert result.status == 1 and f"{name} is a link to a file that has gone" in result.out + result.err


def test_a_linked_copy_of_a_running_job_has_a_lock_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT", 0.05)
    monkeypatch.setattr(lock, "LAPSE", 0.5)
    monkeypatch.setattr(lock, "_PATIENCE", 0.1)
    with lock.locked(Communicator(), tmp_path / "run/.lock") as check_original:
        shutil.copytree(tmp_path / "run", tmp_path / "copy", copy_function=os.link)
        time.sleep(0.2)
        with lock.locked(Communicator(), tmp_path / "copy/.lock"):
            check_original()
        with pytest.raises(flowgc_mpi.InputError, match="in use"), lock.locked(Communicator(), tmp_path / "run/.lock"):
            pass


@pytest.mark.parametrize("layout", [{}, {"compression": "gzip"}, {"chunks": True}, {"dtype": ">f8"}], ids=str)
def test_a_repacked_pack_is_continued(flowgc, tmp_path, links, layout):
    (pack,) = run_until(tmp_path, 5).glob("configs/*.h5")
    with h5py.File(pack) as old, h5py.File(tmp_path / "new", "w") as new:
        new.attrs.update(old.attrs)
        for name in old:
            new.create_dataset(name, data=old[name][...], **layout if name == "links" else {})
    (tmp_path / "new").replace(pack)
    assert flowgc("verify", tmp_path).status == flowgc("verify", run_until(tmp_path, None)).status == 0
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path), links)


@pytest.mark.parametrize(
    ("per_file", "name", "words"),
    [(4, "pack_00000001", "1 to 4"), (4, "pack_00000005", "5 to 8"), (4, "pack_00000009", "9 to 12"), (1, "*12", "12")],
)
def test_saved_fields_that_have_gone_are_named(flowgc, tmp_path, per_file, name, words):
    run_short(tmp_path, **PACKED | {"fields_per_file": per_file})
    next(tmp_path.glob(f"configs/{name}.h5")).unlink()
    result = flowgc("verify", tmp_path)
    assert result.status == 1 and f"lacks {per_file} of its saved fields, at the steps {words}\n" in result.err
    assert f"steps {words}" in flowgc("export", tmp_path, tmp_path / "set.npy").err


def test_a_gap_in_a_run_without_a_record_is_found_by_its_spacing(flowgc, tmp_path):
    run_short(tmp_path, **PACKED | {"fields_per_file": 4})
    with h5py.File(tmp_path / "history.h5", "r+") as file:
        del file.attrs["saved"]
    assert flowgc("verify", tmp_path).status == 0
    (tmp_path / "configs/pack_00000005.h5").unlink()
    assert "steps 5 to 8" in flowgc("verify", tmp_path).err


def test_fields_that_were_never_saved_are_not_missed(flowgc, tmp_path):
    for steps, save_every in ((3, 1), (6, 0), (9, 1), (16, 3)):
        run_short(tmp_path, thermalize=2, steps=steps, save_every=save_every)
    (tmp_path / "checkpoint.h5").unlink()  # the job goes back to the one before
    run_short(tmp_path, thermalize=2, steps=20, save_every=5)
    assert flowgc("verify", tmp_path).status == 0


@pytest.mark.parametrize(("gone", "recorded"), [(0, True), (2, True), (1, False)])
def test_a_replica_that_has_gone_is_named_and_the_others_keep_their_numbers(flowgc, tmp_path, gone, recorded):
    values = {"thermalize": 2, "steps": 4, "replicas": 3}
    out = run_short(tmp_path / "run", **values).out
    whole = flowgc_mpi.load_links(out)
    if not recorded:
        listed = json.loads((out / "replicas.json").read_text())
        (out / "replicas.json").write_text(json.dumps({key: listed[key] for key in listed.keys() - {"begun"}}))
    shutil.rmtree(out / f"replica000{gone}")
    result = flowgc("verify", out)
    assert result.status == 1 and f"replica000{gone} is missing" in result.err
    assert f"replica000{gone} is missing" in flowgc("export", out, tmp_path / "set.npz").err
    with np.load(tmp_path / "set.npz") as exported:
        assert exported["replica"].tolist() == sorted({0, 1, 2} - {gone})
    np.testing.assert_array_equal(flowgc_mpi.load_links(run_short(out, **values).out), whole)
