import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
from helpers import assert_refused, run_short

import flowgc_mpi as fg
from flowgc_mpi.importing.sources import Sources
from flowgc_mpi.storage.arrays.unpacking import Unpacker
from flowgc_mpi.storage.stacks import Hints

QUENCHED = ("--beta", 2, "--flavours", 0)


def draws(count, beta=2.0, size=(8, 6), seed=0):
    return np.array(list(reference.quenched_draws(size, beta, count, np.random.default_rng(seed))))


def write_binary(path, links):
    places = [(x, t, mu) for x in range(links.shape[2]) for t in range(links.shape[1]) for mu in (0, 1)]
    records = (struct.pack("<3i2d", x, t, m, np.cos(links[m, t, x]), np.sin(links[m, t, x])) for x, t, m in places)
    path.write_bytes(b"".join(records))


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_binary_files_in_natural_order_make_a_run_for_every_command(flowgc, tmp_path):
    fields = draws(12)
    for number, links in enumerate(fields):
        write_binary(tmp_path / f"conf_{number}.ctxt", links)
    files = sorted(tmp_path.glob("conf_*"))
    result = flowgc("import", *files, "--beta", 2, "--m0", 0.1, "--out", "run")
    assert result.status == 0 and "field 12/12" in result.err and "warning" not in result.err
    np.testing.assert_allclose(np.exp(1j * fg.load_links("run")), np.exp(1j * fields), atol=1e-12)
    run = fg.load_run("run")
    assert run.values("log_det") == pytest.approx([np.real(reference.lu_log_det(links, 0.1)) for links in fields])
    assert run.values("charge").tolist() == [round(reference.charge(links)) for links in fields]
    for command in (["measure"], ["verify"], ["analyze", "--plot", "a.png", "--csv", "a.csv"], ["export", "a.npz"]):
        assert flowgc(command[0], "run", *command[1:]).status == 0
    text = flowgc("analyze", "run", "--json").out
    assert "NaN" not in text and '"measurements": 12' in text
    assert_refused(flowgc("run", "--size", "8x6", "--beta", 2, "--m0", 0.1, "--out", "run"), "imported")
    files[0].write_bytes(files[0].read_bytes()[:-28])
    assert_refused(flowgc("measure", files[0], "--m0", 0.1), "Is it whole?")


@pytest.mark.parametrize(
    "theory", [{"m0": "0.1,-0.3", "flavours": "2,1"}, {"fermions": "twisted", "mu": 0.1, "m0": -0.1}], ids=str
)
def test_a_run_that_is_imported_again_has_the_same_history(flowgc, tmp_path, theory):
    run_short("first", **theory, algorithm="sweep", save_every=1, fields_per_file=5)
    flags = [f"--{name}={value}" for name, value in theory.items()]
    assert flowgc("import", *tmp_path.glob("first/configs/*"), "--beta", 2, *flags, "--out", "second").status == 0
    first, second = fg.load_run("first"), fg.load_run("second")
    for name in set(second.names) - {"seconds", "equations", "equation_pulls", "flux_equations"}:
        np.testing.assert_allclose(second.values(name), first.values(name), atol=1e-8, err_msg=name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5"])
def test_an_array_is_read_piece_by_piece(name):
    fields = np.random.default_rng(0).normal(0, 0.1, (64, 2, 64, 64))
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file["links"] = fields
    else:
        (np.save if name == "a.npy" else np.savez)(name, fields)
    sources = Sources([name], Hints(), Unpacker())
    tracemalloc.start()
    sums = [links.sum() for _, batch in sources.batches(np.arange(64)) for links in batch]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sums == pytest.approx(fields.sum(axis=(1, 2, 3))) and peak < fields.nbytes / 3


def test_one_odd_field_among_many_does_not_make_them_degrees(flowgc):
    fields = draws(20)
    fields[-1] = np.random.default_rng(1).uniform(-20, 20, fields[-1].shape)
    np.save("a.npy", fields)
    np.save("b.npy", np.rad2deg(draws(20, 6.0)))
    assert flowgc("import", "a.npy", *QUENCHED, "--out", "run").status == 0
    assert_refused(flowgc("import", "b.npy", *QUENCHED, "--out", "other"), "degrees")


def test_complex_links_are_turned_as_measure_turns_them_with_one_warning(flowgc):
    np.save("a.npy", np.exp(1j * draws(3)))
    assert flowgc("import", "a.npy", *QUENCHED, "--out", "run").err.count("turned") == 1
    np.testing.assert_array_equal(fg.load_links("run", index=1), fg.load_links("a.npy", index=1))


def test_what_cannot_be_a_chain_is_refused_and_leaves_nothing(flowgc, tmp_path):
    fields = draws(20)
    arrays = {"a": fields, "b": fields[5:], "c": draws(2, size=(8, 8)), "q": np.zeros(19), "r": fields[[0, 1, 1, 2]]}
    arrays["p"] = np.zeros(24)
    for name, array in arrays.items():
        np.save(name, array)
    for arguments, words in [
        (["a.npy", "b.npy"], ["field 0 of b.npy is a duplicate of field 5 of a.npy"]),
        (["a.npy", "./a.npy"], ["duplicate"]),
        (["a.npy", "c.npy"], ["mixed sizes", "8x8", "8x6"]),
        (["a.npy", "--log-q", "q.npy"], ["19 values", "20 fields"]),
        (["r.npy", "a.npy", "--log-q", "p.npy"], ["a.npy comes before r.npy"]),
        (["a.npy", "--beta", 6], ["do not suit β = 6", "look like beta = "]),
    ]:
        assert_refused(flowgc("import", *QUENCHED, "--out", "run", *arguments), *words)
    assert len(list(tmp_path.iterdir())) == len(arrays)
    assert "rejected steps" in flowgc("import", "r.npy", *QUENCHED, "--out", "run").err
    assert_refused(flowgc("import", "a.npy", *QUENCHED, "--out", "run"), "exists already")
    assert flowgc("import", "a.npy", "b.npy", *QUENCHED, "--force", "--out", "forced").status == 0


def test_imports_that_overlap_are_no_replicas(flowgc):
    fields = draws(300)
    parts = {
        "early": fields[:150],
        "late": fields[150:],
        "middle": fields[140:200],
        "rounded": fields[:99].astype("f4"),
    }
    for name, part in parts.items():
        np.save(name, part)
        assert flowgc("import", f"{name}.npy", *QUENCHED, "--out", name).status == 0
    assert fg.analyze("early", "late")["steps"] == 300
    for name in ("middle", "rounded"):
        assert_refused(flowgc("analyze", "early", name), name, "shares about")


def test_samples_are_not_silently_taken_for_a_chain_nor_pooled(flowgc):
    for seed in (0, 1):
        np.savez(f"{seed}.npz", links=draws(20, seed=seed), log_q=np.zeros(20))
        assert flowgc("import", f"{seed}.npz", *QUENCHED, "--log-q", f"{seed}.npz", "--out", f"run{seed}").status == 0
    assert len(fg.analyze("run0", "run1")["ensembles"]) == 2
    for number, file in enumerate(["0.npz", *Path("run0/configs").iterdir()]):
        assert "not reweighted" in flowgc("import", file, *QUENCHED, "--out", f"chain{number}").err


def import_samples(flowgc, beta, count, *theory):
    fields = draws(count, beta, (8, 8))
    np.save("a.npy", fields)
    log_q = [beta * np.cos(reference.plaquettes(links)).sum() - 1e4 for links in fields]
    np.savetxt("q.csv", log_q, header="\ufeffln q", comments="", newline="\r\n", encoding="utf-8")
    assert flowgc("import", "a.npy", "--beta", 2, *theory, "--log-q", "q.csv", "--out", "run").status == 0
    return fg.analyze("run")


def test_samples_are_reweighted_to_the_exact_theory(flowgc):
    summary, run = import_samples(flowgc, 2.05, 3000, "--m0", 0.1), fg.load_run("run")
    for key, exact in {"plaquette": 0.71540, "charge_squared": 1.031}.items():  # as in test_exactness.py
        assert abs(summary[key]["value"] - exact) < 3.5 * summary[key]["error"]
    assert abs(run.values("plaquette").mean() - 0.71540) > 5 * summary["plaquette"]["error"]
    assert run.obs("plaquette").dvalue == summary["plaquette"]["error"]
    assert 1000 < summary["effective_sample_size"] < 3000 and not summary["warnings"]
    with h5py.File("run/history.h5") as file:
        assert file.attrs["format_version"] == 3


def test_weights_with_a_heavy_tail_put_everything_in_doubt(flowgc):
    summary = import_samples(flowgc, 1.3, 1000, "--flavours", 0)
    assert "heavy tail" in summary["warnings"][0] and "heavy weights" in summary["doubts"]["plaquette"]


@pytest.mark.parametrize(
    ("theory", "is_other"),
    [
        (("--m0", 0.1), False),
        (("--kappa", 1 / 4.2), False),
        (("--m0", 0.2), True),
        (("--flavours", 0), True),
        (("--m0", 0.1, "--fermions", "staggered"), True),
    ],
)
def test_our_own_files_know_their_theory(flowgc, tmp_path, theory, is_other):
    run_short(tmp_path / "made", algorithm="sweep")
    result = flowgc("import", *tmp_path.glob("made/configs/*"), "--beta", 2, *theory, "--out", "run")
    assert result.status == 0 and ("was made at β = 2, m0 = 0.1," in result.err) == is_other


def test_the_checkpoint_of_an_import_is_measured_as_its_last_field(flowgc):
    fields = draws(4)
    np.save("a.npy", fields)
    assert flowgc("import", "a.npy", "--beta", 2, "--m0", 0.1, "--out", "run").status == 0
    results = flowgc("measure", "run/checkpoint.h5", "--json").json
    assert results["plaquette"] == pytest.approx(np.cos(reference.plaquettes(fields[-1])).mean())
    assert results["log_det"] == pytest.approx(np.real(reference.lu_log_det(fields[-1], 0.1)))
