"""`policy_mean` against exact gradients, whole and split, and in loops that train to it."""

import itertools

import pytest
import torch

from torch_coldq import COLDQOptimizer, evaluate, finish, frontier
from torch_coldq.budgets import policy_mean

REWARDS, COSTS = torch.tensor([0.0, 0.8, 1.0]), torch.tensor([0.0, 0.5, 1.0])


def gradient(value, of):
    return torch.autograd.grad(value.sum(), of, retain_graph=True)[0]


@pytest.mark.parametrize("group_size", [None, 2, 4])
@pytest.mark.parametrize("moved", [False, True])
def test_its_expected_gradient_is_the_true_one(group_size, moved):
    """The expectation is exact, over all 81 batches of four actions."""
    preferences = torch.randn(3, dtype=torch.float64, requires_grad=True)
    new = preferences.log_softmax(0)
    old = (new.detach() + moved * torch.randn(3)).log_softmax(0)
    expected = 0
    for actions in map(list, itertools.product(range(3), repeat=4)):
        options = {"group_size": group_size, "old_log_probs": old[actions] if moved else None}
        found = policy_mean(new[actions], 100 + COSTS[actions], upper=1, **options)
        assert found.measured.item() == pytest.approx(100 + COSTS[actions].mean())
        expected += old[actions].sum().exp() * gradient(found.value, preferences)
    torch.testing.assert_close(expected, gradient(new.exp() @ COSTS.double(), preferences))


def test_where_the_answer_decides_what_is_scored_the_gradient_is_of_the_scored_mean():
    preferences = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
    figures = torch.tensor([[1.0, 2.0, torch.nan], [8.0, torch.nan, 6.0]], dtype=torch.float64)
    chances, prompts = preferences.softmax(1), torch.arange(400_000) // 4 % 2
    actions = torch.multinomial(chances[prompts], 1)[:, 0]
    found = policy_mean(
        chances[prompts, actions].log(), figures[prompts, actions], upper=1, group_size=4
    )
    true = (chances * figures.nan_to_num()).sum() / chances[~figures.isnan()].sum()
    assert found.measured.item() == pytest.approx(true.item(), abs=0.03)
    difference = gradient(found.value - true, preferences)
    assert difference.norm() < 0.03 * gradient(true, preferences).norm()


def rollouts():
    log_probs = torch.randn(24, 5, dtype=torch.float64, requires_grad=True)
    mask = torch.arange(5) < torch.randint(1, 6, (24, 1))
    figures = [None if n % 5 == 0 else float(n * n % 7) for n in range(24)]
    options = {"upper": [1, 2, 3], "group_size": 4, "categories": ["a", "b", "never"]}
    return log_probs, mask, figures, options | {"groups": ["a"] * 20 + ["b"] * 4}


def test_the_parts_of_a_batch_add_up_to_the_whole():
    log_probs, mask, figures, options = rollouts()
    old = log_probs.detach() + torch.randn(24, 5) / 10
    whole = policy_mean(log_probs, figures, mask=mask, old_log_probs=old, **options)
    parts = [
        policy_mean(log_probs[r], figures, mask=mask[r], old_log_probs=old[r], rows=r, **options)
        for r in torch.randperm(24).split([1, 9, 14])
    ]
    assert whole.weight.tolist() == [16, 3, 0] and list(whole.names) == ["a", "b", "never"]
    assert all(torch.equal(part.measured, whole.measured) for part in parts)
    torch.testing.assert_close(sum(part.weight for part in parts), whole.weight)
    for entry in range(2):
        torch.testing.assert_close(
            gradient(sum(part.weight * part.value for part in parts)[entry], log_probs),
            gradient((whole.weight * whole.value)[entry], log_probs),
        )


def test_padding_may_hold_anything():
    log_probs, mask, figures, options = rollouts()
    padded = log_probs.masked_fill(~mask, -torch.inf).detach().requires_grad_()
    found, clean = (policy_mean(p, figures, mask=mask, **options) for p in (padded, log_probs))
    assert torch.equal(gradient(found.value, padded), gradient(clean.value, log_probs))
    assert not gradient(found.value, padded)[~mask].any()


def test_an_evaluation_pools_the_parts_and_allows_for_rollouts_of_one_prompt():
    figures, model = torch.randn(400).repeat_interleave(8).double(), torch.nn.Linear(1, 1)

    def part(rows):
        return policy_mean(torch.zeros(len(rows)), figures, upper=9, group_size=8, rows=rows)

    found = evaluate(model, torch.arange(3200).split(40), part)["constraint"]
    assert found.value.item() == pytest.approx(figures.mean().item())
    assert found.error.item() == pytest.approx(1 / 20, rel=0.3)  # There are 400 prompts.


def test_a_share_that_never_occurs_can_be_met():
    def none_broken(_):
        return policy_mean(torch.zeros(50), [False] * 49 + [None], upper=0.05, share=True)

    assert evaluate(torch.nn.Linear(1, 1), range(4), none_broken).verdict == "met"


@pytest.mark.parametrize(
    ("epochs", "lower", "upper"), [(1, None, 0.3), (4, None, 0.3), (1, 0.6, 0.6)]
)
def test_a_loop_lands_on_its_limit_and_counts_each_rollout_once(epochs, lower, upper):
    preferences, batches, parts = torch.zeros(3, requires_grad=True), 300 // epochs, epochs
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam([preferences], 2e-2 / epochs))
    for _ in range(batches):
        old = preferences.detach().log_softmax(0)
        actions = torch.multinomial(old.exp(), 128 * parts, replacement=True)
        gain = REWARDS[actions] - REWARDS[actions].mean()
        costs = COSTS[actions] + torch.randn(len(actions)) / 100
        for rows in (r for _ in range(epochs) for r in torch.randperm(len(actions)).chunk(parts)):
            new, before = preferences.log_softmax(0)[actions[rows]], old[actions[rows]]
            limit = policy_mean(new, costs, lower, upper, old_log_probs=before, rows=rows)
            optimizer.zero_grad()
            optimizer.constrain(-((new - before).exp() * gain[rows]).mean(), limit).backward()
            optimizer.step()
    assert upper - 0.05 < preferences.softmax(0) @ COSTS < upper + 0.03
    assert optimizer._history.sampled["constraint"].rows[0].estimate.observations == batches


@pytest.mark.parametrize("function", [finish, frontier])
def test_a_policy_is_not_finished_by_its_surrogate(function):
    model, data = torch.nn.Linear(2, 3), torch.randn(6, 32, 2)
    before = model.weight.clone()

    def judge(x):
        policy = torch.distributions.Categorical(logits=model(x))
        actions = policy.sample()
        taken = policy.log_prob(actions)
        return -(taken * REWARDS[actions]).mean(), policy_mean(taken, COSTS[actions], upper=0.1)

    with pytest.raises(ValueError, match="policy_mean.*cannot be finished.*calibrate"):
        function(model, data, data, judge, progress=False)
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_probs": torch.zeros(8, 3, 5)}, "actions that were sampled"),
        ({"figures": torch.zeros(6)}, "8 rollouts, but figures has 6"),
        ({"figures": torch.zeros(8, 3)}, "figures must have shape"),
        ({"figures": ["long"] * 8}, "figures must be numbers"),
        ({"figures": [torch.inf] * 8}, "figures must be finite"),
        ({"group_size": 3}, "whole groups.*rows="),
        ({"rows": [0, 1]}, "rows has 2"),
        ({"mask": torch.ones(8)}, "mask must have the shape"),
        ({"mask": torch.full((8, 3), -100)}, "mask must be nonzero"),
        ({"old_log_probs": torch.zeros(8)}, "old_log_probs must have the shape"),
        ({"upper": [1, 2]}, "lists 2 numbers"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"log_probs": torch.zeros(8, 3), "figures": torch.zeros(8), "upper": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        policy_mean(**given | changes)
