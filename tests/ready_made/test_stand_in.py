"""The smooth stand-in that gives a hard rate its gradient."""

import re

import pytest
import torch
from torch import nn, optim
from torch.nn.functional import binary_cross_entropy_with_logits as loss_fn
from training import update

from torch_coldq import COLDQOptimizer, ConstraintWarning, budgets


def applicants(count):
    x = torch.randn(count, 3)
    return x, (2.4 + x[:, 0] + x[:, 1] / 2).sigmoid().bernoulli()


def test_a_far_cap_costs_less_than_a_moved_threshold():
    model = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 1), nn.Flatten(0))
    optimizer = COLDQOptimizer.wrap(optim.Adam(model.parameters(), 1e-2))
    for x, y in (applicants(256) for _ in range(500)):
        logits = model(x)
        update(optimizer, loss_fn(logits, y), budgets.positive_rate(logits, bound=0.7))
    x, y = applicants(50_000)
    best = x[:, 0] + x[:, 1] / 2
    assert (model(x) > 0).float().mean() < 0.73
    assert loss_fn(model(x), y) < loss_fn(best - best.quantile(0.3), y)


def test_a_case_far_from_the_threshold_is_left_alone():
    logits = torch.tensor([0.1, 3.0], requires_grad=True)
    budgets.positive_rate(logits, bound=0.1).value.backward()
    assert 0 < logits.grad[1] < logits.grad[0] / 1000


@pytest.mark.parametrize("units", [0.01, 1000])
def test_scores_in_other_units_are_named_and_the_remedy_works(units):
    def train(factor):
        model = nn.Linear(3, 1)
        optimizer = COLDQOptimizer.wrap(optim.Adam(model.parameters(), 2e-2))
        for x in torch.randn(260, 256, 3):
            forecast = model(x)[:, 0]
            limit = budgets.positive_rate(factor * units * forecast, bound=0.3)
            update(optimizer, (forecast - x[:, 0]).square().mean(), limit)
        x = torch.randn(20_000, 3)
        return (model(x) > 0).float().mean(), (model(x)[:, 0] - x[:, 0]).square().mean()

    with pytest.warns(ConstraintWarning) as caught:
        train(1)
    advice = re.search(
        r"Multiply .* by about ([\d.e-]+),", " ".join(str(w.message) for w in caught)
    )
    rate, loss = train(float(advice[1]))
    assert rate < 0.33 and loss < 0.35  # A moved threshold has a loss of 0.27.


@pytest.mark.parametrize(("every", "width"), [(1, 0.3), (5, 1)])
def test_a_rate_that_is_given_now_and_then_gets_the_wide_stand_in(every, width):
    logits = torch.tensor([0.5, 1.5, -1.0], requires_grad=True)
    optimizer = COLDQOptimizer.wrap(optim.Adam([logits], 1e-4), ease=0)
    for step in range(31):
        optimizer.zero_grad()
        limit = {} if step % every else budgets.positive_rate(logits, bound=0.1)
        optimizer.constrain(logits[2], limit).backward()
        optimizer.step()
    chances = (logits / width).sigmoid()
    slopes = (chances * (1 - chances)).tolist()
    assert (logits.grad[1] / logits.grad[0]).item() == pytest.approx(slopes[1] / slopes[0], 0.01)
