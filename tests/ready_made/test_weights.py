"""sample_weight: its figures, its training and its intervals."""

import numpy as np
import pytest
import torch
from fairlearn import metrics as fairlearn
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from training import update

from torch_coldq import COLDQOptimizer, budgets, evaluate, fairness, rates

NOTHING = nn.Identity()


def test_weighted_gaps_are_fairlearns_over_batches_and_micro_batches():
    logits, labels = torch.randn(300, requires_grad=True), torch.randint(2, (300,))
    groups, weights = torch.randint(3, (300,)), np.random.default_rng(0).lognormal(5, 1, 300)
    parts = np.split(np.arange(300), [2, 40])
    for ours, theirs, reduce in [
        (fairness.demographic_parity, fairlearn.demographic_parity_difference, max),
        (fairness.demographic_parity_ratio, fairlearn.demographic_parity_ratio, min),
        (fairness.equal_opportunity, fairlearn.equal_opportunity_difference, max),
        (fairness.equalized_odds, fairlearn.equalized_odds_difference, max),
    ]:

        def make(rows, ours=ours):
            given = {"labels": labels[rows]} if "equal" in ours.__name__ else {}
            given |= {"groups": groups[rows], "sample_weight": weights[rows]}
            return ours(logits[rows], num_groups=3, bound=0.5, **given)

        optimizer = COLDQOptimizer([logits], 1e-12)
        for rows in parts:
            optimizer.observe(make(rows))
        optimizer.step()
        said, by = (logits > 0).long().numpy(), groups.numpy()
        expected = theirs(labels.numpy(), said, sensitive_features=by, sample_weight=weights)
        for found in evaluate(NOTHING, parts, make), optimizer.report():
            assert reduce(found["constraint"].value.abs()) == pytest.approx(expected)


def test_a_weighted_loss_leaves_out_what_has_no_weight():
    losses = torch.tensor([1.0, 3.0, torch.nan, 5.0])
    found = fairness.bounded_group_loss(losses, [0, 0, 1, 1], sample_weight=[1, 3, 0, 2], bound=1)
    assert found.value.tolist() == [2.5, 5] and found.weight.tolist() == [4, 2]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        *(([1, bad], f"finite and not negative, got {bad}") for bad in (-2, np.nan, np.inf)),
        ([1, 2, 3], r"sample_weight must have shape \(2,\)"),
        (np.ones((2, 2)), r"sample_weight must have shape \(2,\)"),
        ([1, None], "sample_weight must be numbers"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rates.recall(torch.zeros(2), [1, 1], sample_weight=weights, bound=0.5)


def survey(count):
    """One group's high scorers stand for more people, so only the weighted gap is large."""
    x, groups = torch.randn(count, 2), torch.randint(2, (count,))
    weights = 1.0 + 3 * ((x[:, 0] > 0) & (groups == 1))
    labels = (x[:, 0] + torch.randn(count) > 0).float()
    return torch.cat([x, groups[:, None]], 1), labels, groups, weights


def weighted_gap(logits, x, y, groups, weights):
    return fairness.demographic_parity(
        logits, groups, num_groups=2, sample_weight=weights, bound=0.1
    )


def trained(limit, steps, unit=1.0, size=256, held_out=None, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 1), nn.Flatten(0)).double()
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.02))
    for step in range(1, steps + 1):
        x, y, groups, weights = survey(size)
        logits = model(x.double())
        loss = cross_entropy(logits, y.double())
        update(optimizer, loss, limit(logits, x, y, groups, unit * weights))
        if held_out and step % 50 == 0:
            optimizer.calibrate(
                evaluate(model, held_out, lambda b: limit(model(b[0].double()), *b))
            )
    return model


def test_a_weighted_gap_trains_to_its_limit_and_calibrates():
    gaps = []
    for seed in range(3):
        model = trained(weighted_gap, 300, held_out=[survey(4000) for _ in range(5)], seed=seed)
        everyone = survey(50_000)
        gaps.append(weighted_gap(model(everyone[0].double()), *everyone).measured.abs())
    assert 0.04 < sum(gaps) / 3 and max(gaps) < 0.115


def weighted_precision(logits, x, y, groups, weights):
    return rates.precision(logits, y, sample_weight=weights, bound=0.95)


def rare_recall(logits, x, y, groups, weights):
    return rates.recall(logits, y, members=x[:, :2] > 1.5, sample_weight=weights, bound=0.9)


@pytest.mark.parametrize("limit", [weighted_gap, weighted_precision, rare_recall])
def test_the_weights_units_change_nothing_in_training(limit):
    small, large = (trained(limit, 50, unit, size=16)[0].weight for unit in (2.0**-20, 2.0**20))
    torch.testing.assert_close(small, large)


def test_errors_go_by_the_effective_number_of_samples():
    logits, weights = torch.randn(4000), torch.rand(4000).double() ** 3
    kish = float(weights.sum() ** 2 / weights.square().sum())
    for unit in 1e-30, 1, 1e30:
        (found,) = evaluate(
            NOTHING,
            zip(logits.split(1500), (unit * weights).split(1500), strict=True),
            lambda batch: budgets.positive_rate(batch[0], sample_weight=batch[1], bound=0.55),
        ).to_records()
        assert found["count"] == pytest.approx(kish)
        assert found["error"] == pytest.approx(0.5 / kish**0.5, rel=0.05)


def surveyed(rng):
    hit, weights = rng.random(600) < 0.1, np.round(200 * rng.lognormal(0, 1, 600))
    return budgets.positive_rate(4.0 * hit - 2, sample_weight=weights, bound=0.1)


def thinned(rng, limit):
    """Of cases that are 10% flagged, with a precision of 0.8, the flagged are kept less often."""
    flagged = rng.random(5000) < 0.1
    labels = rng.random(5000) < np.where(flagged, 0.8, 0.1)
    chance = np.where(flagged, np.where(labels, 0.5, 0.2), 0.8)
    kept = rng.random(5000) < chance
    return limit(4.0 * flagged[kept] - 2, labels[kept], sample_weight=1 / chance[kept])


def thinned_rate(rng):
    return thinned(rng, lambda z, _, **weights: budgets.positive_rate(z, bound=0.1, **weights))


def thinned_precision(rng):
    return thinned(rng, lambda z, y, **weights: rates.precision(z, y, bound=0.8, **weights))


def weighted_cost(rng):
    costs, weights = rng.exponential(size=(2, 600))
    return budgets.expected_cost(np.full(600, 2.0), costs, sample_weight=weights, bound=1)


@pytest.mark.parametrize("make", [surveyed, thinned_rate, thinned_precision, weighted_cost])
def test_weighted_intervals_cover_the_truth_and_are_not_much_too_wide(make):
    """The truth is on the limit, so each verdict is due in a tenth of the draws."""
    batches = [np.random.default_rng(0)]
    found = [evaluate(NOTHING, batches, make, confidence=0.8).verdict for _ in range(200)]
    met, broken = found.count("met") / 200, found.count("broken") / 200
    assert max(met, broken) < 0.16 and met + broken > 0.04
