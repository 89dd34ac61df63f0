"""tests/data/format1 was written by release 0.1.0 and is never rewritten. Every later release must open it."""

import hashlib
import json
import shutil

import h5py
import numpy as np
import pytest
import reference
from helpers import ROOT, SHORT, assert_refused, assert_same_chain, flip_byte, history, run_short

import flowgc_mpi
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.flows.select import select_flow

STORED = ROOT / "tests/data/format1"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(STORED / "run", tmp_path / "run")


def test_a_stored_run_is_verified_analysed_and_extended(flowgc, old, tmp_path):
    assert flowgc("verify", old).status == 0
    summary = flowgc_mpi.analyze(old)
    assert (summary["steps"], summary["measurements"]) == (12, 6)
    assert summary["plaquette"]["value"] == pytest.approx(history(old)["plaquette"].mean())
    for out in (old, tmp_path / "new"):
        run_short(out, steps=16, measure_every=3, sources=1)
    assert_same_chain(old, tmp_path / "new")


def test_a_stored_model_is_loaded():
    flow = select_flow(str(STORED / "model.safetensors"), 4, 2.2, print)
    assert flow.beta == 2.2 and len(flow.layers) == 4


def test_a_configuration_is_as_the_manual_says(tmp_path):
    for out in (STORED / "run", run_short(tmp_path).out):
        with h5py.File(out / "configs/cfg_00000008.h5") as file:
            links, attributes = (
                file["links"][...],
                {name: np.asarray(value).tolist() for name, value in file.attrs.items()},
            )
        attributes = {name: value.decode() if isinstance(value, bytes) else value for name, value in attributes.items()}
        assert links.shape == (2, 8, 8) and links.dtype == np.float64
        assert attributes["format_version"] == 1 and attributes["flow"] == "tree" and attributes["version"]
        assert all(attributes[name] == SHORT[name] for name in ("beta", "m0", "seed", "domain", "block"))
        assert attributes["charge"] == reference.charge(links) == history(out)["charge"][7]
        assert history(out)["log_det"][7] == pytest.approx(reference.lu_log_det(links, 0.1))

        checksum, mask = attributes.pop("checksum"), 2**64 - 1
        total = int(hashlib.sha256(json.dumps(attributes, sort_keys=True).encode()).hexdigest()[:16], 16)
        for place, bits in enumerate(links.ravel().view(np.uint64).tolist(), 1):
            z = (bits + place * 0x9E3779B97F4A7C15) & mask
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
            z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
            total += z ^ z >> 31
        assert checksum == f"{total & mask:016x}"


def test_no_flipped_bit_changes_a_field_unnoticed(tmp_path):
    source, path = STORED / "run/configs/cfg_00000004.h5", tmp_path / "field.h5"
    links, noticed = flowgc_mpi.load_links(source), 0
    for where in np.linspace(0, 0.9999, 300):
        shutil.copy(source, path)
        flip_byte(path, where)
        try:
            np.testing.assert_array_equal(flowgc_mpi.load_links(path), links)
        except DamagedFileError:
            noticed += 1
    assert noticed > 100


def test_verify_names_every_bad_file(flowgc, old):
    flip_byte(old / "configs/cfg_00000004.h5", 0.99)
    shutil.copy(old / "configs/cfg_00000008.h5", old / "configs/cfg_00000009.h5")
    with h5py.File(old / "history.h5", "r+") as file:
        file["charge"][11] += 1
    result = flowgc("verify", old)
    assert result.status == 1 and "cfg_00000008" not in result.err
    assert all(
        words in result.err for words in ("04.h5 is damaged", "09.h5 holds the field of step 8", "12.h5 has plaquette")
    )


@pytest.mark.parametrize(
    ("command", "name"), [("analyze", "history.h5"), ("verify", "checkpoint.h5"), ("measure", "history.h5")]
)
def test_a_newer_format_is_refused(flowgc, old, command, name):
    with h5py.File(old / name, "r+") as file:
        file.attrs["format_version"] = 2
    assert_refused(flowgc(command, old), "format 2", "Upgrade")
