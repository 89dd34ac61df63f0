"""Reproduce arXiv:2201.02216: make the runs, then write tables.md and the figures. The same command resumes."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads

from reproduction.execute import finish_all
from reproduction.runs import Campaign


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small lattices and few steps, to try the machinery")
    parser.add_argument("--out", type=Path, help="by default runs/reproduction, or runs/reproduction-quick")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at a time; by default one a core")
    options = parser.parse_args()
    campaign, out = Campaign(options.quick), options.out or Path("runs/reproduction" + "-quick" * options.quick)
    if not finish_all(campaign.runs(), out, options.workers):
        print("Stopped. The same command continues.")
        return

    from reproduction import figures, tables
    from reproduction.results import Results

    results = Results(campaign, out)
    figures.draw_all(results)
    (out / "tables.md").write_text(tables.all_tables(results), "utf-8")
    print(f"The tables and figures are in {out}.")


if __name__ == "__main__":
    main()
