"""tests/data has files of each format, from the release that brought it. Every later release must open them.

No test here may need two processors to make the same chain: rounding grows from step to step.
"""

import hashlib
import json
import shutil

import h5py
import numpy as np
import pytest
import reference
from helpers import ROOT, SHORT, assert_refused, contents, flip_byte, history, run_short

import flowgc_mpi
from flowgc_mpi.errors import DamagedFileError
from flowgc_mpi.fermions.determinant import log_dets
from flowgc_mpi.flows.select import select_flow
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.records import Tuning
from flowgc_mpi.simulation.chain import Blueprint, Chains, Snapshot, lattice_for
from flowgc_mpi.storage.checkpoints import ChainState
from flowgc_mpi.storage.fields import read_header
from flowgc_mpi.storage.folder import RunFolder
from flowgc_mpi.storage.saved import StoredChain

STORED = ROOT / "tests/data/format1"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(STORED / "run", tmp_path / "run")


def test_a_stored_run_is_verified_analysed_and_extended(flowgc, old):
    before, summary = history(old), flowgc_mpi.analyze(old)
    assert flowgc("verify", old).status == 0 and contents(old) == contents(STORED / "run")
    assert (summary["steps"], summary["measurements"], summary["sources"]) == (12, 6, [None])
    assert summary["plaquette"]["value"] == pytest.approx(before["plaquette"].mean())
    run_short(old, steps=16, measure_every=3, sources=1)
    after = history(old)
    np.testing.assert_equal({name: after[name][: len(column)] for name, column in before.items()}, before)
    assert after["log_det"][-1] == pytest.approx(
        reference.lu_log_det(flowgc_mpi.load_links(old / "checkpoint.h5"), 0.1)
    )
    assert flowgc_mpi.measure_run(old) == 4 and flowgc("verify", old).status == 0
    assert flowgc_mpi.analyze(old)["measurements"] == 8


def test_todays_measurement_gives_the_stored_values():
    ours, stored = flowgc_mpi.measure(STORED / "run/checkpoint.h5", full=True, sources=1), history(STORED / "run")
    for name in ("pseudoscalar", "axial", "condensate", "wilson_loops"):
        np.testing.assert_allclose(ours[name], stored[f"measurements/{name}"][-1], atol=1e-8)


FORMAT_2 = {"algorithm": "sweep", "m0": (0.1, -0.2), "flavours": (2, 1), "instantons": 1, "replicas": 2}

FORMAT_3 = {"fermions": "staggered", "flavours": 1}


@pytest.mark.parametrize(
    ("folder", "values"), [("format1/run", {}), ("format2/run/replica0001", FORMAT_2), ("format3/run", FORMAT_3)]
)
def test_a_stored_field_is_followed_by_its_stored_steps(backend, folder, values):
    """Two steps are too few for rounding to grow, so this holds the random numbers and the steps to what they were."""
    chain, parameters = StoredChain(RunFolder(STORED.parent / folder)), flowgc_mpi.Parameters(**SHORT | values)
    (links,) = next(chain.read([field for field in chain.fields() if field.step == 8]))
    lattice = lattice_for(parameters, Communicator(), backend)
    statistics = json.loads(read_header(chain.folder.checkpoint).state)["statistics"]
    log_det, tuning = log_dets(lattice, links, parameters.theory.operators), Tuning(chain.history.settings, statistics)
    chains = Chains(
        Blueprint(parameters, Communicator()),
        lattice,
        [Snapshot(chain.history.definition.seed, 8, links, ChainState(log_det, tuning))],
    )
    for place in (8, 9):
        (row,) = chains.advance()
        for name in chain.history.steps.keys() & row.keys():
            np.testing.assert_allclose(row[name], chain.history.steps[name][place], atol=1e-7, err_msg=name)


def test_a_run_of_format_2_is_verified_analysed_and_extended(flowgc, tmp_path):
    out = shutil.copytree(STORED.parent / "format2/run", tmp_path / "run")
    summary, fields = flowgc_mpi.analyze(out), flowgc_mpi.load_links(out)
    assert (summary["steps"], summary["measurements"], summary["valence"][0]["m0"]) == (24, 24, 0.3)
    assert summary["observables"]["flux_squared"]["error"] > 0 and fields.shape == (6, 2, 8, 8)
    run_short(out, **FORMAT_2, steps=16, fields_per_file=9)
    assert flowgc("verify", out).status == 0
    np.testing.assert_array_equal(flowgc_mpi.load_links(out)[[0, 1, 2, 4, 5, 6]], fields)


def test_a_run_of_format_3_is_verified_analysed_and_extended(flowgc, tmp_path):
    out = shutil.copytree(STORED.parent / "format3/run", tmp_path / "run")
    run_short(out, **FORMAT_3, steps=16)
    summary = flowgc_mpi.analyze(out)
    assert flowgc("verify", out).status == 0 and (summary["steps"], summary["fermions"]) == (16, "staggered")


def test_a_stored_chain_keeps_its_rounding_beside_a_new_replica(tmp_path):
    def old_rounding(folder):
        return json.loads(read_header(folder / "checkpoint.h5").state)["old_rounding"]

    alone, joined = (shutil.copytree(STORED.parent / "format2/run", tmp_path / name) for name in ("alone", "joined"))
    run_short(alone, **FORMAT_2, steps=16)
    for steps in (13, 16):
        run_short(joined, **FORMAT_2 | {"replicas": 3}, steps=steps)
    assert [old_rounding(folder) for folder in sorted(joined.glob("replica0*"))] == [True, True, False]
    np.testing.assert_equal(history(joined / "replica0001"), history(alone / "replica0001"))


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
        file.attrs["format_version"] = 4
    assert_refused(flowgc(command, old), "format 4", "Upgrade")
