"""fairness, budgets and BestFeasible."""

import numpy as np
import pytest
import torch
from fairlearn import metrics as fairlearn
from reference import descend, variable
from torch.distributions import Bernoulli, Categorical, kl_divergence

from torch_coldq import BestFeasible, COLDQOptimizer, Constraint, budgets, fairness


@pytest.mark.parametrize("count", [2, 3, 6])
def test_fairness_agrees_with_fairlearn(count):
    groups, labels = torch.randint(count, (400,)), torch.randint(2, (400,))
    logits = (torch.randn(400) + labels - groups / 4).requires_grad_()
    options = {"num_groups": count, "bound": 0.05}
    y, predicted, by = (
        labels.numpy(),
        (logits > 0).long().numpy(),
        {"sensitive_features": groups.numpy()},
    )
    for constraint, metric in [
        (
            fairness.demographic_parity(logits, groups, **options),
            fairlearn.demographic_parity_difference,
        ),
        (
            fairness.equal_opportunity(logits, labels, groups, **options),
            fairlearn.equal_opportunity_difference,
        ),
        (
            fairness.equalized_odds(logits[:, None], labels, groups, **options),
            fairlearn.equalized_odds_difference,
        ),
    ]:
        assert constraint.measured.abs().max() == pytest.approx(metric(y, predicted, **by))
        optimizer = COLDQOptimizer([logits], 1e-9)
        optimizer.step(constraints=constraint)
        status = optimizer.report()["constraint"]
        torch.testing.assert_close(status.value, constraint.measured)
        assert (status.lower == -0.05).all() and (status.upper == 0.05).all()

    errors = fairness.bounded_group_loss(
        logits**2, groups, **options, measured=(logits > 0) != labels
    )
    frame = fairlearn.MetricFrame(
        metrics=lambda a, b: np.mean(a != b), y_true=y, y_pred=predicted, **by
    )
    np.testing.assert_allclose(errors.measured, frame.by_group, rtol=1e-6)
    assert errors.value[1].item() == pytest.approx((logits[groups == 1] ** 2).mean().item())


def test_an_absent_group_has_no_weight():
    logits, groups = variable([1.0, -1.0, 2.0]), torch.tensor([0, 2, 2])
    gaps = fairness.demographic_parity(logits, groups, num_groups=3, bound=0.1)
    assert gaps.weight.tolist() == [0, 1, 0] and gaps.value.isfinite().all()
    optimizer = COLDQOptimizer([logits])
    optimizer.step(constraints=gaps)
    assert optimizer.report()["constraint"].value.isnan().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("logits", "labels", "groups", "message"),
    [
        (torch.zeros(2, 2, 2), [0, 1], [0, 1], "logits must have shape"),
        (torch.zeros(2), [0, 1], [0, 1, 1], r"groups must have shape \(2,\)"),
        (torch.zeros(2), [0, 1], [0, 2], "from 0 to 1, got 2"),
        (torch.zeros(2), [-1, 1], [0, 1], "labels must be 0 or 1, got -1"),
    ],
)
def test_bad_batches_are_named(logits, labels, groups, message):
    with pytest.raises(ValueError, match=message):
        fairness.equalized_odds(logits, labels, groups, num_groups=2, bound=0.1)


def test_rate_and_cost():
    logits = variable([[2.0], [-1.0], [0.5], [-3.0]])
    assert budgets.positive_rate(logits, bound=0.1).measured == 0.5
    cost = budgets.expected_cost(logits, torch.tensor([1, 2, 4, 8]), bound=1)
    assert (cost.measured, cost.weight, cost.upper) == (1.25, 4, 1)


def test_a_rate_budget_holds_for_hard_predictions():
    model, x = torch.nn.Linear(2, 1), torch.randn(4000, 2)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.02))
    for _ in range(400):
        batch = x[torch.randint(4000, (128,))]
        logits = model(batch).flatten()
        optimizer.zero_grad()
        optimizer.observe(budgets.positive_rate(logits, bound=0.2))
        labels = torch.bernoulli((3 * batch[:, 0]).sigmoid())
        torch.nn.functional.binary_cross_entropy_with_logits(logits, labels).backward()
        optimizer.step()
    assert (model(x) > 0).float().mean().item() == pytest.approx(0.2, abs=0.02)


def test_kl_matches_torch_distributions():
    ours, theirs, mask = torch.randn(3, 5, 7), torch.randn(3, 5, 7), torch.rand(3, 5) > 0.4
    theirs[0, :, 0] = -torch.inf
    expected = kl_divergence(Categorical(logits=theirs), Categorical(logits=ours))[mask].mean()
    ours[~mask] = torch.nan
    drift = budgets.kl_divergence(ours.requires_grad_(), theirs, bound=1, mask=mask.long())
    torch.testing.assert_close(drift.value, expected)
    assert drift.weight == mask.sum() and torch.autograd.grad(drift.value, ours)[0].isfinite().all()
    ours, theirs = torch.randn(2, 9)
    expected = kl_divergence(Bernoulli(logits=theirs), Bernoulli(logits=ours)).mean()
    torch.testing.assert_close(budgets.kl_divergence(ours, theirs, bound=1).value, expected)


def test_weight_distance_holds_from_the_reference_itself():
    params = [variable([1.0]), variable([[2.0]])]
    reference = [p.detach().clone() for p in params]
    optimizer = COLDQOptimizer.wrap(torch.optim.SGD(params, 0.05))
    for _ in range(100):
        limit = budgets.weight_distance(params, reference, bound=0.5)
        descend(optimizer, lambda: -3 * params[0].sum() - 4 * params[1].sum(), limit)
    assert [p.item() for p in params] == pytest.approx([1.3, 2.4])
    with pytest.raises(ValueError, match="clone"):
        budgets.weight_distance(params, [p.detach() for p in params], bound=1)


def test_best_feasible_keeps_the_lowest_loss_within_limits():
    model = torch.nn.Linear(1, 1)
    best = BestFeasible(model)
    with pytest.raises(RuntimeError, match="no state has met"):
        best.restore()
    kept = []
    for mark, (loss, rate) in enumerate(
        [(5, 0.2), (4, 0.1), (3, 0.05), (np.nan, 0), (1, 0.11), (4, 0)]
    ):
        torch.nn.init.constant_(model.bias, mark)
        kept.append(best.update(loss, Constraint(torch.tensor(0.0), upper=0.1, measured=rate)))
    best.restore()
    assert kept == [False, True, True, False, False, False]
    assert (best.loss, model.bias.item()) == (3, 2)
