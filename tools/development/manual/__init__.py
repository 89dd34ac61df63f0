"""The manual's tools: its generated pages, its gallery's pictures and its site."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
STARTER = ROOT / "flowgc_mpi/starter"
