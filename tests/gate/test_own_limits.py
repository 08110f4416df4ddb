"""What a gate reads from a limit: a ready-made one's table, or a user's own function."""

from functools import partial

import numpy as np
import pytest
import torch
from serving import serve

from torch_coldq import Constraint, Gate, budgets, fairness, rates

COUNT = 60


@pytest.mark.parametrize(
    "width, options",
    [
        (1, {}),
        (1, {"classes": [0]}),
        (2, {}),
        (4, {}),
        (4, {"classes": [3, 1]}),
        (3, {"multilabel": True}),
        (3, {"multilabel": True, "classes": [2]}),
    ],
)
def test_the_report_has_each_ready_made_limits_own_figure(width, options):
    logits, groups, weights = torch.randn(COUNT, width), torch.arange(COUNT) % 3, torch.rand(COUNT)
    multilabel = options.get("multilabel")
    labels = (
        torch.randint(2, logits.shape) if multilabel else torch.randint(max(width, 2), (COUNT,))
    )
    options = options | {"groups": groups, "num_groups": 3, "sample_weight": weights, "bound": 0.4}
    unchosen = {name: value for name, value in options.items() if name != "classes"}
    limits = {
        "cap": partial(budgets.positive_rate, **options),
        "cost": partial(budgets.expected_cost, costs=torch.randn(logits.shape), **unchosen),
        "churn": partial(
            rates.churn, old_predictions=labels, **options if multilabel else unchosen
        ),
        "ratio": partial(fairness.demographic_parity_ratio, **options),
    }
    late = {
        limit.__name__: partial(limit, **options)
        for limit in (rates.recall, rates.precision, rates.f_score, fairness.equalized_odds)
    }
    gate = Gate(limits | late)
    gate.update(logits, served := gate(logits), labels=labels)
    for name, limit in (limits | late).items():
        expected = limit(served, *[labels] * (name in late)).measured
        assert gate.report()[name].stream.allclose(expected.double(), atol=1e-6), name


def plain(logits, costs):
    return ((logits > 0) * costs).mean()


def steep(logits, costs):
    return ((300 * logits).sigmoid() * costs).mean()


def ramp(logits, costs):
    return (logits.clamp(0, 1) * costs).mean()


def detached(logits, costs):
    return (logits.detach().sigmoid() * costs).mean()


def straight_through(logits, costs):
    return (((logits >= 0).float() + logits.sigmoid() - logits.sigmoid().detach()) * costs).mean()


def picking(logits, costs):
    return (2 * logits[costs > 0]).sigmoid() @ costs[costs > 0] / len(logits)


def in_numpy(logits, costs):
    return torch.tensor(np.mean((logits > 0).numpy() * costs.numpy()))


@pytest.mark.parametrize(
    "mean", [plain, steep, ramp, detached, straight_through, picking, in_numpy]
)
def test_a_function_is_not_called_once_for_each_case(mean):
    calls = []

    def own(logits, costs):
        calls.append(None)
        return Constraint(mean(logits, costs), upper=0.2)

    scores, costs = torch.randn(500).round(decimals=3), torch.rand(500) + 0.5
    scores[:5] = 0
    costs = costs.mul(2).round() / 2 if mean is in_numpy else costs
    acted, expected = (
        Gate(limit, period=500)(scores, costs=costs) > 0
        for limit in (own, partial(budgets.expected_cost, bound=0.2))
    )
    assert (acted != expected).sum() <= 2 and 98 < costs[acted].sum() <= 100.001
    assert len(calls) < 20


def test_a_function_that_hides_its_costs_is_still_held():
    costs = torch.rand(30) + 0.5
    gate = Gate(lambda logits: costs[logits > 0].sum() / 30 - 0.2, period=30)
    assert 4.5 < costs[gate(torch.rand(30)) > 0].sum() <= 6


def test_hidden_costs_are_not_taken_for_equal_ones():
    """The best cases are the dear ones, and the fixed patterns of decisions cost the mean."""
    scores, costs = torch.linspace(0.1, 1, 30), torch.tensor([0.5, 1.5]).repeat_interleave(15)
    gate = Gate(lambda logits: ((logits > 0) * costs).mean() - 0.2, period=30)
    assert 4.5 < costs[gate(scores) > 0].sum() <= 6


@pytest.mark.parametrize(
    "cost",
    [
        lambda z: z.sigmoid() * (1 - z.sigmoid().detach()),
        lambda z: z.sigmoid() * (2 - z.sigmoid().detach()),
        lambda z: z.sigmoid() * (1 - z.sigmoid()),
        lambda z: (z > 0) * (1 - z.sigmoid()),
        lambda z: (z > 0) * z.sigmoid(),
        lambda z: (z > 0) * z,
        lambda z: (z > 0) * torch.where(z.abs().sub(1).abs() < 0.5, 2.0, 1.0),
        lambda z: (z > -1).float(),
    ],
)
def test_a_cost_that_reads_the_scores_is_refused_with_the_remedy(cost):
    with pytest.raises(ValueError, match="pass it as a column"):
        Gate(lambda logits: cost(logits).mean() - 0.02)(torch.randn(200))


def test_a_ready_made_limit_on_costs_that_read_the_scores_is_refused():
    gate = Gate(lambda z: budgets.expected_cost(z, 1 - z.sigmoid().detach(), bound=0.02))
    with pytest.raises(ValueError, match="pass it as a column"):
        gate(torch.randn(200))


def among_the_new(logits, new):
    share = (logits.sigmoid() * new).sum() / new.sum().clamp(min=1)
    return Constraint(share, upper=0.1, weight=new.sum())


def masked(logits, new):
    return budgets.positive_rate(logits, mask=new, bound=0.1)


@pytest.mark.parametrize("limit", [among_the_new, masked])
def test_a_subset_that_comes_first_has_only_its_own_budget(limit):
    scores, new = torch.rand(500) + torch.linspace(0, 2, 500), (torch.arange(500) < 200).float()
    acted = serve(Gate(limit, period=500), scores, 50, new=new) > 0
    assert 15 <= acted[:200].sum() <= 20 and acted[200:].all()


def test_limits_may_be_listed_in_another_order():
    limits = {
        "calls": partial(budgets.positive_rate, bound=0.1),
        "bill": partial(budgets.expected_cost, bound=0.5),
    }
    backwards = dict(reversed(limits.items()))
    gates = [Gate(limits, period=400), Gate(limits, period=400), Gate(backwards, period=400)]
    scores, costs = torch.rand(2, 2, 200)
    for gate in gates[:2]:
        gate(scores[0], costs=costs[0])
    gates[1].limits = backwards
    gates[2].load_state_dict(gates[0].state_dict())
    expected, *others = (gate(scores[1], costs=costs[1]) for gate in gates)
    assert all(torch.equal(served, expected) for served in others)


def test_a_hundred_classes_each_have_a_cap():
    gate = Gate(partial(budgets.positive_rate, bound=0.1), period=20)
    assert gate(torch.randn(20, 100) + torch.arange(100) / 5).argmax(1).bincount().max() == 2
