"""Limits that pull against each other, stand-ins in other units, prices, and true warnings."""

import warnings

import numpy as np
import pytest
import torch
from reference import variable
from torch import nn, optim
from torch.nn.functional import binary_cross_entropy_with_logits as loss_fn
from training import update

from torch_coldq import Box, COLDQOptimizer, Constraint, ConstraintWarning, budgets, evaluate, rates


def people(count):
    x = torch.randn(count, 4)
    return x, (x[:, 0] + x[:, 1] + torch.randn(count) > 1).float()


def trained(limits, steps, lr=0.03):
    optimizer = COLDQOptimizer.wrap(optim.Adam((model := nn.Linear(4, 1)).parameters(), lr))
    for x, y in (people(128) for _ in range(steps)):
        logits = model(x)[:, 0]
        update(optimizer, loss_fn(logits, y), limits(logits, y))
    return model, optimizer


def test_opposed_limits_push_only_a_fraction_as_hard_as_the_loss():
    """Each alone could have a term twice as long as the loss's gradient, and the two ten times."""
    x, lengths = variable([0.0, 0.0]), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 1e-4))
    for _ in range(20):
        up, down = Constraint(x[0] + 0, 1, sampled=True), x[0] + 0.3 * x[1]
        update(optimizer, x.sum(), {"up": up, "down": Constraint(down, upper=-1, sampled=True)})
        lengths.append((x.grad - 1).norm().item() / 2**0.5)
    assert 0.1 < max(lengths) < 0.6


def test_a_rare_groups_rate_that_is_far_inside_its_limit_gets_no_price():
    x, prices = variable([0.0]), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 1e-3))
    for t in range(100):
        hit = float(t % 20 == 19)
        limit = Constraint(x + 0, upper=0.4, sampled=True, measured=hit, weight=1 + t % 2)
        update(optimizer, (x + torch.randn(1)).square().sum(), limit)
        prices.append(optimizer.report()["constraint"].multiplier.item())
        assert 0 <= optimizer.report()["constraint"].value <= 1
    assert np.mean(np.array(prices) > 0) < 0.1


@pytest.mark.parametrize("units", [0.1, 1000])
def test_a_stand_in_may_have_any_units(units):
    x, values = variable([0.0]), []
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    for _ in range(350):
        seen = x + 0.05 * torch.randn(())
        limit = Constraint(units * seen, upper=1, sampled=True, measured=seen.detach())
        update(optimizer, (x - 3).square().sum(), limit)
        values.append(x.item())
    assert np.mean(values[250:]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", ["exact", "sampled", "measured"])
def test_the_price_is_what_loosening_saves_even_once_the_lr_is_zero(kind):
    """The loss (x − 3)² with 2x ≤ 2 falls by 2 for each unit by which that limit is raised."""
    x = variable([0.8])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda t: max(1 - t / 390, 0))
    for _ in range(400):
        seen = 2 * x + (kind != "exact") * 0.01 * torch.randn(())
        measured = seen.detach() if kind == "measured" else None
        value = seen / 3 if kind == "measured" else seen
        limit = Constraint(value, upper=2, sampled=kind != "exact", measured=measured)
        update(optimizer, (x - 3 + 0.3 * torch.randn(())).square().sum(), limit)
        schedule.step()
    assert optimizer.report()["constraint"].price.item() == pytest.approx(2, rel=0.35)


def test_a_precision_with_nothing_flagged_is_0_and_has_no_price():
    with warnings.catch_warnings(action="ignore"):
        _, optimizer = trained(lambda z, y: rates.precision(z - 50, y, bound=0.9), 40)
    status = optimizer.report()["constraint"]
    assert (status.value, status.multiplier) == (0, 0)


@pytest.mark.parametrize("sampled", [True, False])
def test_a_conflict_names_both_limits_and_no_third(sampled):
    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.02))
    with pytest.warns(ConstraintWarning, match="conflict") as caught:
        for _ in range(500 if sampled else 100):
            limits = {
                "floor": Constraint(x[0] + 0, lower=1, sampled=sampled),
                "cap": Constraint(2 * x[0], upper=-2, sampled=sampled),
                "third": Constraint(x[1] + 0, upper=0.1, sampled=sampled),
            }
            update(optimizer, (x - 1).square().sum(), limits)
    texts = [str(warning.message) for warning in caught]
    assert all("floor" in text and "cap" in text and "third" not in text for text in texts)


def test_a_limit_that_is_no_longer_given_shows_its_age():
    model, optimizer = trained(lambda z, _: budgets.positive_rate(z, bound=0.1), 5)
    assert "ago" not in str(optimizer.report())
    for _ in range(7):
        update(optimizer, model(torch.ones(4)).sum(), {})
    assert optimizer.report()["constraint"].age == 7 and "steps ago" in str(optimizer.report())
    assert optimizer.report().scalars()["constraints/constraint/age"] == 7


def test_an_aim_stays_where_a_rate_can_be():
    model, optimizer = trained(lambda z, _: budgets.positive_rate(z, bound=0.2), 40)
    shifted = evaluate(
        model, torch.randn(5, 200, 4), lambda x: budgets.positive_rate(model(x) + 5, bound=0.2)
    )
    optimizer.calibrate(shifted)
    assert 0 < optimizer.report()["constraint"].aim_upper < 0.05


def test_calibrating_on_averaged_weights_is_named():
    model, optimizer = trained(lambda z, _: budgets.positive_rate(z, bound=0.2), 5)
    mean, data = optim.swa_utils.AveragedModel(model), torch.randn(5, 200, 4)
    found = evaluate(mean, data, lambda x: budgets.positive_rate(mean(x), bound=0.2))
    with pytest.warns(ConstraintWarning, match="other weights.*finish"):
        optimizer.calibrate(found)


def test_a_bypassed_step_is_named_but_accumulation_is_not():
    base = optim.SGD([x := variable([0.0])], 0.1)
    optimizer = COLDQOptimizer.wrap(base)

    def backward():
        optimizer.constrain(-x.sum(), Constraint(x + 0, upper=1, sampled=True)).backward()

    for _ in range(40):
        backward()
    optimizer.step()
    with pytest.warns(ConstraintWarning, match=r"step\(\) has not run"):
        for _ in range(16):
            backward()
            base.step()


def test_a_base_that_needs_the_closure_is_refused():
    class Twice(optim.SGD):
        def step(self, closure=None):
            closure()

    optimizer = COLDQOptimizer.wrap(Twice([x := variable([0.0])], 0.1))
    with pytest.raises(TypeError, match="need a closure"):
        update(optimizer, x.sum(), Constraint(x + 0, upper=1, sampled=True))


def test_clamping_under_an_exact_limit_is_named_and_a_domain_meets_it():
    def run(domain):
        x = variable([0.5, 0.5])
        optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.1), domain=domain)
        for _ in range(60):
            x.data.clamp_(0, 5)
            update(optimizer, (x[0] - 3).square() + 4 * x[1], Constraint(x.sum(), upper=1))
        return x.detach().clamp(0, 5).sum()

    with pytest.warns(ConstraintWarning, match="clamping.*Box"):
        assert run(None) > 1.05
    assert run(Box(0, 5)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("base", "expected"), [(optim.SGD, True), (optim.Rprop, False), (optim.Adafactor, False)]
)
def test_a_base_like_sgd_is_known_by_its_class(base, expected):
    group = {"params": [variable([0.0])]} | ({"eps": 1} if base is optim.SGD else {})
    assert COLDQOptimizer.wrap(base([group], 0.1))._pricer.proportional is expected


@pytest.mark.filterwarnings("ignore::torch_coldq.ConstraintWarning")
def test_a_hard_rate_that_the_weights_swing_is_not_put_down_to_the_datas_order():
    """As on a new head: the scores are bunched, so a small move takes the rate from 0 to 1."""
    x = variable([0.0])
    optimizer = COLDQOptimizer.wrap(optim.Adam([x], 0.05))
    for t in range(300):
        logits = x + 0.01 * torch.randn(64)
        pull = (x - (0.5 if t % 60 < 30 else -0.5)).square().sum()
        update(optimizer, pull, budgets.positive_rate(logits, bound=1))
    assert "clumped:constraint" not in optimizer._history.warned
