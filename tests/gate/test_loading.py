"""A gate through the usual loaders, and whose period wins."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import load_model, save_model
from serving import same, serve
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from transformers import PreTrainedConfig, PreTrainedModel

from torch_coldq import ConstraintWarning, Gate, budgets

CAP = partial(budgets.positive_rate, bound=0.1)
CHECKPOINT = Path(__file__).parents[1] / "checkpoints" / "gate-format-2.pt"


class Config(PreTrainedConfig):
    model_type = "gated"


class Model(PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.layer, self.gate = torch.nn.Linear(4, 1), Gate(CAP, period=100)
        self.post_init()


def pretrained(model, folder):
    model.save_pretrained(folder)
    return Model.from_pretrained(folder, dtype=torch.bfloat16)


def distributed(model, folder, save=dcp.save):
    save({"model": get_model_state_dict(model)}, checkpoint_id=folder)
    fresh = Model(Config())
    state = {"model": get_model_state_dict(fresh)}
    dcp.load(state, checkpoint_id=folder)
    set_model_state_dict(fresh, state["model"])
    return fresh


def asynchronous(model, folder):
    return distributed(model, folder, lambda *a, **k: dcp.async_save(*a, **k).result())


def safetensors(model, folder):
    fresh = Model(Config())
    save_model(model, folder / "model.safetensors")
    load_model(fresh, folder / "model.safetensors")
    return fresh


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("reloaded", [pretrained, distributed, asynchronous, safetensors])
def test_a_model_with_a_gate_resumes(reloaded, tmp_path):
    model, scores = Model(Config()), torch.rand(200)
    model.gate(torch.rand(250))
    loaded = reloaded(model, tmp_path)
    assert torch.equal(loaded.gate(scores), model.gate(scores)) and same(loaded.gate, model.gate)


def test_a_checkpoint_of_format_2_opens():
    """It was saved a quarter of the way through the fourth day of a rising shape."""
    saved, gate = torch.load(CHECKPOINT), Gate(CAP, period=200)
    gate.load_state_dict(saved["state"])
    assert gate.report().scalars() == pytest.approx(saved["report"])
    acted = serve(gate, torch.rand(150) + torch.arange(50, 200) / 50, 25) > 0
    assert acted.sum() == saved["report"]["served/constraint/budget_left"] and not acted[:50].any()


class Bill(torch.nn.Module):
    """A limit with a state of its own."""

    def __init__(self):
        super().__init__()
        self.register_buffer("cost", torch.ones(()))

    def forward(self, logits):
        return self.cost * logits.sigmoid().mean() - 0.2


def test_format_1_leaves_a_limits_own_state_to_it():
    header = {"clock": {"length": 10, "automatic": True, "seen": 0}, "warned": []}
    header["coverage"] = {"first_no": [], "labelled": 0.0}
    state = {
        "format_version": torch.tensor(1),
        "header": torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8),
        "limits.cost": torch.tensor(2.0),
    }
    gate = Gate(Bill(), period=10)
    gate.load_state_dict(state)
    assert (gate(torch.rand(10)) > 0).sum() == 1


@pytest.mark.parametrize("damage", [lambda b: b[:-99], lambda b: b[:0], lambda b: b.roll(1000)])
def test_damaged_bytes_are_refused(damage):
    gate, state = Gate(CAP, period=200), torch.load(CHECKPOINT)["state"]
    with pytest.raises(ValueError, match="damaged"):
        gate.load_state_dict({key: damage(value) for key, value in state.items()})
    assert same(gate, Gate(CAP, period=200))


def gate_with(period):
    """A negative period is one by the clock."""
    gate = Gate(CAP, period=period if period and period > 0 else None)
    if period and period < 0:
        gate.begin(-period)
    return gate


@pytest.mark.parametrize("saved", [None, 40, 1000, -1000])
@pytest.mark.parametrize("own", [100, -100])
def test_a_gate_keeps_its_own_period(saved, own):
    old, gate = gate_with(saved), gate_with(own)
    old(torch.rand(150))
    if saved == -1000 and own < 0:  # Both are by the clock, so the saved period goes on.
        gate.load_state_dict(old.state_dict())
        assert same(gate, old)
        return
    with pytest.warns(ConstraintWarning, match="keeps its own of 100"):
        gate.load_state_dict(old.state_dict())
    assert gate.report()["constraint"].stream == old.report()["constraint"].stream
    assert (serve(gate, torch.rand(100) + 1, 20) > 0).sum() == 10


def test_a_gate_keeps_its_own_bound():
    old, gate = Gate(CAP, period=100), Gate(partial(CAP, bound=0.3), period=100)
    first = old(torch.rand(50)) > 0
    gate.load_state_dict(old.state_dict())
    assert first.sum() + (gate(torch.rand(50)) > 0).sum() == 30
