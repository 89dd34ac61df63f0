import dataclasses

import pytest
from helpers import ROOT, SHORT, assert_refused, flags

from flowgc_mpi import InputError, Parameters, read_parameters

TEXT = '# β for Zoë\nsize = "64x32"\nbeta = 6\nm0 = -0.03\nsteps = 1e3\nout = "my runs/été"\n'
EXPECTED = Parameters(size=(64, 32), beta=6.0, m0=-0.03, steps=1000, out="my runs/été")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_run_file_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "run.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_parameters(tmp_path / "run.toml") == EXPECTED


def test_a_no_break_space_is_a_space_outside_quotes(tmp_path):
    (tmp_path / "run.toml").write_text(TEXT.replace(" ", "\xa0"))
    assert read_parameters(tmp_path / "run.toml") == dataclasses.replace(EXPECTED, out="my\xa0runs/été")


def test_a_legacy_code_page_matters_only_in_a_value(tmp_path):
    path = tmp_path / "run.toml"
    path.write_bytes(TEXT.replace("été", "x").encode("cp1252", "replace"))
    assert read_parameters(path).out == "my runs/x"
    path.write_bytes(TEXT.encode("cp1252", "replace"))
    with pytest.raises(InputError, match=r"out .* UTF-8"):
        read_parameters(path)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("thermalise = 5", "'thermalize'"),
        ("L = 8", "'size'"),
        ("mass = 0.1", "'m0'"),
        ("kappa = 0.25", "not both"),
        ("[run]", "no sections"),
        ("seed = 1,5", "seed = 1,5"),
    ],
)
def test_a_mistake_in_a_run_file_is_named(flowgc, tmp_path, line, words):
    (tmp_path / "run.toml").write_text(TEXT + line + "\n")
    assert_refused(flowgc("run", tmp_path / "run.toml"), words)


def test_flags_override_the_file_and_kappa_stands_for_the_mass(tmp_path):
    (tmp_path / "run.toml").write_text(TEXT)
    found = read_parameters(tmp_path / "run.toml", kappa="0.276", size="32")
    assert found.size == (32, 32) and found.m0 == pytest.approx(1 / 0.552 - 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"beta": "nan"}, "beta must be a finite number above 0"),
        ({"m0": "-inf"}, "m0 must be"),
        ({"m0": -2}, "above -2"),
        ({"steps": -1}, "steps must be a whole number of at least 0"),
        ({"n1": 0}, "n1 must be"),
        ({"thermalize": 2.5}, "whole number"),
        ({"seed": 2**64}, "at most"),
        ({"size": "8x"}, "128x64"),
        ({"size": 100, "domain": 8, "block": 16}, "--size 96x96"),
        ({"size": 16, "domain": 8, "block": 16}, "--block 8 --domain 8"),
        ({"block": 6}, "multiple of domain"),
        ({"size": 7, "algorithm": "hmc"}, "even"),
        ({"algorithm": "sweep", "tiles": "2x1", "margin": 4}, "--size 16x8"),
        ({"algorithm": "HMX"}, "one of flowgc, sweep"),
        ({"size": 2**20}, "would fit"),
        ({"m0": "0,1"}, "decimal point"),
        ({"algorithm": "hmc", "flavours": 1}, "--algorithm sweep"),
        ({"hmc_every": 2, "m0": "0.1,0.2", "flavours": "2,2"}, "two equal flavours"),
        ({"max_time": "soon"}, "30m"),
        ({"start": "absent.npy"}, "absent.npy"),
        ({"windings": 1, "winding_size": 7}, "at most 6"),
    ],
    ids=str,
)
def test_impossible_parameters_are_refused_before_anything_is_written(flowgc, tmp_path, changes, words):
    assert_refused(flowgc("run", *flags(SHORT | changes), "--out", tmp_path / "run"), words)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("1.5m", 90), ("2h", 7200), ("1:30:00", 5400), ("1-00:00:01", 86401)]
)
def test_times(text, seconds):
    assert dataclasses.replace(EXPECTED, max_time=text).max_time == seconds


def test_the_shipped_run_files_are_the_papers_ensembles():
    found = {(p.algorithm, p.size, p.beta, p.m0) for p in map(read_parameters, (ROOT / "jobs").glob("*.toml"))}
    ensembles = [(3, -0.082626), (6, -0.034249), (8.45, 0)]
    assert found >= {(name, (128, 128), beta, m0) for name in ("flowgc", "sweep") for beta, m0 in ensembles}
