"""tools/env hands pip's settings to uv. Nothing is installed here."""

import os
import runpy
import subprocess
import sys

import pytest
from helpers import ROOT

ENV = runpy.run_path(str(ROOT / "tools/env"))
CONFIG = """
[global]
index-url = https://first.invalid/simple
find-links =
    /one
    /two
timeout = 7
[install]
index-url = https://second.invalid/simple
[freeze]
all = true
"""


def test_uv_gets_the_settings_that_pip_would_take(tmp_path):
    (tmp_path / "pip.conf").write_text(CONFIG)
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    variables |= {"PIP_CONFIG_FILE": str(tmp_path / "pip.conf"), "PIP_TIMEOUT": "9", "PIP_CONSTRAINT": "a.txt b.txt"}
    listing = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], env=variables, text=True)
    settings = ENV["pip_settings"](listing)
    assert "all" not in settings
    ours = {name: settings[name] for name in ("index-url", "find-links", "timeout", "constraint")}  # not the machine's
    flags, told = ENV["uv_settings"](ours | {"no-index": "false", "no-cache-dir": "1"})
    assert told == {
        "UV_INDEX_URL": "https://second.invalid/simple",
        "UV_FIND_LINKS": "/one,/two",
        "UV_HTTP_TIMEOUT": "9",
    }
    assert flags[2:] == ["--constraints=a.txt", "--constraints=b.txt", "--no-cache"]


@pytest.mark.parametrize("name", ["only-binary", "require-hashes", "proxy"])
def test_a_setting_that_uv_is_not_told_leaves_the_work_to_pip(name, capsys):
    assert ENV["uv_settings"]({name: "x"}) is None and name in capsys.readouterr().err


def test_pythonpath_hides_no_package_of_the_environment(tmp_path, monkeypatch):
    packages, module, own = (tmp_path / name for name in ("lib/python3.11/site-packages", "module", "own"))
    for folder in (packages / "numpy", module / "numpy", own / "my_observables"):
        folder.mkdir(parents=True)
    ordered = ENV["own_packages_first"]
    monkeypatch.setitem(ordered.__globals__, "VENV", tmp_path)
    assert ordered(f"{own}:{tmp_path}/absent") == f"{own}:{tmp_path}/absent"
    assert ordered(f"{own}:{module}") == f"{packages}:{own}:{module}"
