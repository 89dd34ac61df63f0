import pytest
import torch
from helpers import assert_refused, finish, flags, flip_byte, run_short, start, wait_for

from flowgc_mpi import TrainingParameters, train
from flowgc_mpi.flows.weights import unpack

TINY = {
    "beta": 2.2,
    "domain": 4,
    "layers": 6,
    "periodic_eras": 1,
    "eras": 3,
    "epochs": 25,
    "batch": 64,
    "device": "cpu",
}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return train(TrainingParameters(**TINY, out=tmp_path_factory.mktemp("model") / "model.safetensors")).out


def assert_same_weights(first, second):
    torch.testing.assert_close(unpack(first)[0], unpack(second)[0], rtol=0, atol=0)


def test_training_goes_from_the_torus_to_fixed_boundaries_and_improves(model, tmp_path):
    eras = unpack(model)[1]["eras"]
    assert [era["periodic"] for era in eras] == [True, False, False, False]
    assert eras[-1]["loss"] < eras[1]["loss"] and eras[-1]["acceptance"] > 0.45
    assert run_short(tmp_path, flow=model).status == "complete"


def test_a_killed_training_resumes_to_the_same_weights(flowgc, model, tmp_path):
    arguments = ("train", *flags(TINY), "--out", tmp_path / "model")
    process = start(*arguments, "--checkpoint-every", "0.001")
    wait_for(process, "era 2/4")
    process.kill()
    finish(process)
    flip_byte(tmp_path / "model.training/state.safetensors", 0.9)
    assert_refused(flowgc(*arguments, "--batch", 32), "batch is 32")
    result = flowgc(*arguments)
    assert result.status == 0 and "from epoch 0 " not in result.err and "ESS" in result.err
    assert_same_weights(tmp_path / "model", model)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_training_starts_from_a_model_of_another_coupling(model, tmp_path):
    values = TINY | {"beta": 2.6, "periodic_eras": 0, "eras": 1, "epochs": 2}
    warm, cold = (
        unpack(train(TrainingParameters(**values, start=start, out=tmp_path / name)).out)[1]
        for name, start in (("warm", model), ("cold", "identity"))
    )
    assert warm["beta"] == 2.6 and warm["eras"][0]["loss"] < cold["eras"][0]["loss"] - 3


def test_a_finished_model_is_never_overwritten(flowgc, model):
    before = model.read_bytes()
    assert flowgc("train", *flags(TINY), "--out", model).status == 0
    assert_refused(flowgc("train", *flags(TINY | {"beta": 3}), "--out", model), "beta is 3")
    assert model.read_bytes() == before


def test_training_leaves_the_callers_generators_alone(tmp_path, monkeypatch):
    reseeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", reseeded.append)
    before = torch.get_rng_state()
    train(TrainingParameters(**TINY | {"periodic_eras": 0, "eras": 1, "epochs": 1}, out=tmp_path / "model"))
    assert not reseeded and torch.equal(before, torch.get_rng_state())
