"""Plain PyTorch training loops of every usual kind."""

import functools
import inspect
import shutil

import pytest
import torch
import torch._functorch.config
from torch.distributed.fsdp import FlatParameter
from torch.utils.checkpoint import checkpoint
from training import (
    batches,
    judge,
    limit,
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


@functools.cache
def whole_batches(**options):
    return plain_run(DATA, **options)


@pytest.mark.parametrize("divide", ["before", "after", "unevenly"])
@pytest.mark.parametrize("way", ["constrain", "observe", "one pass"])
def test_micro_batches_equal_one_batch(way, divide):
    options, through = {"second_pass": way != "one pass"}, way.replace("one pass", "constrain")
    optimizer = wrapped(model := network(), **options)
    for index, batch in enumerate(DATA):
        optimizer.zero_grad()
        cuts = [3 + index % 7, 20][: 1 + index % 2] if divide == "unevenly" else 4
        for piece in zip(*(column.tensor_split(cuts) for column in batch), strict=True):
            (loss, constraints), share = judge(model(piece[0]), piece), len(piece[0]) / 32
            if divide == "before":
                limit(optimizer, share * loss, constraints, through).backward()
            else:
                (share * limit(optimizer, loss, constraints, through)).backward()
        optimizer.step()
    assert optimizer.report()["parity"].total_violation.sum() > 0
    torch.testing.assert_close(weights(model), whole_batches(**options), atol=1e-7, rtol=0)


@pytest.mark.parametrize("count", [1, 4])
def test_a_changing_loss_scale_changes_nothing(count):
    optimizer = wrapped(model := network())
    for index, batch in enumerate(DATA):
        scale = 2.0 ** (8 + index % 5)
        optimizer.zero_grad()
        for piece in pieces(batch, count):
            (optimizer.constrain(*judge(model(piece[0]), piece)) * scale / count).backward()
        for param in model.parameters():
            param.grad /= scale
        optimizer.step()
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


@pytest.mark.parametrize("edit", ["norm", "hook", "mask", "scale"])
def test_edits_to_the_gradient_are_respected_and_the_limit_holds(edit):
    optimizer, keep = wrapped(model := network()), torch.rand(8, 5) < 0.6
    start = model[0].weight.detach().clone()
    for param in model.parameters() if edit == "hook" else ():
        param.register_hook(lambda gradient: gradient.clamp(-0.05, 0.05))
    for batch in DATA * 6:
        optimizer.zero_grad()
        loss, constraints = judge(model(batch[0]), batch)
        loss = optimizer.constrain(loss, {"rate": constraints["rate"]})
        (loss * (1e-3 if edit == "scale" else 1)).backward()
        if edit == "norm":
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        if edit == "mask":
            model[0].weight.grad *= keep
        optimizer.step()
    assert -0.06 < gap(model, torch.float64) < 0.01
    assert torch.equal(model[0].weight[~keep], start[~keep]) == (edit == "mask")


def test_hooks_meet_a_rows_gradient_at_its_true_size():
    x, seen = torch.zeros(2, requires_grad=True), []
    x.register_hook(lambda gradient: seen.append(gradient.tolist()))
    COLDQOptimizer([x]).observe(3 * x.sum())
    assert seen[-1] == [3, 3]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_stays_close_to_float32(dtype, through):
    # Without parity, whose hard predictions can flip on a rounding error.
    got, expected = (
        weights(mixed_run(d, SINGLE[:8], names=["rate"], through=through))
        for d in (dtype, torch.float32)
    )
    # The median, as Adam's first step magnifies the rounding of a gradient near 0 to 2·lr.
    assert (got - expected).abs().median() < 2 * torch.finfo(dtype).eps
    assert -0.06 < gap(mixed_run(dtype, SINGLE * 5, names=["rate"], through=through)) < 0.01


@pytest.mark.parametrize("clip", [None, 0.1])
def test_a_step_that_the_scaler_skips_never_happened(clip, through):
    skipping = mixed_run(torch.float16, SINGLE[:15], poisoned=[12], clip=clip, through=through)
    without = mixed_run(torch.float16, SINGLE[:12] + SINGLE[13:15], clip=clip, through=through)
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
def test_a_compiled_model(monkeypatch):
    # Probing for vector instructions and precompiling their headers would take most of the time.
    monkeypatch.setattr("torch._inductor.cpu_vec_isa.valid_vec_isa_list", list)
    if hasattr(torch._inductor.config, "cpp_cache_precompile_headers"):  # Torch 2.6 has none.
        monkeypatch.setattr(torch._inductor.config, "cpp_cache_precompile_headers", False)
    torch.compiler.reset()
    model = network()
    got = train(torch.compile(model), wrapped(model), DATA)
    torch.testing.assert_close(got, plain_run(DATA), atol=1e-9, rtol=0)


def test_a_compiled_model_that_refuses_retain_graph_names_the_remedy():
    torch.compiler.reset()
    model = torch.nn.Sequential(network(), torch.nn.Linear(1, 4), torch.nn.LayerNorm(4)).double()
    compiled = torch.compile(model, backend="aot_eager")
    compiled(DATA[0][0]).sum().backward()  # compiles a backward pass that reuses its buffers
    with pytest.raises(RuntimeError, match="'mean'.*second_pass=False.*donated_buffer = False"):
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
    with pytest.raises(RuntimeError, match="'parity'.*use_reentrant=False(.|\n)*second_pass=False"):
        train(model, wrapped(model), DATA)
    model = torch.nn.Sequential(torch.nn.Linear(5, 5).double(), model)
    with pytest.raises(RuntimeError, match="'parity'.*use_reentrant=False(.|\n)*second_pass=False"):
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


def test_only_the_scaler_is_told_that_the_step_handles_scaling():
    """The step knows its caller by the module's name, so this must hold in torch's source."""
    step = torch.amp.GradScaler.step
    assert step.__module__ == "torch.amp.grad_scaler"
    for text in 'getattr(optimizer, "_step_supports_amp_scaling"', ".found_inf =", ".grad_scale =":
        assert text in inspect.getsource(step)
    assert not wrapped(network())._step_supports_amp_scaling
