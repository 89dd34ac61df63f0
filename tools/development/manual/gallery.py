"""The gallery of the examples and the notebooks, and the pictures that they draw."""

from __future__ import annotations

import ast
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from development.manual import ROOT, STARTER

PICTURES = ROOT / "docs/gallery"
_LARGEST = (900, 600)  # pixels
_COLOURS = 256
_INTRODUCTION = """# Gallery

`flowgc init DIR` writes all these files. The notebooks are scripts in the percent format, which editors and Jupytext
open as notebooks. Each picture was drawn by its script.
"""


def scripts() -> list[Path]:
    return sorted(STARTER.glob("*/*.py"))


def draws(script: Path) -> bool:
    return f'"{script.stem}.png"' in script.read_text("utf-8")


def _summary(script: Path) -> str:
    """The first paragraph of an example's docstring, or the title of a notebook."""
    text = script.read_text("utf-8")
    return (ast.get_docstring(ast.parse(text)) or text.splitlines()[1].lstrip("# ")).partition("\n\n")[0]


def _link(script: Path) -> str:
    return f"[{script.parent.name}/{script.name}](../{script.relative_to(ROOT).as_posix()})"


def page() -> str:
    parts = [_INTRODUCTION]
    for script in filter(draws, scripts()):
        title = script.stem.lstrip("0123456789_").replace("_", " ").capitalize()
        picture = f"![The picture that {script.name} draws](gallery/{script.stem}.png)"
        parts.append(f"## {title}\n\n{_link(script)}: {_summary(script)}\n\n{picture}\n")
    others = "".join(f"- {_link(script)}: {_summary(script)}\n" for script in scripts() if not draws(script))
    return "\n".join([*parts, f"## Parts to plug in\n\n{others}"])


def draw(names: list[str]) -> None:
    """Run the scripts of these names, or all that draw, and keep a small copy of each picture."""
    from PIL import Image

    drawing = {script.stem: script for script in filter(draws, scripts())}
    if unknown := set(names) - set(drawing):
        sys.exit(f"tools/docs: {', '.join(sorted(unknown))} draws no picture. These do: {', '.join(drawing)}")
    for name in names or drawing:
        with tempfile.TemporaryDirectory() as scratch:
            environment = os.environ | {"MPLBACKEND": "Agg"}
            subprocess.run([sys.executable, drawing[name]], cwd=scratch, env=environment, check=True)
            with Image.open(Path(scratch, f"{name}.png")) as picture:
                picture.thumbnail(_LARGEST)
                small = picture.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
                small.save(PICTURES / f"{name}.png", optimize=True)
