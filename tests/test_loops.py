"""Plain PyTorch training loops of every usual kind."""

import shutil

import pytest
import torch
import torch._functorch.config
from torch.distributed.fsdp import FlatParameter
from torch.utils.checkpoint import checkpoint
from training import (
    batches,
    judge,
    mixed_run,
    network,
    pieces,
    plain_run,
    train,
    weights,
    wrapped,
)

from torch_coldq import COLDQOptimizer

DATA, SINGLE = batches(30), batches(30, dtype=torch.float32)


def test_four_micro_batches_equal_one_batch():
    optimizer = wrapped(model := network())
    for batch in DATA:
        optimizer.zero_grad()
        for piece in pieces(batch, 4):
            loss, constraints = judge(model(piece[0]), piece)
            optimizer.observe(constraints)
            (loss / 4).backward()
        optimizer.step()
    assert optimizer.report()["parity"].total_violation.sum() > 0
    torch.testing.assert_close(weights(model), plain_run(DATA), atol=1e-7, rtol=0)


def test_micro_batches_are_averaged_before_the_hinge():
    x = torch.zeros(1, requires_grad=True)
    optimizer = wrapped(torch.nn.ParameterList([x]))
    for offset in (1, -2):
        optimizer.observe(optimizer.param_groups[0]["params"][0] + offset)
    optimizer.step()
    assert x.item() == 0 and optimizer.report()["constraint"].value == -0.5


def gap(model, dtype=torch.float32):
    everyone = [torch.cat(column) for column in zip(*batches(30, dtype=dtype), strict=True)]
    return judge(model(everyone[0]), everyone)[1]["rate"].value.item() - 0.4


def test_clipping_acts_on_the_loss_alone():
    optimizer = wrapped(model := network())
    for batch in DATA * 4:
        optimizer.zero_grad()
        loss, constraints = judge(model(batch[0]), batch)
        optimizer.observe(constraints)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        optimizer.step()
    assert gap(model, torch.float64) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_stays_close_to_float32(dtype):
    # Without parity, whose hard predictions can flip on a rounding error.
    got, expected = (
        weights(mixed_run(d, SINGLE[:8], names=["rate"])) for d in (dtype, torch.float32)
    )
    # The median, as Adam's first step magnifies the rounding of a gradient near 0 to 2·lr.
    assert (got - expected).abs().median() < torch.finfo(dtype).eps
    assert gap(mixed_run(dtype, SINGLE * 4)) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("clip", [None, 0.1])
def test_a_step_that_the_scaler_skips_never_happened(clip):
    skipping = mixed_run(torch.float16, SINGLE[:15], poisoned=[12], clip=clip)
    without = mixed_run(torch.float16, SINGLE[:12] + SINGLE[13:15], clip=clip)
    assert torch.equal(weights(skipping), weights(without))


@pytest.mark.parametrize("size", [1e-8, 1e3])
def test_float16_rows_neither_underflow_nor_overflow(size):
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(layer.weight, 0.52)
    optimizer = wrapped(layer, gamma=1e30)
    with torch.autocast("cpu", torch.float16):
        optimizer.observe(size * (layer(torch.ones(1)).float() - 0.5))
    optimizer.step()
    assert layer.weight.item() == pytest.approx(0.5, abs=1e-3)


def test_a_closure_under_a_scaler_is_refused():
    optimizer, scaler = wrapped(model := network(torch.float32)), torch.amp.GradScaler("cpu")
    scaler.scale(model(SINGLE[0][0]).mean()).backward()
    with pytest.raises(RuntimeError, match="GradScaler.*observe"):
        scaler.step(optimizer, lambda: None)
    assert not hasattr(optimizer, "grad_scale")


@pytest.mark.skipif(not shutil.which("c++"), reason="inductor needs a C++ compiler")
@torch._functorch.config.patch(donated_buffer=False)
def test_a_compiled_model():
    torch.compiler.reset()
    model = network()
    got = train(torch.compile(model), wrapped(model), DATA)
    torch.testing.assert_close(got, plain_run(DATA), atol=1e-9, rtol=0)


def test_a_compiled_model_that_refuses_retain_graph_names_the_remedy():
    torch.compiler.reset()
    model = torch.nn.Sequential(network(), torch.nn.Linear(1, 4), torch.nn.LayerNorm(4)).double()
    compiled = torch.compile(model, backend="aot_eager")
    compiled(DATA[0][0]).sum().backward()  # compiles a backward pass that reuses its buffers
    with pytest.raises(RuntimeError, match="'mean'.*donated_buffer = False"):
        wrapped(model).observe({"mean": compiled(DATA[0][0]).mean()})


class Checkpointed(torch.nn.Module):
    def __init__(self, reentrant, input_grad):
        super().__init__()
        self.inner, self.reentrant, self.input_grad = network(), reentrant, input_grad

    def forward(self, x):
        x = x.clone().requires_grad_(self.input_grad)
        return self.inner[2](checkpoint(self.inner[:2], x, use_reentrant=self.reentrant))


def test_activation_checkpointing():
    model = Checkpointed(reentrant=False, input_grad=False)
    assert torch.equal(train(model, wrapped(model), DATA), plain_run(DATA))


def test_reentrant_checkpointing_names_the_remedy():
    model = Checkpointed(reentrant=True, input_grad=True)
    with pytest.raises(RuntimeError, match="'parity'.*use_reentrant=False"):
        train(model, wrapped(model), DATA)
    model = torch.nn.Sequential(torch.nn.Linear(5, 5).double(), model)
    with pytest.raises(RuntimeError, match="'parity'.*use_reentrant=False"):
        train(model, wrapped(model), DATA)


def test_parameters_swapped_after_construction():
    """As accelerate does when it shards a model."""
    optimizer, model = wrapped(network()), network()
    optimizer.param_groups[0]["params"] = list(model.parameters())
    assert torch.equal(train(model, optimizer, DATA), plain_run(DATA))


def test_unsupported_parameters_are_refused():
    for param, message in [
        (torch.nn.Parameter(torch.zeros(2, dtype=torch.complex64)), "view_as_real"),
        (FlatParameter(torch.zeros(2)), "use fully_shard"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            COLDQOptimizer([param])
