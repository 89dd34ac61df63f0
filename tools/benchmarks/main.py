"""Benchmarks at β = 8.45, m0 = 0. Run them on a quiet machine; docs/performance.md explains the figures."""

from __future__ import annotations

import argparse
import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before BLAS loads

from benchmarks import channels, independence, large, prediction, ranks, reading, shapes, starting, timing, variance
from flowgc_mpi.backend.allocator import keep_freed_memory

PARTS = (
    *(timing.speed, timing.measuring, timing.replicas, timing.training_set, timing.scaling, timing.flows),
    *(starting.start, starting.install, timing.batches, reading.reading),
    *(independence.cost, independence.tiles, ranks.two_ranks, ranks.ranks, ranks.memory, prediction.prediction),
    *(large.large, large.large_ranks),
    *(shapes.short, shapes.defaults),
    *(variance.gains, variance.first_command, variance.equations),
    *(channels.channels, channels.precision, channels.one_flavour),
)


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    listing = "\n".join(f"  {name:12} {part.__doc__}" for name, part in parts.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["speed"], metavar="PART", help="those below; by default speed")
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--quick", action="store_true", help="run the short part batches, whatever is named")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown part {unknown.pop()}")
    keep_freed_memory()
    for name in ["batches"] if options.quick else options.parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](options.device)
