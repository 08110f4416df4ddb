"""A wrapped optimizer stands in for its base."""

import copy
import functools
import io

import pytest
import schedulefree
import torch
import transformers
from reference import descend, variable
from torch import optim
from torch.optim.optimizer import register_optimizer_step_post_hook
from training import (
    assert_identical,
    batches,
    judge,
    limit,
    network,
    plain_run,
    snapshot,
    train,
    true_figures,
    update,
    weights,
    wrapped,
)

from torch_coldq import COLDQOptimizer, Constraint, ConstraintWarning


@pytest.mark.parametrize("bound", [None, 2.0])
def test_without_an_active_limit_it_is_the_base(bound, through):
    plain, model = network(torch.float32), network(torch.float32)
    adam, optimizer = optim.Adam(plain.parameters(), 0.02), wrapped(model)
    for batch in batches(15, dtype=torch.float32):
        for net, stepper in ((plain, adam), (model, optimizer)):
            stepper.zero_grad()
            logits = net(batch[0])
            loss = judge(logits, batch)[0]
            if bound and stepper is optimizer:
                far = Constraint(logits.sigmoid().mean(), upper=bound, sampled=True)
                loss = limit(optimizer, loss, far, through)
            loss.backward()
            stepper.step()
    assert torch.equal(weights(plain), weights(model))


@functools.cache
def uninterrupted(dtype, through):
    return plain_run(batches(30, dtype=dtype), dtype, through)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 3, 17])
def test_a_sampled_run_resumes_bit_identically(dtype, stop, through):
    data, model = batches(30, dtype=dtype), network(dtype)
    train(model, optimizer := wrapped(model), data[:stop], through)
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    kept, twin = copy.deepcopy(states[1]["param_groups"]), copy.deepcopy((model, optimizer))
    optimizer = wrapped(model := network(dtype))
    model.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    expected = uninterrupted(dtype, through)
    assert torch.equal(train(model, optimizer, data[stop:], through), expected)
    assert torch.equal(train(*twin, data[stop:], through), expected)
    assert_identical(states[1]["param_groups"], kept)


def test_schedulers_and_hooks_act_after_a_load():
    x, calls = variable([0.0]), []
    optimizer = COLDQOptimizer.wrap(base := optim.SGD([x], 1.0))
    scheduler = optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.register_step_post_hook(lambda *_: calls.append("step"))
    optimizer.register_load_state_dict_post_hook(lambda *_: calls.append("load"))
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups is base.param_groups and optimizer.state is base.state
    for _ in range(3):
        descend(optimizer, lambda: -x.sum())
        scheduler.step()
    assert x.item() == 1.75 and calls == ["load", "step", "step", "step"]


def test_failed_calls_in_a_training_loop_leave_no_trace(through):
    data, model = batches(25), network()
    train(model, optimizer := wrapped(model), data[:14], through)
    before = snapshot(optimizer)
    # A batch whose gradient is bad is given up, and its observations go with it.
    loss, constraints = judge(model(data[0][0]), data[0])
    loss = limit(optimizer, loss, constraints, through)
    (loss * torch.nan).backward()
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)
    # Around a good observation, neither a bad one nor a failed step loses anything.
    optimizer.zero_grad()
    loss, constraints = judge(logits := model(data[14][0]), data[14])
    loss = limit(optimizer, loss, constraints, through)
    with pytest.raises(ValueError, match="'bad'"):
        optimizer.observe({"new": logits.mean(), "bad": (logits - logits.detach()).sqrt().sum()})
    loss.backward()
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    optimizer.step()
    assert torch.equal(
        train(model, optimizer, data[15:], through), plain_run(data, through=through)
    )


def test_a_base_that_makes_nan_is_undone():
    x = variable([1.0, 1.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], eps=0))
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match="Adam's step is not finite"):
        descend(optimizer, lambda: x[0])
    assert_identical(snapshot(optimizer), before)


def test_observe_after_backward_names_the_remedy():
    x = variable([1.0])
    value = x.exp()
    value.backward()
    with pytest.raises(RuntimeError, match="'late'.*before backward"):
        COLDQOptimizer([x]).observe({"late": value})


@pytest.mark.parametrize("sampled", [False, True])
def test_an_absent_group_counts_as_not_seen(sampled, through):
    def run(safe):
        model = network()
        optimizer = wrapped(model)
        for batch in batches(15)[4:]:  # the first of these has no group 2
            optimizer.zero_grad()
            logits, members = model(batch[0]), torch.nn.functional.one_hot(batch[2], 3)
            counts = members.sum(0)
            means = (members * logits.sigmoid()).sum(0) / (counts.clamp(min=1) if safe else counts)
            limits = Constraint(means, upper=0.3, sampled=sampled, weight=counts)
            update(optimizer, judge(logits, batch)[0], limits, through)
        return weights(model), optimizer.report()["constraint"].value

    (careful, _), (careless, values) = run(True), run(False)
    assert torch.equal(careful, careless)
    assert values.isnan().tolist() == [False, False, not sampled]


def test_nothing_seen_is_a_plain_step():
    x = variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 1.0))
    unseen = Constraint(torch.tensor(torch.nan), upper=0, sampled=True, weight=0)
    descend(optimizer, lambda: -x.sum(), lambda: unseen, 2)
    assert x.item() == 2


def test_a_base_of_anyones_is_undone_with_its_state():
    class Flaky(optim.Adam):
        def step(self):
            super().step()
            self.param_groups[0]["calls"] = self.param_groups[0].get("calls", 0) + 1
            if self.param_groups[0]["calls"] == 9:
                raise torch.OutOfMemoryError

    data, model = batches(9), network()
    train(model, optimizer := COLDQOptimizer.wrap(Flaky(model.parameters())), data[:8])
    before = snapshot(optimizer)
    with pytest.raises(torch.OutOfMemoryError):
        train(model, optimizer, data[8:])
    assert_identical(snapshot(optimizer), before)


def test_a_result_that_is_not_backpropagated_is_refused():
    data, model = batches(6), network()
    train(model, optimizer := wrapped(model), data[:5])
    before, (loss, constraints) = snapshot(optimizer), judge(model(data[5][0]), data[5])
    assert torch.equal(optimizer.constrain(loss, constraints), loss)
    loss.backward()
    with pytest.raises(RuntimeError, match="never backpropagated"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)
    for arguments in (constraints, loss), (model(data[5][0]), constraints):
        with pytest.raises(TypeError, match="takes the loss first"):
            optimizer.constrain(*arguments)
    assert torch.equal(train(model, optimizer, data[5:]), plain_run(data))


def test_global_hooks_fire_once_and_the_bases_own_methods_are_there():
    class Own(optim.SGD):
        def zero_grad(self):
            calls.append("zero")

        def consolidate_state_dict(self):
            return "done"

    calls, x = [], variable([0.0])
    optimizer = COLDQOptimizer.wrap(Own([x]))
    with register_optimizer_step_post_hook(lambda stepped, *_: calls.append(stepped)):
        descend(optimizer, x.sum, steps=2)
    assert calls == ["zero", optimizer] * 2 and optimizer.consolidate_state_dict() == "done"
    assert not hasattr(optimizer, "train")


def test_a_schedule_free_base_can_be_evaluated_midway():
    ends = []
    for pause in (False, True):
        model = network()
        optimizer = COLDQOptimizer.wrap(schedulefree.AdamWScheduleFree(model.parameters(), 0.02))
        for _ in range(2):
            optimizer.train()
            train(model, optimizer, batches(10))
            if pause:
                optimizer.eval()
        optimizer.train()
        ends.append(weights(model))
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


def test_a_base_may_choose_its_own_learning_rate():
    x = variable([1.0, 1.0])
    optimizer = COLDQOptimizer.wrap(transformers.Adafactor([x], lr=None))
    for _ in range(300):
        update(optimizer, (x - 2).square().sum(), Constraint(x.sum(), upper=3, sampled=True))
    assert x.sum().item() == pytest.approx(3, abs=0.05)


def test_lazy_modules():
    model = torch.nn.Sequential(torch.nn.LazyLinear(8), torch.nn.Tanh(), torch.nn.LazyLinear(1))
    train(model, optimizer := wrapped(model), batches(60, dtype=torch.float32))
    assert optimizer.report()["rate"].value < 0.42


def two_optimizers(model):
    if not hasattr(optim, "Muon"):
        pytest.skip("Muon needs torch 2.9")
    rest = [model[0].bias, *model[2].parameters()]
    return optim.Muon([model[0].weight], 0.02), optim.AdamW(rest, 0.02)


def test_weights_that_another_optimizer_moves_are_named(through):
    data, model = batches(8, dtype=torch.float32), network(torch.float32)
    muon, adamw = two_optimizers(model)
    train(model, optimizer := COLDQOptimizer.wrap(adamw), data[:5], through)  # they stand still
    muon.step()
    with pytest.warns(ConstraintWarning, match=r"does not hold.*\(8, 5\).*wrap\(\["):
        train(model, optimizer, data[5:], through)


def test_optimizers_wrapped_together_hold_the_limit_and_resume():
    data, model = batches(150, dtype=torch.float32), network(torch.float32)
    train(model, optimizer := COLDQOptimizer.wrap(two_optimizers(model)), data[:140])
    resumed = COLDQOptimizer.wrap(two_optimizers(twin := copy.deepcopy(model)))
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert torch.equal(train(model, optimizer, data[140:]), train(twin, resumed, data[140:]))
    gaps = []
    for batch in batches(350, 128, torch.float32):
        train(model, optimizer, [batch])
        gaps.append(true_figures(model)[0])
    assert sum(gaps[50:]) / 300 < 0.11
    with pytest.raises(ValueError, match="share a parameter"):
        COLDQOptimizer.wrap([optim.SGD(model.parameters()), optim.Adam(model.parameters())])
