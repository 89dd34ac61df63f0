"""Test the sum of both errors of masses and energies, against truths that do not share their bias.

usage: tools/env python tools/systematics.py [--quick] [--out FOLDER] [--workers N]

A pull is (value − truth)/√(error² + systematic_error²). A systematic error is a bound and not a spread, so pulls may be
narrow. They hold if their root mean square is not clearly above 1, and few are beyond 3.
Estimates in doubt are left out.
"""

from __future__ import annotations

import os

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

from tabulation import table

from studies.campaign import finish_all, parse_options
from studies.systematics import lattices, synthetic


def main() -> int:
    options = parse_options(__doc__, "runs/systematics")
    ensembles = 1 if options.quick else lattices.ENSEMBLES
    if not finish_all(lattices.runs(ensembles, options.quick), options.out, options.workers):
        return 1
    found = [*synthetic.every_kind(2 if options.quick else 100), *lattices.every_kind(options.out, ensembles)]
    print(
        table(
            ["Setting", "Estimate", "Given", "Mean", "Root mean square", "Beyond 3", "Without the systematic error"],
            [one.row for one in found],
        )
    )
    faults = [f"{one.setting}: {one.estimate}" for one in found if not one.holds]
    print(*faults, sep="\n")
    return int(bool(faults) and not options.quick)
