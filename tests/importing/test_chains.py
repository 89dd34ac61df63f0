"""Which fields an import takes, and into which chains it puts them."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import scipy.io
from helpers import assert_refused

import flowgc_mpi as fg

QUENCHED = ("--beta", 2, "--flavours", 0, "--device", "cpu", "--out", "run")
DRAWS = np.array(list(reference.quenched_draws((4, 6), 2.0, 240, np.random.default_rng(0))))
FIELDS = DRAWS[:12]


def side_by_side(steps, chains, stay=0.9):
    """Chains (steps, chains, 2, L0, L1) that mostly make a tiny step, and else draw a new field."""
    generator = np.random.default_rng(1)
    fields = DRAWS[: steps * chains].reshape(steps, chains, *DRAWS.shape[1:]).copy()
    for step in range(1, steps):
        stays = generator.random(chains) < stay
        fields[step, stays] = fields[step - 1, stays] + generator.normal(0, 0.01, fields[step, stays].shape)
    return fields


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(flowgc, *arguments):
    result = flowgc("import", *arguments, *QUENCHED)
    assert result.status == 0, result.err
    return result


def assert_replicas(chains):
    assert len(list(Path("run").glob("replica0*"))) == len(chains)
    for number, chain in enumerate(chains):
        np.testing.assert_array_equal(fg.load_links(f"run/replica{number:04d}"), chain)


@pytest.mark.parametrize(
    ("steps", "chains", "stored", "flags"),
    [
        (40, 3, lambda fields: [fields], ()),
        (8, 12, lambda fields: [fields], ()),
        (12, 8, lambda fields: [fields.swapaxes(0, 1)], ()),
        (10, 10, lambda fields: [fields.swapaxes(0, 1)], ()),
        (40, 3, lambda fields: [fields[:25], fields[25:]], ()),
        (40, 3, lambda fields: [np.concatenate(fields)], ("--chains", 3)),
        (24, 8, lambda fields: [np.concatenate(fields.swapaxes(0, 1))], ("--chains", 8)),
        (40, 3, lambda fields: fields.swapaxes(0, 1), ("--chains", 3)),
        (20, 3, lambda fields: fields, ("--chains", 3)),
    ],
)
def test_chains_become_replicas_however_they_are_stored(flowgc, steps, chains, stored, flags):
    fields = side_by_side(steps, chains)
    for number, array in enumerate(stored(fields)):
        np.save(f"part{number}.npy", array)
    result = imported(flowgc, "part*.npy", *flags)
    assert f"{chains} chains" in result.out and "warning" not in result.err
    assert_replicas(fields.swapaxes(0, 1))


def test_replicas_may_share_a_cold_start_and_reject_steps(flowgc):
    fields = DRAWS[:90].reshape(30, 3, 2, 4, 6).copy()
    fields[0], fields[1, 0], fields[11, 1] = 0, 0, fields[10, 1]
    np.save("a.npy", fields)
    np.save("flat.npy", np.concatenate(fields[2:]))
    assert_refused(flowgc("import", "flat.npy", *QUENCHED), "--chains 3")
    assert_refused(flowgc("import", "a.npy", "--chains", 4, *QUENCHED), "3 or 30 chains")
    assert "2 of 90 fields are duplicates" in imported(flowgc, "a.npy").err
    assert_replicas(fields.swapaxes(0, 1))
    assert flowgc("verify", "run").status == 0
    expected = np.mean([np.cos(reference.plaquettes(links)).mean() for links in np.concatenate(fields)])
    assert fg.analyze("run")["plaquette"]["value"] == pytest.approx(expected)


def test_chains_that_take_turns_draw_a_warning(flowgc):
    np.save("a.npy", np.concatenate(side_by_side(40, 6)))
    assert "--chains 6" in imported(flowgc, "a.npy").err


@pytest.mark.parametrize("stored", [lambda q: q, np.ravel, np.transpose])
def test_batches_of_samples_keep_their_log_q(flowgc, stored):
    log_q = np.random.default_rng(0).normal(size=(4, 3))
    np.savez("a.npz", links=FIELDS.reshape(4, 3, 2, 4, 6), logq=stored(log_q), action=log_q + 1)
    imported(flowgc, "a.npz", "--log-q", "a.npz")
    np.testing.assert_array_equal(fg.load_links("run"), FIELDS)
    np.testing.assert_array_equal(fg.load_run("run").values("log_q"), log_q.ravel())


@pytest.mark.parametrize(
    "text",
    [
        lambda q: "ln q\r\n" + "".join(f"{value}\r\n".replace(".", ",") for value in q),
        lambda q: ",action,log_q\n" + "".join(f"{k},3.5,{value}\n" for k, value in enumerate(q)),
        lambda q: "# step ln q\n" + "".join(f"{10 * k} {value}\n" for k, value in enumerate(q)),
        lambda q: "".join(f'"{value:,}"\n' for value in q),
        lambda q: ", ".join(map(str, q)),
        lambda q: "note;ln q;\n" + "".join(f"a, b;{value};\n".replace(".", ",") for value in q),
        lambda q: "# the log_q of each sample\n" + "".join(f"{value}\n" for value in q),
    ],
)
def test_log_q_as_people_save_it(flowgc, text):
    log_q = [-1200.25 - k for k in range(12)]
    np.save("a.npy", FIELDS)
    Path("q.csv").write_text(text(log_q))
    imported(flowgc, "a.npy", "--log-q", "q.csv")
    assert fg.load_run("run").values("log_q").tolist() == log_q


@pytest.mark.parametrize(
    "settings", [{}, {"chunks": (1, 1, 4, 6)}, {"fillvalue": np.nan}, {"fillvalue": -1.0}, {"dtype": complex}], ids=str
)
def test_rows_that_were_never_written_are_left_out_with_their_log_q(flowgc, settings):
    fields = np.exp(1j * FIELDS) if "dtype" in settings else FIELDS
    with h5py.File("a.h5", "w") as file:
        links = file.create_dataset("links", (16, 2, 4, 6), **{"dtype": float} | settings)
        links[:4], links[5:12], links[12, 0] = fields[:4], fields[4:11], fields[11, 0]
        file["log_q"] = np.arange(16.0)
    assert "5 of 16 fields were never written" in imported(flowgc, "a.h5", "--log-q", "a.h5", "--time-axis", 0).err
    np.testing.assert_allclose(np.exp(1j * fg.load_links("run")), np.exp(1j * FIELDS[:11]))
    assert fg.load_run("run").values("log_q").tolist() == [0, 1, 2, 3, *range(5, 12)]


def test_an_array_without_any_field_is_refused(flowgc):
    np.save("a.npy", 0 * FIELDS)
    assert_refused(flowgc("import", "a.npy", *QUENCHED), "ever written", "zeros")


@pytest.mark.parametrize("given", ["chain", "chain/conf_*.npy", "**/conf_*.npy", "@chain/names.txt"])
def test_many_files_need_not_be_named_one_by_one(flowgc, given):
    Path("chain").mkdir()
    for number, links in enumerate(FIELDS):
        np.save(f"chain/conf_{number}.npy", links)
    Path("chain/names.txt").write_text("\ufeff" + "".join(f"conf_{number}.npy\r\n" for number in range(12)), "utf-8")
    result = imported(flowgc, given)
    assert "12 files chain/conf_0.npy to chain/conf_11.npy" in result.out
    assert ("left out: names.txt" in result.err) == (given == "chain")
    np.testing.assert_array_equal(fg.load_links("run"), FIELDS)


def test_a_folder_hides_neither_a_damaged_field_nor_a_second_chain(flowgc):
    Path("chain").mkdir()
    for number, links in enumerate(FIELDS):
        np.save(f"chain/conf_{number}.npy", links)
    Path("chain/conf_0.npy").write_bytes(Path("chain/conf_0.npy").read_bytes()[:-8])
    assert_refused(flowgc("import", "chain", *QUENCHED), "conf_0.npy", "ends too early")
    np.save("chain/start.npy", FIELDS[0])
    assert_refused(flowgc("import", "chain", *QUENCHED), "several sets", "'chain/conf_*.npy'")
    assert_refused(flowgc("import", "chain/*.h5", *QUENCHED), "no file matches")


def test_small_fields_in_many_files_show_their_index_order_together(flowgc):
    for number, links in enumerate(DRAWS[:30]):
        np.save(f"{number}.npy", links.swapaxes(1, 2))
        with h5py.File(f"{number}.h5", "w") as file:
            file["links"] = links.swapaxes(1, 2)
    assert_refused(flowgc("import", "*.npy", *QUENCHED), "another index order", "transpose(0, 1, 3, 2)")
    assert "[mu][x1][x0]" in imported(flowgc, "*.h5").out
    np.testing.assert_array_equal(fg.load_links("run"), DRAWS[:30])


@pytest.mark.parametrize("given", [("ch0", "ch1"), ("ch*/*.npy",), ("a.h5:chain*",), ("a.h5:group*",)])
def test_each_folder_or_array_is_a_chain_of_its_own_length(flowgc, given):
    chains = DRAWS[:8], DRAWS[8:12]
    with h5py.File("a.h5", "w") as file:
        for number, chain in enumerate(chains):
            Path(f"ch{number}").mkdir()
            file[f"chain{number}"] = chain
            for step, links in enumerate(chain):
                np.save(f"ch{number}/cfg{step}.npy", links)
                file[f"group{number}/t_{step / 4}"] = links
    imported(flowgc, *given, "--chains", 2)
    assert_replicas(chains)


def test_batches_of_matlab_keep_their_log_q(flowgc):
    fields, log_q = DRAWS[:40].reshape(5, 8, 2, 4, 6), np.arange(40.0).reshape(5, 8)
    scipy.io.savemat("a.mat", {"U": fields.transpose(3, 4, 2, 0, 1), "log_q": log_q, "flat": log_q.ravel("F")})
    assert_refused(flowgc("import", "a.mat", "--log-q", "a.mat:flat", *QUENCHED), "shape (5, 8)")
    imported(flowgc, "a.mat", "--log-q", "a.mat")
    np.testing.assert_array_equal(fg.load_links("run"), DRAWS[:40])
    np.testing.assert_array_equal(fg.load_run("run").values("log_q"), log_q.ravel())


def test_files_of_unequal_lengths_stay_chains_though_their_fields_swing(flowgc):
    chains = np.split(np.concatenate(side_by_side(40, 2)), [50])
    for number, chain in enumerate(chains):
        np.save(f"part{number}.npy", chain)
    assert "stored by turns" in imported(flowgc, "part*.npy", "--chains", 2).err
    assert_replicas(chains)
