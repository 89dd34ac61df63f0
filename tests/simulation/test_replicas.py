import json
import shutil

import numpy as np
import pytest
from helpers import SHORT, assert_identical, assert_refused, contents, flags, flip_byte, history, run_short

import flowgc_mpi
from flowgc_mpi.planning import resources


def folders(out):
    return sorted(out.glob("replica0*"))


@pytest.mark.parametrize(
    "values",
    [
        {"size": (16, 8), "instantons": 1, "windings": 1, "measure_every": 5, "sources": 1},
        {"algorithm": "sweep", "size": (12, 20), "m0": (0.1, -0.1), "flavours": (2, 1), "n1": 2, "hmc_every": 0},
        {"algorithm": "sweep", "size": 16, "tiles": 2, "margin": 4, "flow": "coupling", "thermalize": 2, "steps": 4},
        {"algorithm": "sweep", "flavours": 0, "m0": None, "hmc_every": 3},
        {"algorithm": "gc2"},
    ],
    ids=str,
)
def test_each_replica_is_the_lone_chain_of_its_recorded_seed(tmp_path, values):
    values = {"thermalize": 16} | values
    out = run_short(tmp_path / "all", replicas=5, **values).out
    seeds = json.loads((out / "replicas.json").read_text())["seeds"]
    assert len(set(seeds)) == 5 and seeds[0] == SHORT["seed"]
    assert_identical(folders(out)[3], run_short(tmp_path / "lone", **values | {"seed": seeds[3]}).out)


def test_stopping_extending_adding_and_smaller_batches_change_nothing(tmp_path, monkeypatch):
    whole, out = run_short(tmp_path / "whole", replicas=5).out, tmp_path / "pieces"
    run_short(out, steps=3)  # a single chain becomes replica 0
    parameters = flowgc_mpi.Parameters(**SHORT | {"seed": None}, replicas=3, out=out)
    stopped = flowgc_mpi.run(parameters, on_step=lambda row: row["step"] == 6 and (out / "STOP").touch())
    assert (stopped.status, stopped.step) == ("stopped", -5)
    monkeypatch.setattr(resources, "_LARGEST_BATCH", 2)
    run_short(out, replicas=5, steps=8)
    assert run_short(out).step == 12
    for ours, theirs in zip([out, *folders(out)], folders(whole), strict=True):
        assert_identical(ours, theirs)


def test_the_commands_take_the_run_as_one(flowgc, tmp_path):
    result = flowgc("run", *flags(SHORT), "--replicas", 3, "--out", tmp_path)
    assert "36 steps in 3 replicas" in result.out and result.err.count("step 12/12") == 1
    assert flowgc("measure", tmp_path, "--json").json == {"measured": 9} and flowgc("verify", tmp_path).status == 0
    assert flowgc_mpi.analyze(tmp_path) == flowgc_mpi.analyze(*folders(tmp_path))
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path)[3:6], flowgc_mpi.load_links(folders(tmp_path)[1]))
    assert_refused(flowgc("run", *flags(SHORT | {"beta": 3}), "--out", tmp_path), "beta is 3")


def test_a_replica_of_another_run_is_named(flowgc, tmp_path):
    out = run_short(tmp_path / "run", replicas=2).out
    shutil.copytree(run_short(tmp_path / "other", seed=2).out, folders(out)[1], dirs_exist_ok=True)
    before = contents(out)
    for command in (("analyze", out), ("measure", out), ("run", *flags(SHORT | {"steps": 20}), "--out", out)):
        assert_refused(flowgc(*command), "replica0001", "another chain")
    assert flowgc("verify", out).status == 1 and contents(out) == before


def test_packs_hold_what_single_files_do(flowgc, tmp_path):
    single = flowgc_mpi.load_links(run_short(tmp_path / "single", replicas=2, save_every=1, steps=14).out)
    out = tmp_path / "packed"
    for steps in (3, 14):
        run_short(out, replicas=2, save_every=1, fields_per_file=8, steps=steps)
    assert len(list(out.glob("*/configs/*"))) == 6 and flowgc("verify", out).status == 0
    np.testing.assert_array_equal(flowgc_mpi.load_links(out), single)
    assert flowgc("export", out, tmp_path / "set.npz", "--thin", 5).status == 0
    with np.load(tmp_path / "set.npz") as exported:
        np.testing.assert_array_equal(exported["links"], single[[4, 9, 18, 23]])
        assert exported["step"].tolist() == [5, 10, 5, 10]
        assert exported["charge"][2] == history(folders(out)[1])["charge"][4]
    pack = folders(out)[0] / "configs/pack_00000004.h5"
    np.testing.assert_array_equal(flowgc_mpi.load_links(pack, index=2), single[5])
    flip_byte(pack, 0.9)
    assert "fails its checksum" in flowgc("verify", out).err


def test_a_pack_is_cut_back_to_the_checkpoint(tmp_path):
    class Crash(BaseException):
        pass

    def crash(row):
        if row["step"] == 9:
            raise Crash

    values = {"save_every": 1, "fields_per_file": 100}
    run_short(tmp_path / "run", **values, steps=4)
    with pytest.raises(Crash):
        flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT | values, out=tmp_path / "run"), on_step=crash)
    saved = len(history(tmp_path / "run")["step"])
    assert len(flowgc_mpi.load_links(tmp_path / "run")) == saved
    run_short(tmp_path / "run", **values | {"save_every": 2})
    whole = flowgc_mpi.load_links(run_short(tmp_path / "whole", save_every=1).out)
    expected = [links for step, links in enumerate(whole, 1) if step <= saved or step % 2 == 0]
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path / "run"), expected)


def test_output_that_will_not_fit_is_announced_at_the_start(flowgc, tmp_path):
    result = flowgc("run", *flags(SHORT | {"steps": 10**15, "max_time": 0.001}), "--out", tmp_path)
    assert result.err.index("will not fit on the disk") < result.err.index("thermalising")
