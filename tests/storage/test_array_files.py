"""Each format is written by its own library, and must give back the fields that went in."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import tarfile
import threading
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import safetensors.numpy
import scipy.io
from helpers import assert_refused, run_short

import flowgc_mpi as fg
from flowgc_mpi.storage.arrays import numpy_files
from flowgc_mpi.storage.arrays.unpacking import Unpacker
from flowgc_mpi.storage.foreign import fields_in
from flowgc_mpi.storage.stacks import Hints

FIELDS = np.array(list(reference.quenched_draws((8, 6), 3.0, 12, np.random.default_rng(0))))
LINKS = np.exp(1j * FIELDS)
JULIA, MATLAB = b"HDF5-based Julia Data Format, version 0.1.1\0", b"MATLAB 7.3 MAT-file"
X_Y_MU_N = FIELDS.transpose(2, 3, 1, 0)  # as a column-major code indexes them


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def all_fields(name):
    with Unpacker() as unpacker, fields_in(unpacker.plain(Path(name)), Hints(time_axis=0)) as stack:
        return np.concatenate([stack.read(0, 5), stack.read(5, stack.count)])


def assert_same(angles, expected=FIELDS):
    np.testing.assert_allclose(np.exp(1j * angles), np.exp(1j * expected), atol=1e-6)


def npy(*arrays):
    content = io.BytesIO()
    for array in arrays:
        np.save(content, array)
    return content.getvalue()


def npz(**arrays):
    np.savez_compressed(content := io.BytesIO(), **arrays)
    return content.getvalue()


def mat(**variables):
    scipy.io.savemat(content := io.BytesIO(), variables, do_compression=True)
    return content.getvalue()


def hdf5(items, header=b"", **attributes):
    with h5py.File("made.h5", "w", userblock_size=512 if header else 0) as file:
        file.update(items(file) if callable(items) else items)
        file.attrs.update(attributes)
    return header + Path("made.h5").read_bytes()[len(header) :]


def pairs(links, *names):
    return np.ascontiguousarray(links).view([(name, float) for name in names])


def references(file):
    entries = [file.create_dataset(f"#refs#/{11 - k}", data=field.T).ref for k, field in enumerate(FIELDS)]
    return {"U": np.array(entries, h5py.ref_dtype)}


def cells():
    entries = np.empty(len(FIELDS), object)
    entries[:] = list(FIELDS)
    return entries


def parts(axis):
    return np.stack([LINKS.real, LINKS.imag], axis)


WRITERS = {
    "appended": lambda: npy(FIELDS[:4], FIELDS[4], np.asfortranarray(FIELDS[5:])),
    "appended with ln q": lambda: npy(FIELDS[:6], np.zeros(6), FIELDS[6:], np.zeros(6)),
    "numbered members": lambda: npz(**{f"arr_{k}": field for k, field in enumerate(FIELDS)}),
    "one that fits": lambda: npz(angles=FIELDS, beta=3.0, action=np.zeros(12)),
    "two counting axes": lambda: npy(FIELDS.reshape(4, 3, 2, 8, 6)),
    "counted last": lambda: npy(np.asfortranarray(X_Y_MU_N)),
    "big-endian": lambda: npy(FIELDS.astype(">f4")),
    "parts last": lambda: npy(parts(-1)),
    "parts first": lambda: npy(parts(0)),
    "parts as channels": lambda: npz(links=parts(1).astype("f4")),
    "gzip": lambda: gzip.compress(npy(FIELDS[:3])) + gzip.compress(npy(FIELDS[3:])),
    "bzip2": lambda: bz2.compress(hdf5({"links": FIELDS})),
    "xz": lambda: lzma.compress(npz(links=FIELDS)),
    "safetensors": lambda: safetensors.numpy.save({"links": FIELDS, "step": np.arange(12)}),
    "MATLAB 5": lambda: mat(U=np.exp(1j * X_Y_MU_N), beta=3.0, note="text"),
    "MATLAB 5 structure": lambda: mat(run={"links": FIELDS, "momenta": 2 * FIELDS}),
    "MATLAB 5 cells": lambda: mat(U=cells()),
    "MATLAB 7.3": lambda: hdf5({"U": pairs(np.exp(1j * X_Y_MU_N).T, "real", "imag")}, MATLAB),
    "MATLAB 7.3 cells": lambda: hdf5(references, MATLAB),
    "JLD2": lambda: hdf5({"links": FIELDS.T}, JULIA),
    "JLD": lambda: hdf5({"U": pairs(LINKS.swapaxes(2, 3), "re_", "im_"), "_creator/WORD_SIZE": 64}, JULIA),
    "HDF5.jl": lambda: hdf5({"links": X_Y_MU_N.T}),
    "imaginary part first": lambda: hdf5({"links": pairs(1j * LINKS.conj(), "Im", "Re")}),
    "a dataset for each": lambda: hdf5({f"cfg_{k}/links": field for k, field in enumerate(FIELDS)}),
    "soft link": lambda: hdf5({"a/b": FIELDS, "c": 2 * FIELDS, "links": h5py.SoftLink("/a/b")}),
    "circle of links": lambda: hdf5({"a/b": FIELDS, "a/up": h5py.SoftLink("/")}),
    "our attributes' names": lambda: hdf5({"links": FIELDS}, format_version=7, version="2", checksum="abc"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_all_the_fields_of_a_file_are_read(kind):
    Path("file").write_bytes(WRITERS[kind]())
    assert_same(all_fields("file"))
    assert_same(fg.load_links("file", index=7, time_axis=0), FIELDS[7])


@pytest.mark.parametrize("kind", ["counted last", "parts first", "parts as channels", "appended"])
def test_a_piece_that_is_spread_over_the_file_is_read_as_well(kind, monkeypatch):
    monkeypatch.setattr(numpy_files, "_LONGEST_DETOUR", -(10**9))
    Path("file").write_bytes(WRITERS[kind]())
    assert_same(all_fields("file"))


@pytest.mark.parametrize("kind", ["appended", "gzip", "soft link"])
def test_a_pipe_is_read_like_a_file(kind):
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_bytes, args=[WRITERS[kind]()], daemon=True)
    writer.start()
    assert_same(all_fields("pipe"))
    writer.join()


def tar():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.npy"))
    return content.getvalue()


def torch_archive():
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("a/data.pkl", b"")
    return content.getvalue()


def unknown_filter(file):
    dataset = file.create_dataset("U", FIELDS.shape, float, compression=40123, allow_unknown_filter=True)
    dataset.id.write_direct_chunk((0, 0, 0, 0), b"packed")
    return {}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: npz(a=FIELDS, b=FIELDS), "Choose one as in file:a"),
        (lambda: npz(batch0=FIELDS, batch1=FIELDS), "'file:batch*'"),
        (lambda: npz(U_re=LINKS.real, U_im=LINKS.imag), "real + 1j * imaginary"),
        (lambda: npz(links=FIELDS) + npz(links=FIELDS), "appended several arrays"),
        (lambda: npy(FIELDS, FIELDS[..., :4]), "mixed sizes"),
        (lambda: npy(FIELDS)[:-1], "ends too early"),
        (lambda: npy(1.01 * parts(-1)), "modulus"),
        (lambda: gzip.compress(npy(FIELDS))[:-99], "cannot unpack"),
        (lambda: mat(U=FIELDS)[:-99], "not a whole MATLAB file"),
        (lambda: safetensors.numpy.save({"links": FIELDS})[:-1], "safetensors"),
        (lambda: hdf5({"links": pairs(LINKS, "a", "b")}), "compound type of a, b"),
        (lambda: hdf5({"links": h5py.ExternalLink("gone.h5", "U"), "p": FIELDS}), "external link to U in gone.h5"),
        (lambda: hdf5({"links": h5py.SoftLink("/gone"), "p": FIELDS}), "soft link to /gone"),
        (lambda: hdf5(unknown_filter), "filter 40123"),
        (lambda: pickle.dumps(FIELDS), "pickle"),
        (torch_archive, "torch.save"),
        (tar, "archive of tar"),
        (FIELDS.tobytes, "numpy.fromfile"),
    ],
)
def test_what_is_not_read_is_named_and_not_called_damaged(flowgc, content, words):
    Path("file").write_bytes(content())
    result = flowgc("export", "file", "new.npy", "--index", 0)
    assert_refused(result, words)
    assert "damaged" not in result.err


def test_what_is_taken_and_what_is_left_out_are_said(flowgc):
    Path("cut.npy").write_bytes(npy(FIELDS[:6], FIELDS[6:])[:-100])
    assert f"{len(npy(FIELDS[6:])) - 100} trailing bytes" in flowgc("export", "cut.npy", "a.npy", "--index", 0).err
    Path("two.npz").write_bytes(npz(links=FIELDS[:6], links2=FIELDS[6:]))
    said = flowgc("export", "two.npz", "b.npy", "--index", 1).err
    assert "left out: links2 (6, 2, 8, 6)" in said and "field 1 of 6 from the array links" in said
    assert_same(fg.load_links("two.npz:links2", index=1), FIELDS[7])
    assert_same(all_fields("two.npz:links*"))
    assert_refused(flowgc("export", "two.npz:U", "c.npy"), "no array U", "links2")


def test_a_hot_field_has_the_order_of_its_writers_language():
    hot = reference.random_links((8, 6), 0)
    Path("file").write_bytes(hdf5({"U": np.moveaxis(hot, 0, 2).T}, JULIA))
    assert_same(fg.load_links("file"), hot)


def virtual(folder, count=12):
    folder.mkdir()
    layout = h5py.VirtualLayout((count, 2, 8, 6), float)
    for job, part in enumerate(np.split(FIELDS, 2)):
        (folder / f"job{job}.h5").write_bytes(hdf5({"angles": part}))
        layout[6 * job : 6 * job + 6] = h5py.VirtualSource(f"job{job}.h5", "angles", part.shape)
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("links", layout)
    return folder / "all.h5"


def test_a_virtual_dataset_needs_all_its_sources(flowgc, tmp_path):
    path = virtual(tmp_path / "jobs")
    assert_same(all_fields(path))
    (path.parent / "outer.h5").write_bytes(hdf5({"links": h5py.ExternalLink("all.h5", "links")}))
    assert_same(all_fields(path.parent / "outer.h5"))
    (path.parent / "job1.h5").write_bytes(hdf5({"renamed": FIELDS[6:]}))
    assert_refused(flowgc("export", path, "a.npy", "--index", 8), "virtual", "angles in job1.h5 is missing")
    (path.parent / "job1.h5").unlink()
    assert_refused(flowgc("export", path, "a.npy", "--index", 8), "virtual", "no such file")
    assert_refused(flowgc("export", virtual(tmp_path / "longer", 14), "a.npy", "--index", 13), "never written")


def test_a_virtual_dataset_that_is_its_own_source_is_refused(flowgc):
    layout = h5py.VirtualLayout(FIELDS.shape, float)
    layout[:] = h5py.VirtualSource(".", "links", FIELDS.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("links", layout)
    assert_refused(flowgc("export", "a.h5", "a.npy", "--index", 0), "its own source")


def test_numbers_in_an_external_file_are_found_beside_their_dataset(flowgc):
    Path("data").mkdir()
    Path("data/raw").write_bytes(FIELDS.tobytes())
    with h5py.File("data/a.h5", "w") as file:
        file.create_dataset("links", FIELDS.shape, float, external=[("raw", 0, FIELDS.nbytes)])
    assert_same(all_fields("data/a.h5"))
    Path("data/raw").write_bytes(FIELDS[:9].tobytes())
    assert_refused(flowgc("export", "data/a.h5", "a.npy", "--index", 10), "external file raw", "too short")


def test_a_chunk_that_was_never_written_is_not_taken_for_zeros(flowgc):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("links", (2, 8, 6), float, chunks=(2, 4, 6))[:, :4] = FIELDS[0, :, :4]
    assert_refused(flowgc("export", "a.h5", "a.npy"), "never written")
    np.save("b.npy", np.concatenate([0 * FIELDS[:1], FIELDS, 0 * FIELDS[:2]]))
    assert not fg.load_links("b.npy", index=0).any()
    assert "never written" in flowgc("export", "b.npy", "a.npy", "--index", 13).err


def test_a_file_that_the_caller_has_open_is_read():
    with h5py.File("a.h5", "w") as file:
        file["links"] = FIELDS
        file.flush()
        assert_same(all_fields("a.h5"))
        assert file["links"].shape == FIELDS.shape


def test_a_compressed_field_of_our_own_is_still_checked():
    path = run_short("run", algorithm="sweep").out / "checkpoint.h5"
    Path("a.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(fg.load_links("a.gz"), fg.load_links(path))
    with h5py.File(path, "r+") as file:
        file["links"][0, 0, 0] += 1
    Path("a.gz").write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(fg.InputError, match="checksum"):
        fg.load_links("a.gz")
