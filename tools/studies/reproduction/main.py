"""Reproduce arXiv:2201.02216: make the runs, then write tables.md and the figures. The same command resumes."""

from __future__ import annotations

import os

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

from studies.campaign import finish_all, parse_options
from studies.reproduction.runs import Campaign


def main() -> None:
    options = parse_options(__doc__, "runs/reproduction")
    campaign, out = Campaign(options.quick), options.out
    if not finish_all(campaign.runs(), out, options.workers):
        return

    from studies.reproduction import figures, tables
    from studies.reproduction.results import Results

    results = Results(campaign, out)
    figures.draw_all(results)
    (out / "tables.md").write_text(tables.all_tables(results), "utf-8")
    print(f"The tables and figures are in {out}.")
