"""Graphs that do not survive a second backward pass."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts
from training import (
    assert_identical,
    batches,
    judge,
    limit,
    network,
    pieces,
    plain_run,
    snapshot,
    train,
    true_figures,
    update,
    weights,
    wrapped,
)

from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning, budgets

DATA = batches(30)


class InPlace(torch.autograd.Function):
    """tanh, as a fused kernel has it: the gradient is written over the saved output."""

    @staticmethod
    def forward(ctx, x):
        ctx.output = x.tanh()
        return ctx.output.clone()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.output.square_().neg_().add_(1).mul_(gradient)


class Frees(InPlace):
    @staticmethod
    def backward(ctx, gradient):
        result = (1 - ctx.output**2) * gradient
        del ctx.output
        return result


class Sound(InPlace):
    @staticmethod
    def backward(ctx, gradient):
        return (1 - ctx.output**2) * gradient


SELECTIVE = partial(create_selective_checkpoint_contexts, [torch.ops.aten.tanh.default])
TANHS = {
    "in place": InPlace.apply,
    "frees": Frees.apply,
    "reentrant": partial(checkpoint, torch.tanh, use_reentrant=True),
    "selective": partial(checkpoint, torch.tanh, use_reentrant=False, context_fn=SELECTIVE),
}


def with_tanh(tanh):
    model = network()
    model[1].forward = tanh
    return model


@pytest.mark.parametrize("name", TANHS)
def test_by_default_it_is_refused_and_names_the_option(name, through):
    before = snapshot(optimizer := wrapped(model := with_tanh(TANHS[name])))
    with pytest.raises(RuntimeError, match="second_pass=False"):
        train(model, optimizer, DATA, through)
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize("name", TANHS)
def test_in_one_pass_it_trains_as_a_plain_graph_does(name):
    got = train(model := with_tanh(TANHS[name]), wrapped(model, second_pass=False), DATA)
    torch.testing.assert_close(got, plain_run(DATA, second_pass=False), atol=1e-9, rtol=0)


def test_a_sound_custom_function_passes_and_a_later_swap_is_caught():
    optimizer = wrapped(model := with_tanh(Sound.apply))
    torch.testing.assert_close(train(model, optimizer, DATA), plain_run(DATA), atol=1e-9, rtol=0)
    model[1].forward = InPlace.apply
    with pytest.raises(RuntimeError, match="InPlaceBackward gave another gradient"):
        train(model, optimizer, DATA)


@pytest.mark.parametrize("sampled", [False, True])
def test_it_is_caught_where_the_constraints_gradient_is_zero(sampled):
    logits = (model := with_tanh(InPlace.apply))(DATA[0][0])
    drift = budgets.kl_divergence(logits, logits.detach(), bound=0.1)
    with pytest.raises(RuntimeError, match="second_pass=False"):
        wrapped(model).observe(Constraint(drift.value, upper=0.1, sampled=sampled))


def test_a_function_that_writes_over_its_incoming_gradient_spoils_no_later_row():
    class Doubles(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, gradient: gradient.mul_(2))

    for _ in range(3):
        x = torch.tensor([3.0, 4.0], requires_grad=True)
        COLDQOptimizer([x], horizon=100).step(constraints=Constraint(Doubles.apply(x), upper=2))
        assert x.tolist() == pytest.approx([1, 1], abs=1e-5)


def test_a_compiled_model_with_default_settings():
    torch.compiler.reset()
    model = nn.Sequential(network(), nn.Linear(1, 4), nn.LayerNorm(4), nn.Linear(4, 1)).double()
    compiled, start = torch.compile(model, backend="aot_eager"), weights(model)
    compiled(DATA[0][0]).sum().backward()  # compiles a backward pass that reuses its buffers
    got = train(compiled, wrapped(model, second_pass=False), DATA[:12])
    nn.utils.vector_to_parameters(start, model.parameters())
    torch.testing.assert_close(got, train(model, wrapped(model, second_pass=False), DATA[:12]))


def test_a_batch_spent_on_a_row_never_reaches_the_base():
    optimizer, moved = wrapped(model := network(), second_pass=False), []
    for batch in DATA:
        before, (loss, limits) = weights(model), judge(model(batch[0]), batch)
        update(optimizer, loss, limits["rate"])
        moved.append(not torch.equal(before, weights(model)))
    assert moved.count(False) == 4 and optimizer.state[model[0].bias]["step"] == 26


def test_what_one_pass_cannot_do_is_refused():
    optimizer = wrapped(model := network(), second_pass=False)
    loss, limits = judge(logits := model(DATA[0][0]), DATA[0])
    with pytest.raises(ValueError, match="needs it in constrain"):
        optimizer.observe(limits)
    with pytest.raises(ValueError, match="exact and shares the loss's graph"):
        optimizer.constrain(loss, logits.mean())
    update(optimizer, loss, Constraint(model[2].bias.sum(), 0.1, 0.1))  # its graph is its own
    assert optimizer.report()["constraint"].multiplier != 0


def test_opacus_is_refused(through):
    optimizer = wrapped(model := network())
    for param in model.parameters():
        param.grad_sample = None  # as GradSampleModule does
    with pytest.raises(ValueError, match="Opacus.*private data without"):
        limit(optimizer, *judge(model(DATA[0][0]), DATA[0]), through)


@pytest.mark.parametrize("kind", [torch.OutOfMemoryError, KeyError, NotImplementedError])
def test_an_error_in_a_pass_keeps_its_type(kind):
    def fail(_):
        raise kind("raised by a hook")

    x = torch.ones(2, requires_grad=True)
    (value := 2 * x).register_hook(fail)
    with pytest.raises(kind):
        COLDQOptimizer([x]).observe(value)


def apart(model, optimizer, data, names=("rate",), clip=None):
    """The limits have a forward pass of their own, and each step has two micro-batches."""
    for batch in data:
        optimizer.zero_grad()
        for piece in pieces(batch, 2):
            limits = judge(model(piece[0]), piece)[1]
            loss = judge(model(piece[0]), piece)[0] / 2
            optimizer.constrain(loss, {name: limits[name] for name in names}).backward()
        if clip:
            nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()
    return weights(model)


@pytest.mark.parametrize("reuse", [1, 4])
@pytest.mark.parametrize("name", ["in place", "frees", "selective"])
def test_a_limit_with_its_own_forward_pass_trains_as_with_a_second_pass(name, reuse):
    optimizer = wrapped(model := with_tanh(TANHS[name]), second_pass=False, reuse=reuse)
    expected = apart(plain := network(), wrapped(plain, reuse=reuse), DATA, clip=0.1)
    torch.testing.assert_close(apart(model, optimizer, DATA, clip=0.1), expected, atol=1e-9, rtol=0)


def test_several_rows_with_their_own_forward_pass_hold_and_lose_no_batch():
    ends = []
    for seed in (2, 3, 4):
        optimizer = wrapped(model := with_tanh(InPlace.apply), second_pass=False)
        apart(model, optimizer, batches(300, 64, seed=seed), ("parity", "rate"))
        assert optimizer.state[model[0].bias]["step"] == 300
        ends.append(true_figures(model))
    gap, rate = torch.stack(ends).mean(0)
    assert gap < 0.14 and rate < 0.42


def test_a_graph_of_its_own_that_takes_no_pass_of_ours_gets_batches_instead():
    optimizer = wrapped(model := with_tanh(TANHS["reentrant"]), second_pass=False)
    apart(model, optimizer, DATA)
    assert optimizer.state[model[0].bias]["step"] == 26


def test_too_many_rows_for_one_pass_are_named_at_once():
    x = torch.zeros(30, requires_grad=True)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam([x]), second_pass=False)
    with pytest.warns(ConstraintWarning, match="30 rows.*second_pass=False"):
        update(optimizer, x.sum(), Constraint(2 * x, upper=1, sampled=True))


def test_one_pass_serves_fewer_rows_of_a_large_model():
    x = torch.zeros(20_000, requires_grad=True)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam([x]), second_pass=False)
    optimizer.constrain(x.sum(), Constraint(x[:7] + 1, upper=0, sampled=True)).backward()
    with pytest.warns(UserWarning, match="among 7 rows .* serves 6 at most"):
        optimizer.step()
