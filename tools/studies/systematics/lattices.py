"""Many short ensembles, against plain plateaus at late times on one long lattice of the same width."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgc_mpi.analysis.estimates import Key
from flowgc_mpi.analysis.estimators.channels import effective_energies, energies
from flowgc_mpi.analysis.estimators.eta import M_ETA
from flowgc_mpi.analysis.estimators.flux import M_ETA_GAUGE, M_ETA_POLE
from flowgc_mpi.analysis.estimators.pion import M_PCAC, M_PS, M_VECTOR
from flowgc_mpi.analysis.fits import constant
from flowgc_mpi.analysis.means import Mean
from flowgc_mpi.analysis.section import Analysis
from flowgc_mpi.analysis.summary import analyse_runs
from studies.systematics.pulls import Pull, Pulls, by_estimate

ENSEMBLES, _FIELDS = 24, 200
_THEORY = {"beta": 2.0, "m0": -0.05, "algorithm": "sweep", "gaps": False, "thermalize": 20, "save_every": 0}
_MEASURED = {"channels": "pion,eta,sigma,pipi", "measure_every": 1}
_WIDTH, _SHORT, _LONG = 10, 24, 64
_SETTINGS: dict[str, dict[str, Any]] = {
    "24×10": {},
    "24×10, early fits": {"fit_range": (2, 4), "eta_fit_range": (2, 3)},
}


def runs(ensembles: int, quick: bool) -> dict[str, dict[str, Any]]:
    short = {"size": (_SHORT, _WIDTH), "replicas": ensembles, "steps": 10 if quick else _FIELDS}
    long = {"size": (_LONG, _WIDTH), "replicas": 1 if quick else 8, "steps": 10 if quick else 600}
    # An error of a truth moves all its pulls together, so the pion's has many more fields, with the cheap walls alone.
    walls = long | {"steps": 10 if quick else 2500, "measure_every": 1, "equations": False}
    return {"short": _THEORY | _MEASURED | short, "long": _THEORY | _MEASURED | long, "walls": _THEORY | walls}


def _late(long: Analysis, name: str, first: float) -> Mean:
    """The plateau of a channel's lowest level from this time on, in units of 1/g. No model of excited states enters."""
    start = round(first * math.sqrt(long.ensemble.theory.beta))
    own = (one for one in long if one.quantity == effective_energies(name) and one.key.indices[0] == 0)
    return constant({time: one.mean for one in own if (time := int(one.key.indices[1])) >= start}).mean


def truths(long: Analysis, walls: Analysis) -> dict[Key, Mean]:
    pion, eta = walls.mean(M_PS), _late(long, "eta", 3)
    levels = {"pion": pion, "eta": eta, "sigma": _late(long, "sigma", 3.5), "pipi": _late(long, "pipi", 5)}
    masses = {M_PS: pion, M_VECTOR: pion, M_PCAC: walls.mean(M_PCAC), M_ETA: eta, M_ETA_GAUGE: eta, M_ETA_POLE: eta}
    found = {Key(energies(name), indices=(0,)): mean for name, mean in levels.items()}
    return found | {Key(mass): mean for mass, mean in masses.items()}


def _pulls(analyses: Iterator[Analysis], known: dict[Key, Mean], heeds_doubts: bool) -> Iterator[tuple[str, Pull]]:
    for analysis in analyses:
        for key, truth in known.items():
            one = analysis.estimates.get(key)
            if one and one.fit and one.mean.error and truth.error and not (heeds_doubts and analysis.doubts_about(key)):
                yield one.name, Pull.of(one.fit, truth.value, truth.error)


def every_kind(out: Path, ensembles: int) -> list[Pulls]:
    """Early fits are in doubt, as they should be. They count all the same, and the channels do not depend on them."""
    known, found = truths(*(analyse_runs([out / name])[0] for name in ("long", "walls"))), []
    print("The truths:", ", ".join(f"{key.quantity.name} {mean.uncertain}" for key, mean in known.items()))
    folders = sorted((out / "short").glob("replica*/"))[:ensembles] or [out / "short"]
    for name, options in _SETTINGS.items():
        wanted = {
            key: mean for key, mean in known.items() if not options or not (key.indices or key == Key(M_ETA_POLE))
        }
        analyses = (analyse_runs([folder], **options)[0] for folder in folders)
        found += by_estimate(name, _pulls(analyses, wanted, heeds_doubts=not options))
    # Only the long lattice has enough momenta for the flux's pole. Its truth has none of that form.
    analyses = (analyse_runs([folder])[0] for folder in sorted((out / "long").glob("replica*/")))
    return found + by_estimate("64×10", _pulls(analyses, {Key(M_ETA_POLE): known[Key(M_ETA_POLE)]}, heeds_doubts=True))
