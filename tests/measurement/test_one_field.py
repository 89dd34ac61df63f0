"""What `measure` gives for one field."""

import numpy as np
import pytest
import reference
from helpers import run_short

import flowgc_mpi


def test_the_noise_of_the_walls_averages_out_over_arrays():
    """Fields in a smooth gauge show it: the same noise on all of them would be off by many errors."""
    fields = np.random.default_rng(1).normal(0, 0.1, (60, 2, 4, 4))
    misses = []
    for links in fields:
        squares = (abs(np.linalg.inv(flowgc_mpi.Dirac(links, 0.3).sparse().toarray())) ** 2).reshape(2, 4, 4, 2, 4, 4)
        exact = np.mean([np.roll(squares[:, :, :, :, t].sum(axis=(0, 2, 3, 4)), -t) for t in range(4)], axis=0) / 4
        misses.append(flowgc_mpi.measure(links, 0.3, full=True, sources=1)["pseudoscalar"] - exact)
    assert (abs(np.mean(misses, axis=0)) < 4 * np.std(misses, axis=0) / len(fields) ** 0.5).all()
    assert flowgc_mpi.measure(fields[0], 0.3, full=True) == flowgc_mpi.measure(fields[0].copy(), 0.3, full=True)


def test_complex_links_are_not_turned_without_a_warning(caplog):
    links = np.random.default_rng(1).normal(0, 0.3, (2, 8, 4))
    as_angles = flowgc_mpi.measure(links, 0.05)["log_det"]
    assert flowgc_mpi.measure(np.exp(1j * links), 0.05, time_axis=0)["log_det"] == pytest.approx(as_angles)
    assert "turned" not in caplog.text
    assert flowgc_mpi.measure(np.exp(1j * links), 0.05)["size"] == [4, 8]
    assert any(one.levelname == "WARNING" and "time_axis=0" in one.message for one in caplog.records)


def test_the_eta_counts_the_flavours_of_its_own_mass(tmp_path):
    path = run_short(tmp_path, m0=(0.1, 0.5), flavours=(2, 1), thermalize=2, steps=1).out / "checkpoint.h5"
    for m0, flavours in ((0.1, 2), (0.5, 1)):
        loops = np.einsum("absabs,s->a", reference.propagator(flowgc_mpi.load_links(path), m0), [1, -1]).real
        disconnected = np.array([(loops * np.roll(loops, -t)).mean() for t in range(8)]) / 8
        found = flowgc_mpi.measure(path, m0, full=True)
        np.testing.assert_allclose(found["eta"], found["pseudoscalar"] - flavours * disconnected, atol=1e-10)
    assert "eta" not in flowgc_mpi.measure(path, 0.3, full=True)


def test_without_sources_no_quarks_are_measured(flowgc, tmp_path):
    out = run_short(tmp_path, thermalize=2).out
    found = flowgc("measure", out / "checkpoint.h5", "--full", "--sources", 0, "--json").json
    assert "wilson_loops" in found and not {"pseudoscalar", "eta", "condensate"} & found.keys()
    assert flowgc("measure", out, "--sources", 0, "--json").json == {"measured": 3}
    assert "wilson_loops" in flowgc_mpi.analyze(out) and "m_ps" not in flowgc_mpi.analyze(out)
