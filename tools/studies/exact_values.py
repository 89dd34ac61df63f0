"""The exact values that the tests and the calibration hold, from pure-gauge draws and dense determinants.

usage: tools/env python tools/exact_values.py [DRAWS [THEORY ...]]

There is no Markov chain, and no code of the package. DRAWS is 20000 by default. The domain walls take nearly all of the
time.
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
import dense
import reference


class Theory(NamedTuple):
    """`factors` are its matrices with their powers. The draws are most like it at the coupling β + `shift`."""

    shift: float
    factors: list
    size: tuple[int, int] = (8, 8)
    beta: float = 2.0


THEORIES = {
    "Wilson, m0 = 0.1, Nf = 2": Theory(0.12, [(partial(dense.wilson, m0=0.1), 2)]),
    "Wilson, m0 = -0.25, Nf = 1": Theory(0.15, [(partial(dense.wilson, m0=-0.25), 1)]),
    "Wilson, m0 = 0.1 and -0.25": Theory(0.2, [(partial(dense.wilson, m0=m), 1) for m in (0.1, -0.25)]),
    **{
        f"staggered, m0 = 0.05, Nf = {n}": Theory(0.15 * n, [(partial(dense.staggered, m0=0.05), n / 2)])
        for n in (1, 2, 3)
    },
    "twisted, m0 = -0.1968, mu = 0.1": Theory(0.35, [(partial(dense.twisted, m0=-0.1968, mu=0.1), 2)]),
    "domain wall, m0 = 0.1, Nf = 2": Theory(
        0.3, [(partial(dense.domain_wall, m0=m), n) for m, n in ((0.1, 2), (1, -2))]
    ),
    "short time": Theory(0.12, [(partial(dense.wilson, m0=0.1), 2)], (4, 12)),
    "rare signs": Theory(0.4, [(partial(dense.wilson, m0=-0.25), 3)], (5, 7)),
    "light staggered": Theory(0.15, [(partial(dense.staggered, m0=0.02), 0.5)], (6, 6), 6.0),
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
    return f"{mean:.6f} ± {np.linalg.norm(weights * (values - mean)) / abs(weights.sum()):.6f}"


def main(count, names):
    print("theory: plaquette, <Q²>, condensate, <sign>")
    for name in names:
        shift, factors, size, beta = THEORIES[name]
        draws = reference.quenched_draws(size, beta + shift, count, np.random.default_rng(0))
        log_weights, signs, *columns = np.array([row_of(links, shift, factors) for links in draws]).T
        moduli = np.exp(log_weights - log_weights.max())
        print(
            f"{name}:",
            ", ".join([*(ratio(column, moduli * signs) for column in columns), ratio(signs, moduli)]),
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20000, sys.argv[2:] or THEORIES)
