"""COLDQOptimizer.wrap, and sampled constraints."""

import copy
import io
from functools import partial

import numpy as np
import pytest
import torch
from reference import descend, variable
from torch import optim
from training import (
    assert_identical,
    batches,
    judge,
    network,
    plain_run,
    snapshot,
    train,
    weights,
    wrapped,
)

from torch_coldq import Ball, COLDQOptimizer, Constraint, ConstraintWarning

BASES = {
    "sgd": partial(optim.SGD, lr=0.05),
    "momentum": partial(optim.SGD, lr=0.01, momentum=0.9),
    "nesterov": partial(optim.SGD, lr=0.01, momentum=0.8, nesterov=True),
    "adam": partial(optim.Adam, lr=0.03, betas=(0.9, 0.99)),
    "amsgrad": partial(optim.Adam, lr=0.05, amsgrad=True),
    "fused adamw": partial(optim.AdamW, lr=0.03, weight_decay=0, fused=True),
    "rmsprop": partial(optim.RMSprop, lr=0.02),
    "rmsprop momentum": partial(optim.RMSprop, lr=0.005, momentum=0.7),
    "adagrad": partial(optim.Adagrad, lr=0.8, lr_decay=0.001),
}


@pytest.mark.parametrize("name", BASES)
def test_settles_at_the_constrained_optimum(name):
    """Minimise Σ h(x − 2)²/2 with a·x ≤ 1, where h and a are far from uniform."""
    h, a = np.array([1.0, 4.0, 9.0]), np.array([3.0, 1.0, 2.0])
    multiplier = (2 * a.sum() - 1) / (a @ (a / h))
    first, rest = variable([0.0]), variable([0.0, 0.0])
    base = BASES[name]([{"params": [first]}, {"params": [rest]}])
    base.param_groups[0]["lr"] /= 2
    optimizer = COLDQOptimizer.wrap(base)
    for _ in range(500):
        x = torch.cat([first, rest])
        optimizer.zero_grad()
        optimizer.observe(x @ torch.tensor(a) - 1)
        ((x - 2).square() @ torch.tensor(h) / 2).backward()
        optimizer.step()
    np.testing.assert_allclose(x.detach(), 2 - multiplier * a / h, atol=2e-3)
    assert optimizer.report()["constraint"].multiplier == pytest.approx(multiplier, rel=1e-2)


@pytest.mark.parametrize("curved", [False, True])
def test_settles_on_a_ball_in_adams_metric(curved):
    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.05), domain=None if curved else Ball(1))
    limit = (lambda: x @ x - 1) if curved else None
    descend(optimizer, lambda: -3 * x[0] - 4 * x[1], limit, 200)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-3)


def test_the_cap_yields_to_a_large_gradient():
    x = variable([0.0])
    descend(
        COLDQOptimizer.wrap(optim.SGD([x], 0.01), gamma=1e4), lambda: -500 * x.sum(), lambda: x, 5
    )
    assert abs(x.item()) < 1e-9


def test_a_correction_is_capped_at_three_steps():
    x = variable([0.0] * 4)
    descend(COLDQOptimizer.wrap(optim.Adam([x], 0.1), gamma=1e6), x.sum, lambda: x.sum() + 100)
    assert x.tolist() == pytest.approx([-0.4] * 4)


def test_other_bases_say_that_they_may_not_settle():
    x = variable([0.0])
    with pytest.warns(ConstraintWarning, match="Adamax.*may not settle"):
        optimizer = COLDQOptimizer.wrap(optim.Adamax([x], 0.1))
    descend(optimizer, lambda: -x.sum(), lambda: x - 0.2, 10)
    assert x.item() == pytest.approx(0.2)
    for bad, options in [
        (optim.LBFGS([x]), {}),
        (optimizer, {}),
        ([x], {}),
        (optim.SGD([x]), {"lr": 1}),
    ]:
        with pytest.raises(TypeError, match="wrap"):
            COLDQOptimizer.wrap(bad, **options)


@pytest.mark.parametrize("limit", [None, 2.0])
def test_without_an_active_limit_it_is_the_base(limit):
    plain, model = network(torch.float32), network(torch.float32)
    adam, optimizer = optim.Adam(plain.parameters(), 0.02), wrapped(model)
    for batch in batches(15, dtype=torch.float32):
        for net, stepper in ((plain, adam), (model, optimizer)):
            stepper.zero_grad()
            logits = net(batch[0])
            if limit and stepper is optimizer:
                optimizer.observe(Constraint(logits.sigmoid().mean(), upper=limit, sampled=True))
            judge(logits, batch)[0].backward()
            stepper.step()
    assert torch.equal(weights(plain), weights(model))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 3, 17])
def test_a_sampled_run_resumes_bit_identically(dtype, stop):
    data, model = batches(30, dtype=dtype), network(dtype)
    train(model, optimizer := wrapped(model), data[:stop])
    torch.save((model.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    kept, twin = copy.deepcopy(states[1]["param_groups"]), copy.deepcopy((model, optimizer))
    optimizer = wrapped(model := network(dtype))
    model.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    expected = plain_run(data, dtype)
    assert torch.equal(train(model, optimizer, data[stop:]), expected)
    assert torch.equal(train(*twin, data[stop:]), expected)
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


def test_failed_calls_in_a_training_loop_leave_no_trace():
    data, model = batches(25), network()
    train(model, optimizer := wrapped(model), data[:14])
    before = snapshot(optimizer)
    # A batch whose gradient is bad is given up, and its observations go with it.
    loss, constraints = judge(model(data[0][0]), data[0])
    optimizer.observe(constraints)
    (loss * torch.nan).backward()
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)
    # Around a good observation, neither a bad one nor a failed step loses anything.
    optimizer.zero_grad()
    loss, constraints = judge(logits := model(data[14][0]), data[14])
    optimizer.observe(constraints)
    with pytest.raises(ValueError, match="'bad'"):
        optimizer.observe({"new": logits.mean(), "bad": (logits - logits.detach()).sqrt().sum()})
    loss.backward()
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    optimizer.step()
    assert torch.equal(train(model, optimizer, data[15:]), plain_run(data))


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


def test_an_impossible_limit_leaves_a_sane_model():
    model = network()
    optimizer = wrapped(model)
    optimizer.param_groups[0]["lr"] = 2e-3
    with pytest.warns(ConstraintWarning, match="'negative rate'") as caught:
        for batch in batches(400):
            optimizer.zero_grad()
            logits = model(batch[0])
            rate = Constraint(logits.sigmoid().mean(), upper=-0.1, sampled=True)
            optimizer.observe({"negative rate": rate})
            judge(logits, batch)[0].backward()
            optimizer.step()
    assert len(caught) == 1 and weights(model).abs().max() < 5


@pytest.mark.parametrize("sampled", [False, True])
def test_an_absent_group_counts_as_not_seen(sampled):
    def run(safe):
        model = network()
        optimizer = wrapped(model)
        for batch in batches(15)[4:]:  # the first of these has no group 2
            optimizer.zero_grad()
            logits, members = model(batch[0]), torch.nn.functional.one_hot(batch[2], 3)
            counts = members.sum(0)
            means = (members * logits.sigmoid()).sum(0) / (counts.clamp(min=1) if safe else counts)
            optimizer.observe(Constraint(means, upper=0.3, sampled=sampled, weight=counts))
            judge(logits, batch)[0].backward()
            optimizer.step()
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


def noisy_run(steps, limit=lambda t: 1.0, shift=lambda t: 0.0, scale=1.0, **options):
    """Push x up against x + shift ≤ limit, seen with noise. Returns the excess and the passes."""
    torch.manual_seed(0)
    x, passes, excess = variable([0.0]), [], []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02), **options)
    for t in range(steps):
        value = scale * (x * (1 + 0.2 * torch.randn(1)) + shift(t))
        value.register_hook(passes.append)
        descend(
            optimizer, lambda: -x.sum(), Constraint(value, upper=scale * limit(t), sampled=True)
        )
        excess.append(x.item() + shift(t) - limit(t))
    return np.array(excess), len(passes)


def test_the_limit_holds_for_the_mean_and_the_margin_moves_it_inside():
    bare, cautious = (noisy_run(700, margin=margin)[0][200:] for margin in (0, 3))
    assert abs(bare.mean()) < 0.02 and bare.std() < 0.03  # one batch's noise is 0.2
    assert -0.15 < cautious.mean() < -0.03 and cautious.max() < 0.01


def test_a_new_limit_and_a_shift_in_the_data_are_met_soon():
    excess, _ = noisy_run(700, lambda t: 1.0 - 0.5 * (t >= 300), lambda t: 0.3 * (t >= 500))
    assert np.abs(excess[320:500]).max() < 0.08 and np.abs(excess[560:]).max() < 0.08


def test_scaling_a_constraint_changes_nothing():
    np.testing.assert_allclose(noisy_run(200, scale=1000)[0], noisy_run(200)[0], atol=1e-6)


def test_rows_are_reused_and_far_ones_skipped():
    assert noisy_run(200, reuse=1)[1] == 200
    assert 40 < noisy_run(200)[1] < 80
    assert noisy_run(200, limit=lambda t: 100.0)[1] < 25


@pytest.mark.parametrize("every", [1, 2])
def test_many_rows_take_turns_and_all_hold(every):
    x, counts, turns = variable([0.0] * 12), [], set()
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    for _ in range(200):
        optimizer.observe(Constraint(x * (1 + 0.1 * torch.randn(12)), upper=1, sampled=True))
        counts.append(len(optimizer._observer.pending["constraint"].rows))
        turns |= optimizer._observer.pending["constraint"].rows.keys() if counts[100:] else set()
        descend(optimizer, lambda: -x.sum(), steps=every)
    assert counts[0] == len(turns) == 12 and max(counts[1:]) == 3
    assert x.tolist() == pytest.approx([1] * 12, abs=0.06)


def test_a_constraint_observed_now_and_then_is_still_tracked():
    x = variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.1), gamma=100)
    for t in range(31):
        limit = Constraint(x + 0, upper=1, sampled=True) if t % 3 == 0 else None
        descend(optimizer, lambda: -x.sum(), limit)
    assert x.item() == pytest.approx(1)
    descend(optimizer, x.sum, steps=101)
    assert optimizer.state_dict()["param_groups"][0]["coldq_vectors"][1:] == ()


def test_unfreezing_mid_run_keeps_the_limit():
    a, b = variable([0.0]), variable([0.0]).requires_grad_(False)
    optimizer = COLDQOptimizer.wrap(optim.SGD([a, b], 0.1), gamma=100)
    for t in range(40):
        b.requires_grad_(t >= 20)
        descend(optimizer, lambda: -(a + 2 * b).sum(), Constraint(a + b, upper=1, sampled=True))
    assert (a + b).item() == pytest.approx(1) and b > 0.5
    optimizer.observe({"other": a + b})
    b.requires_grad_(False)
    with pytest.raises(RuntimeError, match="changed between observe"):
        optimizer.step()


def test_contradictory_limits_with_huge_queues_leave_sane_weights():
    model = network(torch.float32)
    optimizer, start = wrapped(model, gamma=1e9), weights(model)
    with pytest.warns(ConstraintWarning, match="conflict with another"):
        for x, *_ in batches(1, dtype=torch.float32) * 80:
            rate = model(x).sigmoid().mean()
            limits = {"low": Constraint(rate, upper=0.2), "high": Constraint(3 * rate, lower=2.4)}
            before = weights(model)
            descend(optimizer, lambda x=x: model(x).square().mean(), limits)
            assert (weights(model) - before).square().mean().sqrt() < 0.25
    assert (weights(model) - start).abs().max() < 10


def test_sampled_and_curved_constraints_share_a_closure():
    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.1), gamma=100)
    descend(
        optimizer,
        lambda: -x.sum(),
        lambda: {"mean": Constraint(x[0], upper=0.6, sampled=True), "circle": x @ x - 1},
        60,
    )
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-6)
