import errno
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import SHORT, assert_identical, assert_refused, contents, flags, flip_byte, history, run_short

import flowgc_mpi
from flowgc_mpi.errors import StorageError
from flowgc_mpi.parameters.options import Recorded, integer, option
from flowgc_mpi.storage import lock


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run_short(tmp_path_factory.mktemp("whole")).out


@pytest.fixture
def partial(tmp_path):
    """A run with its checkpoint at step 8 and the previous one at step 5."""
    run_short(tmp_path / "run", steps=5)
    return run_short(tmp_path / "run", steps=8).out


@pytest.mark.parametrize(
    "values",
    [
        {"measure_every": 3, "sources": 1, "hmc_every": 5},
        {"algorithm": "sweep", "size": 16, "tiles": 2, "margin": 4},
        {"algorithm": "hmc", "windings": 1, "thermalize": 6},
        {"algorithm": "gc2", "instantons": 3, "m0": (0.1, 0.3), "flavours": (1, 1)},
    ],
    ids=str,
)
def test_stopping_every_few_steps_changes_nothing(tmp_path, values):
    values = SHORT | {"thermalize": 24} | values
    run_short(tmp_path / "whole", **values)
    pieces, jobs = flowgc_mpi.Parameters(**values, out=tmp_path / "pieces"), 1

    def interrupt(row):
        if row["step"] % 5 == 0:
            (tmp_path / "pieces/STOP").touch()

    while flowgc_mpi.run(pieces, on_step=interrupt).stopped_by == "the stop file":
        jobs += 1
    assert jobs > 3
    assert_identical(tmp_path / "whole", tmp_path / "pieces")


def test_a_crash_at_any_rename_loses_nothing(tmp_path, whole, monkeypatch):
    class Crash(BaseException):
        pass

    def replace_or_crash(source, target):
        nonlocal left
        left -= 1
        if left < 0:
            raise Crash
        return replace(source, target)

    replace = Path.replace
    monkeypatch.setattr(Path, "replace", replace_or_crash)
    for allowed in range(9):
        left = allowed
        with pytest.raises(Crash):
            run_short(tmp_path / str(allowed))
        left = 10**6
        run_short(tmp_path / str(allowed))
        assert_identical(tmp_path / str(allowed), whole)


def test_the_time_limit_pauses_and_each_job_makes_progress(flowgc, tmp_path):
    arguments = ("run", *flags(SHORT), "--out", tmp_path / "run", "--status-file", tmp_path / "status")
    for done in (1, 2):
        result = flowgc(*arguments, "--max-time", "0.001s")
        assert result.status == 0 and f"time limit at thermalisation step {done} of 8" in result.out
        assert (tmp_path / "status").read_text() == "paused\n"
    assert flowgc(*arguments).status == 0 and (tmp_path / "status").read_text() == "complete\n"


def test_fewer_steps_cut_nothing_off(partial):
    before = contents(partial)
    assert run_short(partial, steps=2).step == 8 and contents(partial) == before


def test_a_drawn_seed_is_recorded_and_resumed(tmp_path):
    run_short(tmp_path / "drawn", seed=None, steps=5)
    run_short(tmp_path / "drawn", seed=None)
    with h5py.File(tmp_path / "drawn/history.h5") as file:
        seed = file.attrs["seed"]
    assert_identical(tmp_path / "drawn", run_short(tmp_path / "given", seed=seed).out)
    assert flowgc_mpi.analyze(run_short(tmp_path / "other", seed=None).out)["parameters"]["seed"] != seed


@pytest.mark.parametrize(
    ("name", "value"),
    [("beta", 2.5), ("m0", 0.2), ("seed", 2), ("size", 16), ("algorithm", "hmc"), ("n2", 3), ("thermalize", 9)],
)
def test_another_chain_is_refused_by_name(flowgc, whole, name, value):
    before = contents(whole)
    assert_refused(flowgc("run", *flags(SHORT | {name: value}), "--out", whole), f"{name} is ")
    assert contents(whole) == before


def test_another_flow_is_refused(whole):
    with pytest.raises(flowgc_mpi.InputError, match="flow is TreeFlow:128 here and was tree"):
        run_short(whole, flow=flowgc_mpi.TreeFlow(4, 2.0, knots=128))
    with pytest.raises(flowgc_mpi.InputError, match=r"flow is coupling:\S+ here and was tree"):
        run_short(whole, flow="coupling", n1=1)


def damage(path, how):
    if how == "empty":
        path.write_bytes(b"")
    elif how == "cut":
        os.truncate(path, path.stat().st_size // 2)
    elif how == "missing":
        path.unlink()
    elif how == "attribute":
        with h5py.File(path, "r+") as file:
            file.attrs["step"] = 7
    else:
        flip_byte(path, how)


@pytest.mark.parametrize(
    ("name", "how"),
    [("checkpoint", how) for how in ("empty", "cut", "missing", "attribute", 0.001, 0.99)]
    + [("history", "cut"), ("history", "missing")],
)
def test_a_damaged_file_is_named_and_the_previous_one_taken(flowgc, partial, whole, name, how):
    damage(partial / f"{name}.h5", how)
    result = flowgc("run", *flags(SHORT), "--out", partial)
    assert result.status == 0 and "falling back to" in result.err and "at step 5" in result.err
    assert how == "missing" or (f"{name}.h5 is damaged" in result.err and (partial / f"{name}.damaged.h5").exists())
    assert_identical(partial, whole)


@pytest.mark.parametrize(("name", "how"), [("checkpoint", "cut"), ("checkpoint", "missing"), ("history", "missing")])
def test_a_run_that_cannot_continue_is_left_as_it_is(flowgc, partial, name, how):
    for path in partial.glob(f"{name}*.h5"):
        damage(path, how)
    before = contents(partial)
    assert_refused(flowgc("run", *flags(SHORT), "--out", partial), "cannot continue", f"{name}.h5")
    assert contents(partial) == before


def test_a_newer_checkpoint_is_refused_and_not_passed_over(flowgc, partial):
    with h5py.File(partial / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 4
    assert_refused(flowgc("run", *flags(SHORT), "--out", partial), "format 4", "Upgrade")


@pytest.mark.parametrize("victim", ["cfg_00000012", "history", "checkpoint"])
def test_a_full_disk_leaves_the_last_state_whole(flowgc, partial, whole, monkeypatch, victim):
    def write_bytes(path, content, write=Path.write_bytes):
        write(path, content[: 99 if victim in path.name else None])
        if victim in path.name:
            raise OSError(errno.ENOSPC, "")

    with monkeypatch.context() as patch, pytest.raises(StorageError, match=f"{victim}.h5: No space left"):
        patch.setattr(Path, "write_bytes", write_bytes)
        run_short(partial)
    assert flowgc("verify", partial).status == 0 and not list(partial.rglob("*.partial"))
    assert_identical(run_short(partial).out, whole)


def test_a_folder_that_cannot_be_made_is_refused(flowgc, tmp_path):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file/run"):
        assert_refused(flowgc("run", *flags(SHORT), "--out", out), "cannot write to the folder")


def test_a_running_job_keeps_a_second_out_and_lets_analysis_in(flowgc, partial, whole, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE", 0.0)
    seen = []

    def visit(row):
        if row["step"] == 10:
            assert_refused(flowgc("run", *flags(SHORT), "--out", partial), "in use", str(os.getpid()))
            seen.append(flowgc("analyze", partial, "--json").json["steps"])

    flowgc_mpi.run(flowgc_mpi.Parameters(**SHORT, out=partial), on_step=visit)
    assert len(seen) == 1 and seen[0] >= 8
    assert_identical(partial, whole)


def test_a_run_starts_from_a_file_which_it_needs_only_once(tmp_path, whole):
    source = shutil.copy(whole / "configs/cfg_00000012.h5", tmp_path)
    run_short(tmp_path / "run", start=source, thermalize=0, steps=0)
    np.testing.assert_array_equal(flowgc_mpi.load_links(tmp_path / "run/checkpoint.h5"), flowgc_mpi.load_links(source))
    Path(source).unlink()
    assert len(history(run_short(tmp_path / "run", start=source, thermalize=0).out)["step"]) == 12


@dataclass(frozen=True, kw_only=True)
class WithNewOption(flowgc_mpi.Parameters):
    hits: int = option(integer(0), 1, "N", "an option of which nothing else knows")


@pytest.mark.parametrize(("first", "other"), [(1, 2), (2, 1), (2, 3)])
def test_a_declaration_is_enough_for_a_resume_to_refuse_another_value(tmp_path, first, other):
    def run(hits, steps):
        return flowgc_mpi.run(WithNewOption(**SHORT | {"thermalize": 0, "steps": steps}, hits=hits, out=tmp_path))

    run(first, 1)
    with pytest.raises(flowgc_mpi.InputError, match="holds another chain: hits is"):
        run(other, 2)
    assert run(first, 2).step == 2


def test_a_run_from_before_an_option_goes_on_with_its_default(partial, whole):
    flowgc_mpi.run(WithNewOption(**SHORT, out=partial))
    assert_identical(partial, whole)


def test_an_option_that_no_algorithm_lists_still_defines_the_chain():
    @dataclass(frozen=True, kw_only=True)
    class Unlisted(flowgc_mpi.Parameters):
        hits: int = option(integer(0), 1, "N", "", Recorded.BY_ALGORITHM)

    assert Unlisted(**SHORT, hits=2).chain("tree") != Unlisted(**SHORT).chain("tree")
