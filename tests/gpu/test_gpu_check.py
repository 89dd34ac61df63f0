import importlib.util
import sys

import pytest
from helpers import ROOT


@pytest.fixture
def tool():
    spec = importlib.util.spec_from_file_location("gpu_check", ROOT / "tools/development/gpu_check.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_one_report_has_every_part_whatever_fails(tool, tmp_path, monkeypatch, capsys):
    parts = [
        tool.Part("Missing", [str(tmp_path / "nothing")]),
        tool.Part("Crash", [sys.executable, "-c", "raise RuntimeError('no kernel image')"]),
        tool.Part("On the CPU", [sys.executable, "-c", "print('device: cpu')"], "a step takes"),
        tool.Part("Fine", [sys.executable, "-c", "print('a step takes 1 s')"], "a step takes"),
    ]
    monkeypatch.setattr(tool, "parts", lambda scratch: parts)
    assert tool.main([str(tmp_path / "report.md")]) == 1
    text = (tmp_path / "report.md").read_text()
    assert "- Missing: FAILED\n- Crash: FAILED\n- On the CPU: FAILED\n- Fine: passed\n" in text
    assert "no kernel image" in text and "numpy" in text
    assert capsys.readouterr().out == f"3 of 4 parts failed. The report to send back is {tmp_path / 'report.md'}\n"


def test_a_report_that_cannot_be_written_is_refused_at_once(tool, tmp_path, capsys):
    with pytest.raises(SystemExit):
        tool.main([str(tmp_path / "absent/report.md")])
    assert "cannot write" in capsys.readouterr().err
