"""Make every check that needs a GPU, and write one report to send back. A part that fails does not stop the others."""

from __future__ import annotations

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = re.compile("flowgc|cupy|torch|numpy|numba|scipy|mpi4py|nvidia")
_STEPS = (("flowgc", 32), ("flowgc", 128), ("flowgc", 512), ("sweep", 128))  # which `--device auto` is asked to time
_MOST_LINES = 200  # of a part's output; the end of a long one says the most


class Part(NamedTuple):
    title: str
    command: Sequence[str]
    expected: str = ""  # what a pass must print, since a command that finds no GPU may go on without one


class Result(NamedTuple):
    title: str
    passed: bool
    output: str


def parts(scratch: Path) -> list[Part]:
    flowgc = [sys.executable, "-m", "flowgc_mpi"]
    run = [*flowgc, "run", "--beta", "8.45", "--m0", "0", "--thermalize", "0", "--steps", "2", "--seed", "1"]
    return [
        Part("The driver", ["nvidia-smi", "--query-gpu=name,driver_version,memory.total,compute_cap", "--format=csv"]),
        Part("The installation", [*flowgc, "doctor"], "differences from the CPU"),
        Part(
            "The results against the CPU",
            [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", "gpu", "tests/gpu"],
        ),
        *(
            Part(
                f"A step of {algorithm} on {size}×{size}, on both devices",
                [*run, "--algorithm", algorithm, "--size", str(size), "--out", str(scratch / f"{algorithm}{size}")],
                "a step takes",
            )
            for algorithm, size in _STEPS
        ),
        Part("The benchmark", [sys.executable, "tools/benchmark.py", "speed", "--device", "cuda"]),
    ]


def carry_out(part: Part) -> Result:
    print(f"{part.title} ...", file=sys.stderr, flush=True)
    env = os.environ | {"FLOWGC_NO_SKIPS": "1"}
    try:
        done = subprocess.run(part.command, cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    except OSError as error:
        return Result(part.title, False, str(error))
    output = done.stdout.decode(errors="replace")
    passed = done.returncode == 0 and part.expected in output
    return Result(part.title, passed, "\n".join(output.splitlines()[-_MOST_LINES:]))


def report(results: Sequence[Result]) -> str:
    versions = sorted({f"{one.name} {one.version}" for one in distributions() if _PACKAGES.match(one.name or "")})
    return "\n".join(
        [
            "# flowgc_mpi on a GPU\n",
            *(f"- {result.title}: {'passed' if result.passed else 'FAILED'}" for result in results),
            f"\nPython {platform.python_version()} on {platform.platform()}, with {', '.join(versions)}.",
            *(f"\n## {result.title}\n\n```text\n{result.output}\n```" for result in results),
            "",
        ]
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="tools/gpu-check", description=__doc__)
    parser.add_argument("report", nargs="?", type=Path, default="gpu-report.md", help="by default gpu-report.md")
    path, results = parser.parse_args(arguments).report, list[Result]()
    try:
        path.write_text(report(results), "utf-8")
    except OSError as error:
        parser.error(f"cannot write {path}: {error.strerror}")
    with tempfile.TemporaryDirectory() as scratch:
        for part in parts(Path(scratch)):
            results.append(carry_out(part))
            path.write_text(report(results), "utf-8")  # after each part, in case the job's time runs out
    failures = sum(not result.passed for result in results)
    print(f"{failures} of {len(results)} parts failed. The report to send back is {path.resolve()}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
