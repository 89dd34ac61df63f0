"""One chain on many ranks: its speed and its memory."""

from __future__ import annotations

from tabulation import table

from benchmarks.replay import gain_by_busiest, spread, traced
from benchmarks.worker import in_turn, measure

_NO_SCALAPACK = {"FLOWGC_SCALAPACK": "none"}


def two_ranks(device: str) -> None:
    """The five-level step at 128² on two ranks against one rank and two chains, and by a trace (3 minutes)."""
    rounds = in_turn(150, 3, 2, {"device": device}, {})
    print(f"two ranks are {spread((one['alone_wall'] / one['wall'] for one in rounds), 2)} times as fast as one")
    gains = spread((one["alone_wall"] / one["independent_wall"] for one in rounds), 2)
    share = spread((one["independent_wall"] / one["wall"] for one in rounds), 2)
    print(f"two independent chains gain {gains}, and two ranks gain {share} of that")
    shares = [one.critical / one.wall for one in traced(50, 3, 2, {})]
    print(f"their critical path is {spread(shares, 2)} of the wall clock")


def ranks(device: str) -> None:
    """The five-level step on 16 ranks, by each rank's CPU time and by the critical path (6 minutes)."""
    rows = []
    for size, count, steps, env in [(128, 24, 4, {}), (512, 15, 1, {}), (512, 5, 1, _NO_SCALAPACK)]:
        rounds = traced(count, steps, 16, {"size": size, "determinant": "whole"}, env=env)
        by_busiest = f"{gain_by_busiest(rounds):.1f}"
        by_path = spread(one.alone / one.critical for one in rounds)
        rows.append(
            [f"{size}², no ScaLAPACK" if env else f"{size}²", by_busiest, by_path, f"{rounds[0].megabytes:.0f}"]
        )
    print(table(["16 ranks", "Gain by the busiest rank", "Gain by the critical path", "MB that a rank sends"], rows))


def memory(device: str) -> None:
    """Two five-level steps at 1024² on 1, 4 and 16 ranks (4 minutes)."""
    rows = []
    for count in (1, 4, 16):
        results = measure(
            2, count, {"OMPI_MCA_mpi_yield_when_idle": "1"}, size=1024, determinant="whole", thermalize=0, device="cpu"
        )
        rows.append([count, f"{results['peak'] / 1e9:.2f}", f"{results['rows'][-1]['log_det']:.6f}"])
    print(table(["Ranks", "Peak GB of a rank", "ln det D after two steps"], rows))
