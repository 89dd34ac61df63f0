import pickle
import shutil

import pytest
import torch
from helpers import SHORT, assert_refused, flags, flip_byte

from flowgc_mpi import Flow, InputError, TreeFlow
from flowgc_mpi.flows.select import nearest_shipped, select_flow
from flowgc_mpi.flows.weights import SHIPPED, unpack


def test_the_nearest_model_is_taken_and_another_coupling_gets_a_note():
    notes = []
    matched = select_flow("coupling", 8, 6.28, notes.append)
    assert matched.beta == 6.29 and matched.n1 > 1 and not notes
    assert select_flow("coupling", 8, 5.0, notes.append).n1 > matched.n1
    assert len(notes) == 1 and "acceptance will be lower" in notes[0]


def test_each_shipped_model_records_its_command():
    models = {path.name: unpack(path)[1] for path in SHIPPED.glob("*.safetensors")}
    assert len(models) == 4
    assert all(
        found["command"].startswith("flowgc train") and found["command"].endswith(name)
        for name, found in models.items()
    )


@pytest.mark.parametrize("where", [0.0, 0.001, 0.5, 0.999])
def test_a_damaged_model_is_refused(tmp_path, where):
    path = tmp_path / "model"
    shutil.copy(nearest_shipped(8, 3.0), path)
    flip_byte(path, where)
    with pytest.raises(InputError, match="damaged"):
        select_flow(str(path), 8, 3.0, print)


def test_a_pickle_is_not_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "loaded"), "w")

    (tmp_path / "model.pt").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(InputError, match="not written by flowgc train"):
        select_flow(str(tmp_path / "model.pt"), 8, 3.0, print)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    ("flow", "words"),
    [
        ("coupling", "flowgc train"),
        ("trees", "not tree"),
        ("nowhere.py:Flow", "cannot load"),
        ("math:nothing", "defines no"),
    ],
)
def test_a_flow_that_cannot_be_had_is_refused_before_anything_is_written(flowgc, tmp_path, flow, words):
    assert_refused(
        flowgc("run", *flags(SHORT | {"size": 12, "domain": 6, "block": 6}), "--flow", flow, "--out", tmp_path / "run"),
        words,
    )
    assert not (tmp_path / "run").exists()


def test_a_model_for_another_domain_is_refused():
    with pytest.raises(InputError, match="domain = 8, not for domain = 4"):
        select_flow(str(nearest_shipped(8, 3.0)), 4, 3.0, print)


class WrongJacobian(TreeFlow):
    def forward(self, links):
        links, log_jacobian = super().forward(links)
        return links, -log_jacobian


class MovesTheBoundary(Flow):
    def forward(self, links):
        return links + 0.1, torch.zeros(len(links), dtype=links.dtype)


@pytest.mark.parametrize(
    ("flow", "words"), [(WrongJacobian(4, 2.0), "Jacobian"), (MovesTheBoundary(4), "frozen links")]
)
def test_a_flow_that_would_spoil_exactness_is_refused(flow, words):
    with pytest.raises(InputError, match=words):
        select_flow(flow, 4, 2.0, print)


def test_a_users_flow_is_seeded_and_the_callers_generators_are_left_alone(tmp_path, monkeypatch):
    reseeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    (tmp_path / "noisy.py").write_text(
        "import torch, flowgc_mpi\n"
        "def make(domain, beta):\n"
        "    return flowgc_mpi.TreeFlow(domain, beta + torch.rand(1).item())\n"
    )
    before = torch.get_rng_state()
    flow = select_flow(f"{tmp_path}/noisy.py:make", 4, 2.0, print)
    assert flow.beta == 2.0 + torch.rand(1, generator=torch.Generator().manual_seed(0)).item()
    assert not reseeded and torch.equal(before, torch.get_rng_state())
