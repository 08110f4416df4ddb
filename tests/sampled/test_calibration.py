"""calibrate: where the final model ends on data that it never saw."""

import copy
import re

import numpy as np
import pytest
import torch
from reference import variable
from scipy import special
from torch import nn, optim
from torch.nn.functional import binary_cross_entropy_with_logits as loss_fn
from training import assert_identical, batches, judge, network, snapshot, train, update, wrapped

from torch_coldq import (
    COLDQOptimizer,
    Constraint,
    ConstraintWarning,
    budgets,
    evaluate,
    fairness,
    rates,
)

NOTHING = nn.Identity()


class Shifted:
    """The loss pushes x up. Its value is x in training, and x + gap on unseen data."""

    def __init__(self, gap=0.3, error=0.02, lower=None, upper=1.0):
        self.x, self.gap, self.limits = variable([0.0]), gap, (lower, upper)
        self.optimizer = COLDQOptimizer.wrap(optim.Adam([self.x], 0.02))
        self.held_out = error * 20**0.5 * torch.randn(20)

    def limit(self, offset):
        return Constraint(self.x[0] + offset, *self.limits, sampled=True, weight=50)

    def found(self):
        return evaluate(NOTHING, self.held_out + self.gap, self.limit)

    def run(self, steps, every=20, **options):
        for t in range(1, steps + 1):
            update(self.optimizer, -self.x.sum(), self.limit(0.03 * torch.randn(())))
            if t % every == 0:
                self.optimizer.calibrate(self.found(), **options)
        return self.x.item() + self.gap


@pytest.mark.parametrize(("gap", "every"), [(0.3, 1), (0.3, 150), (0, 20), (-0.3, 1), (-0.3, 150)])
def test_the_unseen_value_ends_just_inside_at_any_cadence(gap, every):
    task = Shifted(gap)
    task.held_out -= task.held_out.mean()
    assert 0.94 < task.run(280, every) < 0.995


def test_an_aim_beyond_the_limit_is_no_cause_for_a_warning():
    """Training overstates this value, so it is rightly held beyond its limit there."""
    task = Shifted(gap=-0.3)
    task.held_out -= task.held_out.mean()
    assert 0.9 < task.run(500) < 1.02 and task.optimizer.report()["constraint"].violation > 0.2


@pytest.mark.parametrize("confidence", [0.6, 0.9])
def test_the_limit_holds_as_often_as_the_confidence_says(confidence):
    def end(miss):
        task = Shifted(0.3, 0.06, upper=0.8)
        task.held_out += 0.06 * miss - task.held_out.mean()
        return task.run(100, confidence=confidence)

    # The held-out means miss by evenly spaced normal quantiles, which vary less than random draws.
    ends = np.array([end(miss) for miss in special.ndtri((np.arange(20) + 0.5) / 20)])
    assert np.mean(ends <= 0.8) == pytest.approx(confidence, abs=0.14)
    # A share of 1 would pass that, so the margin's size is checked too: z held-out errors.
    assert (0.8 - ends.mean()) / 0.06 == pytest.approx(special.ndtri(confidence), abs=0.55)


def test_a_new_limit_applies_at_once_and_the_report_shows_the_aim():
    (task := Shifted()).run(200)
    before = task.optimizer.report()["constraint"]
    assert before.upper == 1 and before.held_out == task.found()["constraint"].value
    assert before.aim_upper.item() == pytest.approx(task.x.item(), abs=0.02)
    assert re.search("upper +held out +aim upper", str(task.optimizer.report()))
    task.limits = None, 0.6
    task.run(1)
    after = task.optimizer.report()["constraint"]
    assert after.upper == 0.6 and after.aim_upper == pytest.approx(before.aim_upper - 0.4)
    assert 0.5 < task.run(80, every=999) < 0.62


def test_calibrating_again_in_one_step_changes_nothing():
    (task := Shifted()).run(60)
    before = snapshot(task.optimizer)
    task.optimizer.calibrate(task.found())
    assert_identical(snapshot(task.optimizer), before)


def test_a_band_narrower_than_the_margin_says_how_many_samples_would_do():
    task = Shifted(error=0.1, lower=0.9, upper=1.0)
    task.held_out -= task.held_out.mean()
    with pytest.warns(ConstraintWarning, match="too few held-out.*in place of 1,000") as caught:
        assert 0.92 < task.run(200) < 0.98
    asked = int(re.search(r"about ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    task.held_out = task.held_out.std() * torch.randn(asked // 50)
    again = Shifted(lower=0.9, upper=1.0)
    again.held_out = task.held_out
    again.run(40)  # with no warning
    assert len(caught) == 1


def test_too_few_batches_and_an_absent_entry_are_named():
    (task := Shifted()).held_out = torch.tensor([0.1, -0.1])
    with pytest.warns(ConstraintWarning, match="5 or more different batches"):
        assert task.run(200) == pytest.approx(1, abs=0.03)
    train(model := network(), optimizer := wrapped(model), data := batches(5, 2000))
    found = evaluate(model, data[4:], lambda b: {"parity": judge(model(b[0]), b)[1]["parity"]})
    with pytest.warns(ConstraintWarning, match="0 − 2' has no held-out samples"):
        optimizer.calibrate(found)
    assert optimizer.report()["parity"].held_out.isnan().tolist() == [False, True, True]


def test_a_held_out_value_that_no_price_moves_is_put_down_to_overfitting():
    x, y = torch.randn(64, 100), torch.arange(64) % 2
    model, unseen = nn.Linear(100, 1, bias=False), torch.randn(10, 200, 100)
    optimizer = COLDQOptimizer.wrap(optim.Adam(model.parameters(), 0.02))
    with pytest.warns(ConstraintWarning, match="overfits") as caught:
        for t in range(1, 401):
            logits = model(x)[:, 0]
            update(optimizer, loss_fn(logits, y.float()), rates.recall(logits, y, bound=0.8))
            if t % 25 == 0:
                optimizer.calibrate(
                    evaluate(model, unseen, lambda b: rates.recall(model(b), [1] * 200, bound=0.8))
                )
    assert len(caught) == 1 and ((model(x)[:, 0] > 0) == y).all()


def people(count, shift):
    """Unseen people differ from those in training by `shift`."""
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 4) + groups[:, None] * (0.4 + shift)
    scores = x[:, :3] + (0.5 + 2 * shift) * torch.randn(count, 3)
    return x * (1 + shift), scores.argmax(1), (scores[:, 0] > 0.5).long(), groups


LIMITS = {
    "gap": lambda z, c, y, g: fairness.demographic_parity(z[:, 3], g, num_groups=2, bound=0.08),
    "ratio": lambda z, c, y, g: rates.precision(z[:, 3], y, bound=0.8),
    "classes": lambda z, c, y, g: rates.recall(z[:, :3], c, bound=[0.8, 0.3, 0.3]),
    "kl": lambda z, c, y, g: budgets.kl_divergence(z[:, :3], 0 * z[:, :3], bound=0.1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_each_kind_of_limit_holds_on_people_unlike_the_training_ones(name):
    def limit(some):
        return LIMITS[name](model(some[0]), *some[1:])

    held_out, test, ends = [people(500, 0.3) for _ in range(10)], [people(50_000, 0.3)], []
    for calibrated, steps in (False, 150), (True, 300):
        optimizer = COLDQOptimizer.wrap(optim.Adam((model := nn.Linear(4, 4)).parameters(), 0.02))
        for t in range(1, steps + 1):
            logits = model((some := people(256, 0))[0])
            loss = nn.functional.cross_entropy(logits[:, :3], some[1])
            update(optimizer, loss + loss_fn(logits[:, 3], some[2].float()), limit(some))
            if calibrated and t % 25 == 0:
                optimizer.calibrate(evaluate(model, held_out, limit), confidence=0.95)
        ends.append(evaluate(model, test, limit).violation)
    assert ends[0] > 0.01 and ends[1] == 0


def test_a_resumed_run_is_bit_identical(tmp_path):
    (task := Shifted()).run(60)
    torch.save(task.optimizer.state_dict(), tmp_path / "state")
    resumed = copy.copy(task)
    resumed.x = task.x.detach().clone().requires_grad_()
    resumed.optimizer = COLDQOptimizer.wrap(optim.Adam([resumed.x]))
    resumed.optimizer.load_state_dict(torch.load(tmp_path / "state"))
    for each in (task, resumed):
        torch.manual_seed(1)
        each.run(50)
    assert_identical(snapshot(resumed.optimizer), snapshot(task.optimizer))


def test_what_cannot_be_calibrated_is_refused_and_changes_nothing():
    def limits(offset, size=2, names=("a", "b"), side="upper"):
        mean = Constraint(x[:size] + offset, **{side: 1}, sampled=True, names=names)
        return {"mean": mean, "norm": Constraint(x @ x, upper=9)}

    def found(*keep, **options):
        given = {"other": "mean"} | {name: name for name in ("mean", "norm")}
        return evaluate(
            NOTHING, torch.randn(8), lambda b: {n: limits(b, **options)[given[n]] for n in keep}
        )

    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer.wrap(optim.SGD([x], 0.1))
    with pytest.raises(ValueError, match="after the first step"):
        optimizer.calibrate(found("mean"))
    update(optimizer, -x.sum(), limits(0))
    before = snapshot(optimizer)
    for evaluation, options, message in [
        (found("mean", "other"), {}, "'other' is unknown.*'mean'"),
        (found("mean", "norm"), {}, "'norm' is exact"),
        (found("mean", size=1, names=None), {}, "other entries"),
        (found("mean", names=("b", "a")), {}, "other entries"),
        (found("mean", side="lower"), {}, "from above in one"),
        (found("mean"), {"confidence": 95}, "confidence"),
        (found("mean"), {"confidence": 0.05}, "at least 0.5"),
        (limits(0), {}, "what evaluate returns"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            optimizer.calibrate(evaluation, **options)
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize(
    ("limit", "by_hand"),
    [
        (lambda z, y: rates.recall(z, y, bound=0.9), lambda p, y: p[y].mean()),
        (lambda z, y: rates.churn(z, ~y, bound=0.1), lambda p, y: p[~y].sum() - p[y].sum()),
        (
            lambda z, y: budgets.expected_cost(z, 1.0 + y, bound=0.1),
            lambda p, y: -(p + p * y).sum(),
        ),
        (
            lambda z, y: fairness.demographic_parity(z, y, num_groups=2, bound=0.01),
            lambda p, y: p[~y].mean() - p[y].mean(),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_coldq.ConstraintWarning")
def test_a_rates_stand_in_widens_once_it_is_calibrated(limit, by_hand):
    def agreement(width):
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.constrain(1e-9 * z.sum(), limit(z, y)).backward()
            (wanted,) = torch.autograd.grad(-by_hand((z / width).sigmoid(), y), z)
            cosine = torch.cosine_similarity(z.grad - 1e-9, wanted, dim=0, eps=0)
            optimizer.step()
        return cosine.item()

    y = torch.arange(400) % 2 == 0
    z = torch.nn.Parameter(torch.randn(400, dtype=torch.float64) + 0.5 * y)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam([z], 1e-3), ease=0)
    assert agreement(width=0.3) == pytest.approx(1, abs=1e-6)
    optimizer.calibrate(evaluate(torch.nn.ParameterList([z]), [0], lambda _: limit(z, y)))
    assert agreement(width=1) == pytest.approx(1, abs=1e-6)
