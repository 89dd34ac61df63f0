"""Histories with known answers, written through the package's own writer."""

import json

import numpy as np
import reference
from scipy.signal import lfilter

from flowgc_mpi.definition import ChainDefinition
from flowgc_mpi.storage.history import History, write_history
from flowgc_mpi.tables import Series, SeriesKind

_SETTINGS = {"momenta": frozenset({("momenta", 1)})}


def correlated(count, rho, seed=0):
    """Unit variance, and τ_int = (1 + ρ) / 2(1 − ρ)."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(seed).normal(size=count + 200))[200:]


def write_run(out, count=20000, seed=1, parameters=(), series=(), **columns):
    """`series` maps the name of an observable to its table."""
    rng = np.random.default_rng([seed, 1])
    change = rng.normal(-0.5, 1.0, count)
    table = {
        "step": np.arange(1, count + 1),
        "plaquette": correlated(count, 0.8, seed),
        "charge": rng.integers(-1, 2, count),
        "acceptance_level4": 1.0 * (np.log(rng.random(count)) < change),
        "delta_level4": change,
        "delta_squared_level4": change**2,
    }
    table |= {name: np.full(count, x) for name, x in {"log_det": 1.0, "sign": 1, "seconds": 0.25, "cores": 2}.items()}
    table |= columns
    parameters = {"size": [64, 4], "beta": 2.0, "m0": 0.1, "algorithm": "hmc", "seed": seed} | dict(parameters)
    quarks = ChainDefinition.from_json(parameters).quarks
    measured = [
        Series(
            SeriesKind(
                name,
                None if "plaquette" in name else quarks,
                _SETTINGS.get(name, frozenset()),
                "" if name == "own" else None,
            ),
            own | {"plaquette": table["plaquette"][own["step"] - 1]},
        )
        for name, own in dict(series).items()
    ]
    write_history(
        out / "history.h5", History({"parameters": json.dumps(parameters), "settings": "{}"}, table, measured)
    )
    return out


def free_correlators(m0, count=40, seed=0):
    """Free quarks at rest, with a little noise."""
    s = reference.propagator(np.zeros((2, 64, 4)), m0)[:, :, :, 0].sum(3)
    exact = [np.einsum("abst,su,abut->a", s.conj(), gamma, s).real / 4 for gamma in (np.eye(2), reference.GAMMA[0])]
    pseudoscalar, axial = np.array(exact)[:, None] * np.random.default_rng(seed).normal(1, 1e-3, (2, count, 64))
    return {"step": 5 * np.arange(1, count + 1), "pseudoscalar": pseudoscalar, "axial": axial}


def cosh(mass, extent=64):
    return np.exp(-mass * np.arange(extent)) + np.exp(-mass * (extent - np.arange(extent)))


def gaussian_slices(correlator, count, seed):
    """Rows f on a lattice of width 4, with ⟨f(t0) f(t0 + t)⟩ / L1 equal to the correlator."""
    noise = np.fft.rfft(np.random.default_rng(seed).normal(size=(count, len(correlator))))
    return np.fft.irfft(noise * np.sqrt(4 * np.fft.rfft(correlator).real))


def assert_agrees(result, value):
    assert abs(result["value"] - value) < 4 * result["error"], result
