"""Large fields: their windows against the whole lattice, and errors from translations."""

from itertools import product

import numpy as np
import pytest
import reference
from helpers import lattice_of

import flowgc_mpi as fg
from flowgc_mpi.analysis.chains import pyerrors
from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.fermions.select import fermions_named
from flowgc_mpi.observables.base import Fields, Request
from flowgc_mpi.observables.windows import Windows
from flowgc_mpi.parallel.streams import Streams
from flowgc_mpi.parameters.declared import ObservableOptions
from flowgc_mpi.planning.forecast import window_side
from flowgc_mpi.storage import fields as field_files
from flowgc_mpi.theory import Quarks


@pytest.mark.parametrize("kind", ["wilson", "staggered"])
def test_each_core_has_the_values_of_the_whole_lattice(kind):
    size, m0 = (50, 32), 1.5
    links = reference.gauge_transformed(reference.random_links(size, 1, 1.0))
    quarks = Quarks((m0,), fermions=fermions_named(kind))
    table = Windows(Request(size, quarks, ObservableOptions(sources=8), 16)).measure(
        Fields(lattice_of(size), links[None], [Streams(1, 1)], quarks)
    )
    dirac, rows = fg.Dirac(links, m0, fermions=kind), (0, 16, 32, 50)
    q = np.angle(np.exp(1j * reference.plaquettes(links))) / (2 * np.pi)
    around = sum(np.roll(q, shift, (0, 1)) for shift in product(range(-4, 5), repeat=2))
    condensate = np.einsum("aaxy->xy", dirac.diagonal()).real / (2 if kind == "staggered" else 1)
    for i, j in np.ndindex(3, 2):
        core = (slice(rows[i], rows[i + 1]), slice(16 * j, 16 * j + 16))
        assert table["condensate"][0, i, j, 0] == pytest.approx(condensate[core].mean(), rel=1e-7)
        assert table["plaquettes"][0, i, j] == pytest.approx(np.cos(reference.plaquettes(links))[core].mean())
    assert (table["susceptibility"] * table["sites"]).sum() == pytest.approx((q * around).sum())
    whole = np.array(fg.measure(links, m0, fermions=kind, full=True, sources=25)["pseudoscalar"])
    times = np.arange(5)
    assert table["pseudoscalar"].mean(axis=(0, 1, 2, 3))[times] == pytest.approx(
        (whole[times] + whole[-times]) / 2, rel=0.05
    )


def test_one_field_gives_errors_and_the_same_values_by_every_route(tmp_path, monkeypatch):
    monkeypatch.setattr(field_files, "_SITES_AT_ONCE", 1000)
    values = {"size": (128, 64), "beta": 0.5, "m0": 1.0, "square": 16, "thermalize": 0, "steps": 1, "seed": 1}
    during = fg.analyze(fg.run(fg.Parameters(**values, measure_every=1, sources=1, out=tmp_path / "a")).out)
    out = fg.run(fg.Parameters(**values, save_every=1, out=tmp_path / "b")).out
    fg.measure_run(out, sources=1)
    after, one = fg.analyze(out), fg.measure(out / "configs/cfg_00000001.h5", full=True, sources=1)
    assert during["errors_from"] == "translations" and "short run" in during["doubts"]["charge"]
    assert during["doubts"]["plaquette"] == ["equations of motion"]  # one step has not thermalised the field
    for key in ("plaquette", "susceptibility", "condensate", "m_ps"):
        assert during[key] == after[key] and during[key]["error"] > 0
    for key in ("plaquette", "susceptibility", "condensate"):
        assert one[key] == pytest.approx(after[key]["value"])
    links = fg.load_links(out)[0]
    assert one["log_det"] == pytest.approx(reference.lu_log_det(links, 1.0), abs=1e-6)
    # The plaquettes are all but independent here.
    assert after["plaquette"]["error"] == pytest.approx(
        np.cos(reference.plaquettes(links)).std() / links[0].size ** 0.5, rel=0.4
    )


def test_quenched_fields_of_two_seeds_export_independent_chains(tmp_path, flowgc):
    names = []
    for seed in (1, 2):
        values = {"size": (128, 64), "beta": 0.25, "flavours": 0, "determinant": "squares", "thermalize": 0, "steps": 1}
        out = fg.run(
            fg.Parameters(**values, m0=3.0, seed=seed, measure_every=1, sources=0, out=tmp_path / str(seed))
        ).out
        assert flowgc("analyze", out, "--pyerrors", out / "all", "--csv", out / "all.csv").status == 0
        names += pyerrors().input.json.load_json(str(out / "all"), verbose=False)[0].names
    assert len(set(names)) == 2


def test_the_windows_are_sized_by_the_lightest_pion():
    def side(*masses):
        options = {"determinant": "squares"}
        run = ChainDefinition(size=(2048, 2048), beta=2.0, m0=masses[0], algorithm="sweep", seed=1, options=options)
        return window_side(run, Quarks(masses, fermions=fermions_named("twisted", 0.01)))

    assert side(-0.7, -0.19) == side(-0.19) > side(-0.7)
