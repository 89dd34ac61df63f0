import runpy
import signal
import sys

import pytest
from helpers import ROOT

import flowgc_mpi


@pytest.mark.parametrize("name", ["01_mass_scan", "02_training_set", "05_temperature_scan"])
def test_an_example_ends_after_ctrl_c_and_prints_no_result(tmp_path, monkeypatch, capsys, name):
    run, runs = flowgc_mpi.run, []

    def interrupted(parameters):
        runs.append(parameters)
        return run(parameters, on_step=lambda row: row.get("replica") or signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(flowgc_mpi, "run", interrupted)
    monkeypatch.setattr(sys, "argv", [name])
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="Stopped by SIGINT"):
        runpy.run_path(f"{ROOT}/examples/{name}.py")
    assert len(runs) == 1 and not capsys.readouterr().out
