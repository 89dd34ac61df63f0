"""The exact values on 8×8 at β = 2 that tests/algorithms holds, from pure-gauge draws and dense determinants.

usage: tools/env python tools/exact_values.py [DRAWS]

There is no Markov chain, and no code of the package. DRAWS is 20000 by default. The domain walls take nearly all of the
time.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import dense
import reference

BETA, SIZE = 2.0, (8, 8)
# For each theory: the shift of β at which the draws are most like it, and its matrices with their powers.
THEORIES = {
    "Wilson, m0 = 0.1, Nf = 2": (0.12, [(partial(dense.wilson, m0=0.1), 2)]),
    "Wilson, m0 = -0.25, Nf = 1": (0.15, [(partial(dense.wilson, m0=-0.25), 1)]),
    "Wilson, m0 = 0.1 and -0.25": (0.2, [(partial(dense.wilson, m0=0.1), 1), (partial(dense.wilson, m0=-0.25), 1)]),
    **{f"staggered, m0 = 0.05, Nf = {n}": (0.15 * n, [(partial(dense.staggered, m0=0.05), n / 2)]) for n in (1, 2, 3)},
    "twisted, m0 = -0.1968, mu = 0.1": (0.35, [(partial(dense.twisted, m0=-0.1968, mu=0.1), 2)]),
    "domain wall, m0 = 0.1, Nf = 2": (0.3, [(partial(dense.domain_wall, m0=m), n) for m, n in ((0.1, 2), (1.0, -2))]),
}


def row_of(links, shift, factors):
    """ln|weight| over that of the draw, its sign, the plaquette, Q², and a flavour's condensate."""
    g, log_weight, sign = np.cos(reference.plaquettes(links)).sum(), 0.0, 1.0
    for matrix_of, power in factors:
        phase, log_abs = np.linalg.slogdet(matrix_of(links))
        log_weight, sign = log_weight + power * log_abs, sign * (np.sign(phase.real) if power % 2 else 1)
    first = factors[0][0]
    name = "mu" if "mu" in first.keywords else "m0"
    ends = [np.linalg.slogdet(first(links, **{name: first.keywords[name] + step}))[1] for step in (1e-6, -1e-6)]
    condensate = (ends[0] - ends[1]) / 2e-6 / (2 if first.func is dense.staggered else 1)
    return log_weight - shift * g, sign, g / links[0].size, reference.charge(links) ** 2, condensate / links[0].size


def ratio(values, weights):
    mean = weights @ values / weights.sum()
    return f"{mean:.5f} ± {np.linalg.norm(weights * (values - mean)) / abs(weights.sum()):.5f}"


def main(count):
    print("theory: plaquette, <Q²>, condensate, <sign>")
    for name, (shift, factors) in THEORIES.items():
        draws = reference.quenched_draws(SIZE, BETA + shift, count, np.random.default_rng(0))
        log_weights, signs, *columns = np.array([row_of(links, shift, factors) for links in draws]).T
        moduli = np.exp(log_weights - log_weights.max())
        print(
            f"{name}:",
            ", ".join([*(ratio(column, moduli * signs) for column in columns), ratio(signs, moduli)]),
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20000)
