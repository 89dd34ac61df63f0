"""flowgc init: copy the run files, SLURM templates and examples that the package carries."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path

from flowgc_mpi.errors import InputError
from flowgc_mpi.storage import atomic

_SOURCE = Path(__file__).parent.parent / "starter"


def _installation() -> bytes:
    """What the templates read in place of a checkout's tools/env."""
    python = Path(sys.executable)
    lines = [
        "# Where flowgc_mpi is installed. The SLURM templates read this file, so load your modules here.",
        f'export PATH={shlex.quote(str(python.parent))}:"$PATH"',
        f"flowgc=({shlex.quote(str(python))} -m flowgc_mpi)",
    ]
    return "\n".join([*lines, ""]).encode(errors="surrogateescape")


def write_starter(folder: Path) -> str:
    """A file that is there already is kept. Returns what to tell the user."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    files = {path.relative_to(_SOURCE): path.read_bytes() for path in sorted(_SOURCE.glob("*/*.*")) if path.is_file()}
    files[Path("jobs/installation.sh")] = _installation()
    kept = []
    for name, content in files.items():
        if not (folder / name).exists():
            atomic.write_bytes(folder / name, content)
        elif not (folder / name).is_file() or (folder / name).read_bytes() != content:
            kept.append(str(name))
    lines = [f"{folder} has run files and SLURM templates in jobs/, and scripts in examples/ and notebooks/."]
    if kept:
        lines.append(f"These were there already and differ from ours, so they are kept: {', '.join(kept)}.")
    return "\n".join([*lines, f"To begin: cd {shlex.quote(str(folder))} && flowgc run jobs/tutorial.toml"])
