"""The site. Sphinx builds it from a copy of the pages, in which a link to a script leads to a page that shows it."""

from __future__ import annotations

import re
import shutil
import tempfile
from pathlib import Path

import flowgc_mpi
from development.manual import ROOT, gallery, pages

_LINK = re.compile(r"(?<=\]\()([^)#:]+)(?=[)#])")
_API = ROOT / "flowgc_mpi/__init__.py"
# The objects that public functions return.
_RETURNED = ("flowgc_mpi.analysis.stored_run.StoredRun", "flowgc_mpi.parallel.stopping.Outcome")
# The members of the other classes are internal.
_WITH_MEMBERS = ("Dirac", "Flow", "StoredRun")


def _place(path: Path) -> str:
    """The file of the copy that stands for this file of the repository."""
    path = path.resolve()
    if path in gallery.scripts():
        return f"{path.parent.name}/{path.stem}.md"
    special = {ROOT / "README.md": "index.md", _API: "reference.md"}
    return special.get(path, path.relative_to(ROOT).as_posix())


def _relinked(page: Path) -> str:
    return _LINK.sub(lambda link: "/" + _place(page.parent / link[0]), page.read_text("utf-8"))


def _contents(places: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (caption and f":caption: {caption}\n")
    return f"\n```{{toctree}}\n{options}\n" + "".join(f"{place}\n" for place in places) + "```\n"


def _navigation(readme: str) -> str:
    """The side bar, which has the groups and the order of the README's table of pages."""
    rows = re.findall(r"^\| ([\w ]+) \| (\[.*)", readme.partition("## Manual")[2], re.MULTILINE)
    return "".join(_contents(_LINK.findall(links), caption) for caption, links in rows)


def _reference() -> str:
    is_class = {f"flowgc_mpi.{name}": isinstance(getattr(flowgc_mpi, name), type) for name in flowgc_mpi.__all__}
    entries = "".join(
        f".. auto{'class' if is_class.get(name, True) else 'function'}:: {name}\n"
        + ("   :members:\n" if name.rpartition(".")[2] in _WITH_MEMBERS else "")
        for name in (*is_class, *_RETURNED)
    )
    return f"# API reference\n\n```{{eval-rst}}\n{entries}```\n"


def _listing(script: Path) -> str:
    picture = f"![Its picture](/docs/gallery/{script.stem}.png)\n\n" if gallery.draws(script) else ""
    return f"# {script.name}\n\n{picture}````python\n{script.read_text('utf-8')}````\n"


def _copy(source: Path) -> None:
    shutil.copytree(ROOT / "docs", source / "docs")
    texts = {_place(page): _relinked(page) for page in pages.every()}
    texts["index.md"] += _navigation(texts["index.md"])
    texts["docs/gallery.md"] += _contents([f"/{_place(script)}" for script in gallery.scripts()])
    texts[_place(_API)] = _reference()
    texts |= {_place(script): _listing(script) for script in gallery.scripts()}
    for place, text in texts.items():
        (source / place).parent.mkdir(exist_ok=True)
        (source / place).write_text(text, "utf-8")
    shutil.copy(ROOT / "CITATION.cff", source)


def build(site: Path) -> int:
    from sphinx.cmd.build import build_main

    shutil.rmtree(site, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        _copy(source)
        folders = ["--conf-dir", Path(__file__).parent, "--doctree-dir", Path(scratch, "trees"), source, site]
        return build_main(["--quiet", "--fail-on-warning", *map(str, folders)])
