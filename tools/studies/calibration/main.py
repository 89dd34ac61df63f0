"""Test the error bars of `analyze` on many independent ensembles of each setting. The same command resumes."""

from __future__ import annotations

import logging
import os

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

from studies.calibration.page import equations, outcome_of, overview, write_page
from studies.calibration.samples import import_samples
from studies.calibration.settings import RUNS, SAMPLES, SETTINGS
from studies.campaign import finish_all, parse_options

ENSEMBLES = 64


def main() -> int:
    options = parse_options(__doc__, "runs/calibration")
    count = 2 if options.quick else ENSEMBLES
    runs = {name: values | {"replicas": count * values["replicas"]} for name, values in RUNS.items()}
    if options.quick:
        runs = {name: values | {"thermalize": 2, "steps": min(values["steps"], 32)} for name, values in runs.items()}
    if not finish_all(runs, options.out, options.workers):
        return 1
    logging.getLogger("flowgc").setLevel(logging.ERROR)  # the samples are drawn at another β on purpose
    for name, samples in SAMPLES.items():
        import_samples(samples._replace(count=32) if options.quick else samples, options.out / name, count)
    outcomes = {name: outcome_of(setting, options.out, count) for name, setting in SETTINGS.items()}
    write_page(outcomes, options.out / "calibration.md")
    chances, hold = equations(outcomes)
    print(overview(outcomes), chances, f"Every estimate is in {options.out / 'calibration.md'}.", sep="\n")
    faults = {name: outcome.faults for name, outcome in outcomes.items() if outcome.faults and not options.quick}
    for name, found in faults.items():
        print(f"{name}: {', '.join(found)}")
    return int(bool(faults) or not (hold or options.quick))
