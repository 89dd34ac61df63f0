"""What `measure`, `train` and `plan` print."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from flowgc_mpi.views.table import table

if TYPE_CHECKING:
    from flowgc_mpi.planning.plan import Plan
    from flowgc_mpi.training.train import Era


def values(results: Mapping[str, object]) -> str:
    return table([[name, str(value)] for name, value in results.items()])


def era(record: Era) -> str:
    return (
        f"{'periodic' if record['periodic'] else 'fixed'}  loss {record['loss']:.3f}  "
        f"ESS {record['effective_sample_size']:.2f}  acceptance {record['acceptance']:.2f}"
    )


def plan(results: Plan) -> str:
    ranks, best = results["ranks"], results["recommended"]
    twist = f", μ = {results['mu']:.4f}" if "mu" in results else ""
    critical = f", and m_c is about {results['critical_mass']:.4f}" if results["critical_mass"] else ""
    lines = [f"m0 = {results['m0']:.4f}{twist}, a·m_PS = {results['m_ps']:.3f}{critical}."]
    if results["estimated"]:
        lines.append(f"{results['estimated']} is an estimate for two flavours: {results['roughness']}.")
    if results["blocks"]:
        rows = [
            [
                str(row["block"]),
                f"{row['variance']:.2g}",
                f"{row['acceptance']:.3f}",
                f"{row['memory_gb']:.1f} GB",
                str(row["most_ranks"]),
            ]
            for row in results["blocks"]
        ]
        lines += ["", table([["L_b", "σ²", "global acceptance", "memory on one rank", "most ranks"], *rows]), ""]
        lines.append(f"Recommended for flowgc: --block {results['recommended_block']} --domain {results['domain']}.")
    if results["square"]:
        lines.append(f"With flowgc or tiles, the determinant is by squares of about {results['square']}.")
    if results["choices"]:
        rows = [
            [one["flags"], f"{one['acceptance']:.2f}", f"{one['gain']:.2g}", f"{one['memory_gb']:.1f} GB"]
            for one in results["choices"]
        ]
        where = f"{ranks} ranks" if ranks > 1 else "1 rank"
        header = [f"one chain on {where}", "acceptance", "expected gain", "memory a rank"]
        lines += [
            "",
            table([header, *rows]),
            "",
            "The gain is in the time for an independent charge, against the sweep on one rank.",
        ]
    if best is None:
        return "\n".join([*lines, "Nothing fits the memory of nodes like this one. Take more ranks, on more nodes."])
    lines.append(f"Recommended: {best['flags']}, with an expected gain of {best['gain']:.2g}.")
    if ranks > 1 and "replicas" not in best and results["sweep_fits"]:
        lines.append(f"If many shorter chains will do, a sweep with --replicas {ranks} gains {ranks}.")
    return "\n".join(lines)
