"""Take the chiral and continuum limits, and compare with the exact results on one page. The same command resumes."""

from __future__ import annotations

import os

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

from studies.campaign import finish_all, parse_options
from studies.limits.runs import all_runs, parameters_of


def main() -> None:
    options = parse_options(__doc__, "runs/limits")
    runs = all_runs(options.quick)
    if finish_all({run.name: parameters_of(run, options.quick) for run in runs}, options.out, options.workers):
        from studies.limits.page import write_page

        print(f"The page is {write_page(runs, options.out)}.")
