import re

import pytest
from development.manual import ROOT, commands, gallery, pages
from helpers import assert_refused

from flowgc_mpi import Parameters, TrainingParameters
from flowgc_mpi.analysis.doubts import DoubtKind
from flowgc_mpi.errors import WHAT_TO_DO
from flowgc_mpi.parameters.options import flag, options_of


def test_the_generated_pages_are_those_of_the_code():
    assert pages.stale() == [], "run tools/docs --update"


def test_a_changed_default_makes_a_page_stale(monkeypatch):
    (steps,) = (item for item in options_of(Parameters) if item.name == "steps")
    monkeypatch.setattr(steps, "default", 77)
    assert "docs/commands.md" in pages.stale() and "| `--steps N` | `77` |" in commands.page()


@pytest.mark.parametrize(("options", "command"), [(Parameters, "run"), (TrainingParameters, "train")])
def test_every_parameter_is_in_the_manual(options, command):
    text = commands.page().partition(f"## flowgc {command}\n")[2].partition("## flowgc")[0]
    assert [item.name for item in options_of(options) if f"`{flag(item.name)} " not in text] == []


def test_the_gallery_has_the_picture_of_each_script_and_no_other():
    drawn = {f"{script.stem}.png" for script in gallery.scripts() if gallery.draws(script)}
    assert {path.name for path in gallery.PICTURES.iterdir()} == drawn, "run tools/docs --pictures"


def test_the_manual_is_short():
    assert pages.words() <= pages.MOST_WORDS


def test_every_kind_of_doubt_has_its_entry():
    entries = re.findall(r"^### (.*)", (ROOT / "docs/warnings.md").read_text("utf-8").lower(), re.MULTILINE)
    assert sorted(entries) == sorted(map(str, DoubtKind))


def test_errors_and_warnings_end_by_naming_their_page(flowgc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (ROOT / re.search(r"docs/\w+\.md", WHAT_TO_DO)[0]).exists()
    refused = flowgc("analyze", "absent")
    assert_refused(refused)
    short = flowgc("run", "--size", 4, "--beta", 1, "--flavours", 0, "--thermalize", 0, "--steps", 8, "--out", "run")
    as_json = flowgc("analyze", "run", "--json")
    flowgc("run", "--size", 4, "--beta", 2, "--flavours", 0, "--thermalize", 0, "--steps", 8, "--out", "other")
    for text in (refused.err, short.out, as_json.err, flowgc("analyze", "run", "other").out):
        assert text.endswith(f"{WHAT_TO_DO}\n") and text.count(WHAT_TO_DO) == 1
    assert as_json.json["warnings"] and WHAT_TO_DO not in as_json.out
    assert WHAT_TO_DO not in flowgc("verify", "run").err
