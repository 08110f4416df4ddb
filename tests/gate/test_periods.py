"""With a period, limits that need no labels are hard, and budgets go to the best cases."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linprog
from serving import drifting, serve

from torch_coldq import Constraint, ConstraintWarning, Gate, budgets, fairness

CAP = partial(budgets.positive_rate, bound=0.1)


def best_gain(scores, usages, budgets):
    """By linear programming, for a choice among the columns of `scores`."""
    one_each = np.kron(np.eye(len(scores)), np.ones(scores.shape[1]))
    usages = [usage.expand_as(scores).flatten().numpy() for usage in usages]
    return -linprog(-scores.flatten().numpy(), usages, budgets, one_each, np.ones(len(scores))).fun


@pytest.mark.parametrize("size", [1, 7, 130, 450])
def test_each_period_spends_its_cap_and_no_more(size):
    scores = drifting(600 if size == 1 else 2000)[0].sigmoid()
    acted = (serve(Gate(CAP, period=200), scores, size) > 0).view(-1, 200)
    assert acted.sum(1).tolist() == [20] * len(acted)
    best = scores.view(-1, 200).topk(20).values.sum()
    assert scores[acted.flatten()].sum() > 0.9 * best  # the first to come would get 0.6


@pytest.mark.parametrize("seed", range(6))
def test_no_period_goes_over_whatever_the_costs_and_batches(seed):
    torch.manual_seed(seed)
    period, size = torch.randint(5, 90, (2,)).tolist()
    count = 8 * period
    dtype = [torch.float32, torch.bfloat16, torch.float64][seed % 3]
    scores = (torch.randn(count).cumsum(0) / 3 + 1).to(dtype)
    costs = torch.randn(count).mul(2).exp() * (torch.rand(count) < 0.9)
    limits = {"calls": partial(CAP, bound=0.3), "cost": partial(budgets.expected_cost, bound=0.5)}
    served = serve(Gate(limits, period=period), scores, size, costs=costs)
    acted = (served > 0).view(-1, period).double()
    assert served.dtype == dtype and acted.mean(1).max() <= 0.3
    assert (acted * costs.view(-1, period)).mean(1).max() <= 0.5


def test_a_campaign_is_paced_to_its_end():
    scores, costs = torch.rand(4000), torch.randn(4000).div(2).exp()
    gate = Gate(partial(budgets.expected_cost, bound=0.2), period=4000)
    acted = serve(gate, scores, 100, costs=costs) > 0
    best = -linprog(-scores.numpy(), costs[None].numpy(), [800], bounds=(0, 1)).fun
    assert 795 < costs[acted].sum() <= 800 and scores[acted].sum() > 0.98 * best
    assert gate.report()["constraint"].budget_left == pytest.approx(
        800 - float(costs[acted].sum()), abs=1e-3
    )


def test_equal_scores_share_the_budget_evenly():
    acted = serve(Gate(CAP, period=1000), torch.ones(1000), 50) > 0
    assert acted.view(4, -1).sum(1).tolist() == pytest.approx([25] * 4, abs=4)


def test_with_slack_the_scores_are_unchanged():
    scores = torch.randn(600, 3)
    gate = Gate(partial(budgets.positive_rate, bound=0.9), period=300)
    assert torch.equal(serve(gate, scores, 50), scores)


@pytest.mark.parametrize("count", [300, 500, 900])
def test_a_period_by_the_clock_has_the_budget_that_was_expected(count):
    gate = Gate(CAP)
    for _ in range(2):
        gate.begin(500)
        spent = int((serve(gate, torch.rand(count), 50) > 0).sum())
        assert spent == 50 if count >= 500 else 20 <= spent <= 40
        assert gate.report()["constraint"].budget_left == pytest.approx(50 - spent)


@pytest.mark.parametrize("bound, total", [(0.3, 120), (0.08, 32), (0.01, None)])
def test_a_new_bound_is_for_the_whole_period(bound, total):
    gate = Gate(CAP, period=400)
    first = int((serve(gate, torch.rand(200), 40) > 0).sum())
    gate.limits = partial(CAP, bound=bound)
    assert first + (serve(gate, torch.rand(200), 40) > 0).sum() == (total or first)


@pytest.mark.parametrize("size", [9, 70])
def test_routing_keeps_a_cost_and_the_cheap_models_share(size):
    """No model is the cheapest for both, and every one costs something."""
    costs, cheap = torch.tensor([1.0, 3.0, 10.0]), torch.tensor([1.0, 0.0, 0.0])
    scores = torch.rand(400, 3) + torch.tensor([0.0, 0.1, 0.6])
    limits = {
        "cost": partial(budgets.expected_cost, bound=3.5),
        "cheap": partial(budgets.positive_rate, classes=[0], bound=0.3),
    }
    gate = Gate(limits, period=200)
    chosen = torch.cat([gate(some, costs=costs) for some in scores.split(size)]).argmax(1)
    for part, picks in zip(scores.split(200), chosen.split(200), strict=True):
        assert costs[picks].sum() <= 700 and cheap[picks].sum() <= 60
        assert part[range(200), picks].sum() > 0.95 * best_gain(part, [costs, cheap], [700, 60])


def test_routing_with_a_cost_for_each_case_and_class():
    scores, costs = torch.rand(900, 3) * torch.tensor([1, 2, 3]), torch.rand(900, 3) + 0.5
    costs *= torch.tensor([1, 3, 10])
    gate = Gate(partial(budgets.expected_cost, bound=3), period=300)
    chosen = serve(gate, scores, 32, costs=costs).argmax(1)
    spent = costs[range(900), chosen].view(3, -1).mean(1)
    assert (spent <= 3).all() and (spent > 2.9).all()


def test_capacities_that_just_add_up_are_all_filled():
    scores = torch.randn(400, 3) + torch.tensor([0.0, 0.0, 2.0])
    gate = Gate(partial(budgets.positive_rate, bound=[0.5, 0.3, 0.2]), period=200)
    for picks in serve(gate, scores, 30).argmax(1).split(200):
        assert picks.bincount().tolist() == [100, 60, 40]


def test_each_label_has_its_own_budget():
    gate = Gate(partial(budgets.positive_rate, bound=[0.1, 0.2, 0.9], multilabel=True), period=100)
    scores = torch.randn(300, 3)
    acted = serve(gate, scores, 32) > 0
    left = torch.tensor([10, 20]) - acted[:, :2].view(3, 100, 2).sum(1)
    assert 0 <= left.min() <= left.max() <= 2
    assert torch.equal(acted[:, 2], scores[:, 2] > 0)


def test_a_floor_is_hard_too():
    gate = Gate(lambda logits: Constraint(logits.sigmoid().mean(), lower=0.05), period=200)
    acted = serve(gate, -torch.rand(600), 16) > 0
    assert all(10 <= count <= 12 for count in acted.view(3, -1).sum(1))


@pytest.mark.parametrize("name", ["groups", "members", "sample_weight"])
def test_a_cap_holds_where_the_weight_to_come_is_unknown(name):
    """The first group, and the weight, dry up before each period ends."""
    early = torch.arange(900) % 300 < 150
    groups, weights = (torch.rand(900) > 0.5 * early).long(), torch.rand(900) * early + 0.01
    members = torch.stack([groups == 0, torch.rand(900) < 0.5], 1)
    column, among = {
        "groups": (groups, torch.stack([groups == 0, groups == 1], 1)),
        "members": (members, members),
        "sample_weight": (weights, weights[:, None]),
    }[name]
    gate = Gate(partial(CAP, num_groups=2) if name == "groups" else CAP, period=300)
    acted = serve(gate, torch.rand(900) + early, 40, **{name: column}) > 0
    among = among.double().view(3, 300, -1)
    shares = (acted.view(3, 300, 1) * among).sum(1) / among.sum(1)
    assert shares.max() <= 0.1 + 1e-9 and shares.min() > 0.06


@pytest.mark.parametrize("size", [2, 70])
def test_a_gap_and_a_cap_hold_in_each_period(size):
    scores, _, groups = drifting(600)
    gap = partial(fairness.demographic_parity, num_groups=2, bound=0.05)
    gate = Gate({"cap": partial(CAP, bound=0.3), "gap": gap}, period=300)
    acted = (serve(gate, scores, size, groups=groups) > 0).double()
    for part, own in zip(acted.split(300), groups.split(300), strict=True):
        assert abs(part[own == 0].mean() - part[own == 1].mean()) <= 0.05 + 1e-9
        assert 0.25 < part.mean() <= 0.3
    assert gate.report()["cap"].stream.shape == ()  # the gap's groups did not split the cap


def test_a_gap_is_kept_when_a_period_opens_with_one_group():
    scores, groups = torch.randn(200), (torch.arange(200) >= 80).long()
    gate = Gate(partial(fairness.demographic_parity, num_groups=2, bound=0.05), period=200)
    acted = (serve(gate, scores + 2 * groups, 20, groups=groups) > 0).double()
    assert 0 < acted[80:].mean() - acted[:80].mean() <= 0.05 + 1e-9


@pytest.mark.parametrize(
    "kind", [list, np.array, lambda v: pd.Series(v, index=range(len(v), 0, -1)), pd.Categorical]
)
def test_columns_of_any_kind_are_split_between_periods(kind):
    scores, numbers = torch.rand(90), torch.randint(2, (90,))
    names = kind(["ab"[number] for number in numbers])
    served = Gate(partial(CAP, categories=["a", "b"]), period=40)(scores, groups=names)
    assert torch.equal(served, Gate(partial(CAP, num_groups=2), period=40)(scores, groups=numbers))


def test_a_budget_that_no_action_keeps_is_named():
    gate = Gate({"bill": partial(budgets.expected_cost, costs=[2, 5], bound=1)}, period=20)
    with pytest.warns(ConstraintWarning, match="'bill' was not kept in a period"):
        assert not gate(torch.randn(20, 2)).argmax(1).any()
    assert gate.report()["bill"].worst_period == pytest.approx(2)


def test_a_rare_group_is_named_and_held_over_the_stream():
    groups = torch.tensor([0.6, 0.394, 0.006]).multinomial(9000, replacement=True)
    scores = (torch.randn(9000) + 0.5 * (groups == 1) - 1.5 * (groups == 2)).sigmoid()
    ratio = partial(fairness.demographic_parity_ratio, categories=["a", "b", "c"], bound=0.8)
    gate = Gate({"cap": partial(CAP, bound=0.5), "ratio": ratio}, period=300)
    with pytest.warns(ConstraintWarning, match=r"groups \['c'\], which are too rare"):
        acted = (serve(gate, scores, 150, groups=groups) > 0).double()
    for part, own in zip(acted.split(300), groups.split(300), strict=True):
        assert 135 <= part.sum() <= 150
        assert part[own == 0].mean() >= 0.8 * part[own == 1].mean() - 1e-9
    assert acted[groups == 2].mean() > 0.6 * acted[groups == 1].mean()  # One threshold gives 0.1.


HOURS = torch.arange(600) / 600
SHAPES = {
    "wave": 1 + (2 * torch.pi * HOURS).sin() / 2,
    "rise": 0.3 + HOURS,
    "late peak": 1.0 + ((HOURS - 0.8).abs() < 0.08),
}


def gains(days, by_the_clock=False):
    """Each day's gain as a share of hindsight's, under a cap of 10%."""
    gate, found = Gate(CAP, period=None if by_the_clock else days.shape[1]), []
    for day in days:
        if by_the_clock:
            gate.begin(len(day))
        acted = serve(gate, day, len(day) // 12) > 0
        assert acted.sum() <= len(day) // 10
        found.append(day[acted].sum() / day.topk(len(day) // 10).values.sum())
    return torch.stack(found)


@pytest.mark.parametrize(
    "shape, repeats, by_the_clock",
    [("wave", 1, False), ("rise", 1, True), ("late peak", 1, False), ("wave", 20, False)],
)
def test_a_daily_shape_is_learned_by_the_third_day(shape, repeats, by_the_clock):
    """With 20 repeats, a day is longer than the gate's memory."""
    shape = SHAPES[shape].repeat_interleave(repeats)
    found = gains(torch.rand(3, len(shape)) * shape, by_the_clock)
    assert found[0] < 0.9 and found[2] > 0.94


def test_a_daily_shape_in_the_costs_is_learned():
    gate = Gate(partial(budgets.expected_cost, bound=0.1), period=600)
    for scores in torch.rand(3, 600):
        costs = (0.5 + torch.rand(600)) * SHAPES["rise"].flip(0)
        acted = serve(gate, scores, 50, costs=costs) > 0
    best = -linprog(-scores.numpy(), costs[None].numpy(), [60], bounds=(0, 1)).fun
    assert costs[acted].sum() <= 60 and scores[acted].sum() > 0.96 * best


def test_yesterday_is_not_trusted_where_days_differ():
    days = torch.rand(4, 600) * torch.stack([SHAPES["wave"], 2 - SHAPES["wave"]] * 2)
    assert gains(days)[2:].min() > 0.76  # Yesterday's threshold is no guide to the hours.


def test_a_day_that_breaks_the_pattern_is_noticed():
    days = torch.rand(4, 600) * SHAPES["rise"]
    days[3] += 1  # Yesterday's plan would spend the whole budget on the first hours.
    assert gains(days)[3] > 0.74
