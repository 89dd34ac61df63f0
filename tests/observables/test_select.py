"""What guards a new observable and a new estimate against slips."""

from dataclasses import fields

import pytest
from helpers import run_short

import flowgc_mpi
from flowgc_mpi.analysis import summary
from flowgc_mpi.analysis.estimates import Quantity
from flowgc_mpi.observables import select
from flowgc_mpi.observables.base import Request
from flowgc_mpi.observables.polyakov_loop import PolyakovLoop
from flowgc_mpi.parameters.declared import ExtraObservables, ObservableOptions
from flowgc_mpi.theory import Quarks, Theory


def chosen(**options):
    request = Request((8, 8), Quarks((0.1,)), ObservableOptions(**options), sea=Theory(2.0, (0.1,), (2,)))
    return [observable.name for observable in select.built_in(request)]


@pytest.mark.parametrize("option", [item.name for item in fields(ExtraObservables) if item.name != "observe"])
def test_each_option_has_its_observable_in_the_list(option):
    assert len(chosen(**{option: ("pion",) if option == "channels" else 1})) > len(chosen())


def test_names_that_are_taken_are_refused(tmp_path, monkeypatch):
    out = run_short(tmp_path, steps=4, thermalize=0).out

    def again(section):
        section.report(Quantity("susceptibility"), section.data().mean("charge"))

    monkeypatch.setattr(summary, "OF_THE_SEA", (*summary.OF_THE_SEA, again))
    with pytest.raises(ValueError, match="two estimators report susceptibility"):
        flowgc_mpi.analyze(out)
    monkeypatch.setattr(PolyakovLoop, "measure", lambda *_: {"sign": [1]})
    with pytest.raises(ValueError, match="has a column sign"):
        flowgc_mpi.measure_run(out)
    monkeypatch.setattr(select, "OBSERVABLES", (*select.OBSERVABLES, PolyakovLoop))
    with pytest.raises(ValueError, match="one name"):
        chosen()
