"""Runs with other fermions: their files, restarts, valence quarks and analysis."""

import json
import shutil

import dense
import h5py
import numpy as np
import pytest
from helpers import DOMAIN_WALL, assert_same_chain

import flowgc_mpi as fg
from flowgc_mpi.planning.plan import plan
from flowgc_mpi.storage.verify import verify

RUN = {"size": (8, 6), "beta": 2, "m0": 0.1, "algorithm": "sweep", "thermalize": 2, "seed": 1, "save_every": 2}
KINDS = {"staggered": {"fermions": "staggered", "flavours": 1}, "twisted": {"fermions": "twisted", "mu": 0.1}}


def run(out, **values):
    return fg.run(fg.Parameters(**RUN | {"steps": 6} | values, out=out)).out


def formats(out):
    versions = {}
    for path in out.rglob("*.h5"):
        with h5py.File(path) as file:
            versions[path.name] = int(file.attrs["format_version"])
    return versions


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes_and_every_file_is_closed_to_older_releases(tmp_path, kind):
    values = KINDS[kind] | {"replicas": 2, "fields_per_file": 2, "measure_every": 2, "instantons": 1}
    run(tmp_path / "cut", **values, steps=3)
    for replica in ("replica0000", "replica0001"):
        assert_same_chain(run(tmp_path / "cut", **values) / replica, run(tmp_path / "whole", **values) / replica)
    assert set(formats(tmp_path).values()) == {3} and not verify(tmp_path / "cut")[1]
    assert json.loads((tmp_path / "cut/replicas.json").read_text())["format_version"] == 3
    with pytest.raises(fg.InputError, match=f"fermions is wilson here and was {kind}"):
        run(tmp_path / "cut", **values | {"fermions": "wilson", "mu": None})


def test_valence_quarks_of_other_kinds_are_kept_apart(tmp_path):
    out = run(tmp_path, measure_every=2)
    sea = fg.analyze(out)["condensate"]
    assert 3 not in formats(out).values()
    with pytest.raises(fg.InputError, match="Give theirs as --m0"):
        fg.measure_run(out, fermions="staggered")
    with pytest.raises(fg.InputError, match="--fermions twisted"):
        fg.measure_run(out, mu=0.1)
    for quarks in ({"fermions": "staggered", "m0": 0.1}, *({"fermions": "twisted", "mu": mu} for mu in (0.1, 0.2))):
        assert fg.measure_run(out, **quarks) == 3
    summary, fields = fg.analyze(out), fg.load_links(out)
    assert summary["condensate"] == sea and formats(out)["measurements.h5"] == 3
    exact = [np.mean([np.trace(np.linalg.inv(dense.staggered(u, 0.1))).real / 96 for u in fields])]
    for mu in (0.1, 0.2):
        traces = [np.trace(1j * dense.gamma5(u) @ np.linalg.inv(dense.twisted(u, 0.1, mu))).real for u in fields]
        exact.append(np.mean(traces) / 48)
    assert [section["condensate"]["value"] for section in summary["valence"]] == pytest.approx(exact)
    assert [(section["fermions"], section.get("mu")) for section in summary["valence"]][1] == ("twisted", 0.1)


def test_own_fermions_are_known_by_their_numbers(tmp_path):
    source = tmp_path / "mine.py"
    shutil.copy(DOMAIN_WALL.partition(":")[0], source)
    source.write_text(source.read_text().replace("slices=4", "slices=2"))
    out = run(tmp_path / "run", fermions=f"{source}:domain_wall", steps=2)
    source.write_text(source.read_text() + "# a remark\n")
    run(out, fermions=f"{source}:domain_wall", steps=4)
    source.write_text(source.read_text().replace("height=1.0", "height=1.1"))
    with pytest.raises(fg.InputError, match=r"fermions is domain_wall:\w+ here and was domain_wall:\w+"):
        run(out, fermions=f"{source}:domain_wall")
    source.unlink()
    assert fg.measure_run(out) == 2 and fg.analyze(out)["fermions"] == "domain_wall"
    field = out / "configs/cfg_00000004.h5"
    exact = np.linalg.slogdet(dense.domain_wall(fg.load_links(field), 0.1, slices=2))[1]
    assert fg.measure(field)["log_det"] == pytest.approx(exact)


def test_the_spectrum_is_measured_and_analysed(tmp_path):
    out = run(tmp_path, beta=0.5, steps=24, save_every=1, measure_every=1, eigenvalues=3, overlap_index=True)
    summary, fields = fg.analyze(out), fg.load_links(out)
    spectra = {m0: [np.linalg.eigvalsh(dense.gamma5(u) @ dense.wilson(u, m0)) for u in fields] for m0 in (0.1, -1)}
    charges = [fg.measure(links, 0.1)["charge"] for links in fields]
    differs = np.mean(np.sign(spectra[-1]).sum(axis=1) / 2 != charges)
    assert 0 < differs < 1 and summary["index_differs"]["value"] == pytest.approx(differs)
    lowest = np.sort(np.abs(spectra[0.1]))[:, :3].mean(axis=0)
    assert [entry["value"] for entry in summary["eigenvalues"]] == pytest.approx(lowest)


def test_plan_aims_at_the_published_twisted_pion():
    result = plan(32, 4, 0.846 / 2, fermions="twisted")
    assert result["m0"] == pytest.approx(-0.1033) and result["mu"] == pytest.approx(0.117956, rel=0.05)
    assert plan(32, 4, None, m0=result["m0"], fermions="twisted", mu=result["mu"])["m_ps"] == pytest.approx(0.423)
