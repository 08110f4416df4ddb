"""Exact constraints under a wrapped optimizer."""

from functools import partial

import numpy as np
import pytest
import torch
from reference import descend, variable
from torch import optim
from training import (
    batches,
    network,
    update,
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
    optimizer = COLDQOptimizer.wrap(optim.Adamax([x], 0.1))
    with pytest.warns(ConstraintWarning, match="Adamax.*may not settle") as caught:
        descend(optimizer, lambda: -x.sum(), lambda: x - 0.2, 10)
    assert x.item() == pytest.approx(0.2) and len(caught) == 1
    for bad, options in [
        (optim.LBFGS([x]), {}),
        (optimizer, {}),
        ([x], {}),
        (optim.SGD([x]), {"lr": 1}),
    ]:
        with pytest.raises(TypeError, match="wrap"):
            COLDQOptimizer.wrap(bad, **options)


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


def test_weights_that_the_loss_does_not_reach_take_steps_of_the_usual_size():
    """The loss shrinks a code, and only the constraint needs the decoder."""
    x = torch.rand(64, 4) @ torch.rand(4, 16) / 2
    encoder, decoder = torch.nn.Linear(16, 4), torch.nn.Linear(4, 16)
    optimizer = COLDQOptimizer.wrap(
        optim.Adam([*encoder.parameters(), *decoder.parameters()], 3e-3)
    )
    longest = []
    for _ in range(400):
        before, code = weights(decoder), encoder(x)
        error = 100 * (decoder(code) - x).square().mean()
        update(optimizer, code.square().mean(), Constraint(error, upper=1))
        longest.append((weights(decoder) - before).abs().max().item())
    assert error.item() == pytest.approx(1, abs=0.05) and np.median(longest[:100]) < 0.02


def test_curved_equalities_that_hold_give_no_warning():
    model = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    optimizer, points = (
        COLDQOptimizer.wrap(optim.Adam(model.parameters(), 3e-3)),
        torch.linspace(-1, 1, 20)[:, None],
    )
    for _ in range(300):
        misses = model(points) - points**2
        update(optimizer, model(3 * torch.randn(16, 1)).square().mean(), Constraint(misses, 0, 0))
    assert misses.abs().max() < 0.02


def test_a_limit_that_curves_more_than_a_step_foresees_is_met():
    """A tangent step takes a sum of squares only part of the way, and the next step undoes that."""
    x, scales, values = variable(np.zeros(40)), torch.logspace(-1, 1, 40).double(), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.01))
    for _ in range(500):
        size = (scales * x).square().mean()
        update(optimizer, (x - 1 + torch.randn(40)).square().sum(), Constraint(size, upper=1e-3))
        values.append(size.item())
    assert np.mean(values[-100:]) < 1.5e-3
