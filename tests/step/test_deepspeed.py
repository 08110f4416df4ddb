"""DeepSpeed is refused by name. Its engine is imitated, as far as the refusal looks at it."""

import gc
import sys
import types

import pytest
import torch
from torch import nn
from training import batches, network, train, wrapped

from torch_coldq import Anchor, finish


class Engine(nn.Module):
    def __init__(self, module, optimizer=None):
        super().__init__()
        self.module, self.basic_optimizer = module, optimizer


@pytest.fixture(autouse=True)
def deepspeed(monkeypatch):
    monkeypatch.setitem(sys.modules, "deepspeed", types.SimpleNamespace(DeepSpeedEngine=Engine))


@pytest.mark.parametrize("flat", [False, True])
def test_a_plain_loop_is_refused(flat):
    optimizer = wrapped(model := network())
    engine = Engine(model, optimizer)
    if flat:  # ZeRO gives the optimizer a flat copy of the weights.
        optimizer.param_groups[0]["params"] = [torch.zeros(30, requires_grad=True)]
    with pytest.raises(ValueError, match="DeepSpeed.*FSDP2"):
        train(engine.module, optimizer, batches(1))


def test_anchors_and_finishing_are_refused():
    anchor = Anchor(model := network())
    engine = Engine(model)
    with pytest.raises(ValueError, match="DeepSpeed.*FSDP2"):
        finish(engine, [], [], print)
    model[0].weight.ds_id = 0
    with pytest.raises(ValueError, match="DeepSpeed.*FSDP2"):
        anchor(torch.ones(5))


def test_an_engine_that_is_no_longer_used_is_no_obstacle():
    engine = Engine(model := network())
    engine.cycle = [engine]
    gc.disable()
    try:
        del engine
        assert Anchor(model).state_dict()
    finally:
        gc.enable()


def test_an_engine_around_another_model_is_no_obstacle():
    model, _teacher = network(), Engine(network())
    train(model, optimizer := wrapped(model), batches(1))
    assert optimizer.report()
