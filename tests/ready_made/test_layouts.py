"""Several labels for each sample, and logits for each token or pixel."""

from functools import partial

import pytest
import torch
from fairlearn import metrics as fair
from sklearn import metrics
from torch import nn
from torch.distributions import Bernoulli, Categorical, kl_divergence
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from training import update

from torch_coldq import COLDQOptimizer, ConstraintWarning, budgets, evaluate, fairness, rates

RATES = {
    rates.recall: metrics.recall_score,
    rates.precision: metrics.precision_score,
    rates.f_score: metrics.f1_score,
    rates.false_positive_rate: lambda y, p: 1 - metrics.recall_score(y, p, pos_label=0),
    rates.churn: metrics.hamming_loss,
}


@pytest.mark.parametrize("columns", [2, 4])
def test_each_label_agrees_with_scikit_learn_and_fairlearn(columns):
    logits, labels = torch.randn(200, columns), torch.randint(2, (200, columns)).float()
    said, groups, options = (
        (logits > 0).long(),
        torch.arange(200) % 2,
        {"multilabel": True, "bound": 0.5},
    )
    gaps = labels.masked_fill(torch.rand(200, columns) < 0.2, -100)
    for ours, theirs in RATES.items():
        expected = [theirs(y[y >= 0], p[y >= 0]) for y, p in zip(gaps.T, said.T, strict=True)]
        found = evaluate(
            nn.Identity(),
            [logits],
            partial(
                ours, **{"old_predictions" if ours is rates.churn else "labels": gaps}, **options
            ),
        )
        assert found["constraint"].value.tolist() == pytest.approx(expected)
    for ours, theirs in [
        (partial(fairness.demographic_parity, logits), fair.demographic_parity_difference),
        (partial(fairness.equal_opportunity, logits, labels), fair.equal_opportunity_difference),
        (partial(fairness.equalized_odds, logits, labels), fair.equalized_odds_difference),
    ]:
        found = ours(groups, num_groups=2, **options).measured.view(columns, -1).abs().amax(1)
        pairs = zip(labels.T.numpy(), said.T.numpy(), strict=True)
        expected = [theirs(y, p, sensitive_features=groups.numpy()) for y, p in pairs]
        assert found.tolist() == pytest.approx(expected)
    costs, old = torch.rand(columns), torch.randn(200, columns)
    torch.testing.assert_close(
        budgets.positive_rate(logits, **options).measured, said.float().mean(0)
    )
    cost = budgets.expected_cost(logits, costs, **options).measured
    torch.testing.assert_close(cost, (said * costs).sum(1).mean())
    drift = kl_divergence(Bernoulli(logits=old), Bernoulli(logits=logits)).sum(1).mean()
    torch.testing.assert_close(budgets.kl_divergence(logits, old, **options).value, drift)


@pytest.mark.parametrize(
    ("shape", "dim"),
    [((6, 7, 3), 2), ((6, 3, 7), 1), ((6, 2, 4, 5), 1), ((6, 1, 4, 5), 1), ((6, 7), None)],
)
def test_tokens_and_pixels_equal_the_same_logits_flattened_by_hand(shape, dim):
    logits = torch.randn(shape)
    last = logits[..., None] if dim is None else logits.movedim(dim, -1)
    labels = torch.randint(max(last.shape[-1], 2), last.shape[:-1])
    counted = torch.rand(labels.shape) < 0.7
    last[~counted], labels[~counted] = torch.nan, -100
    groups = torch.arange(6) % 2
    each = groups.view(-1, *[1] * (labels.ndim - 1)).expand_as(labels)
    flat, options = (
        logits.requires_grad_().view(*shape, 1)
        if dim is None
        else logits.requires_grad_().movedim(dim, -1),
        {"bound": 0.5},
    )
    pairs = [
        (rate(logits, labels, **options), rate(flat[counted], labels[counted], **options))
        for rate in RATES
    ]
    pairs += [
        (
            budgets.positive_rate(logits, mask=counted, **options),
            budgets.positive_rate(flat[counted], **options),
        )
    ]
    odds = partial(fairness.equalized_odds, num_groups=2, **options)
    by_hand = odds(flat[counted], labels[counted], each[counted])
    pairs += [(odds(logits, labels, given), by_hand) for given in (groups, each)]
    for pair in pairs:
        got, expected = (
            (c.value, c.measured, *torch.autograd.grad(c.value.sum(), logits, retain_graph=True))
            for c in pair
        )
        torch.testing.assert_close(got, expected)


def test_a_rate_over_the_tokens_of_texts_takes_its_error_from_the_batches():
    def make(_):
        logits = torch.randn(4, 1, 1) + torch.randn(4, 3, 1)
        return budgets.positive_rate(logits, bound=0.5)

    assert evaluate(nn.Identity(), range(1), make)["constraint"].error.isnan()
    verdicts = [evaluate(nn.Identity(), range(8), make).verdict for _ in range(200)]
    assert verdicts.count("too few samples to tell") > 0.93 * 200


def test_a_kl_takes_its_classes_from_dim():
    logits, old, mask = torch.randn(2, 3, 4, 5), torch.randn(2, 3, 4, 5), torch.rand(2, 4, 5) < 0.5
    each = kl_divergence(*(Categorical(logits=side.movedim(1, -1)) for side in (old, logits)))
    found = budgets.kl_divergence(logits, old, bound=1, mask=mask, dim=1)
    torch.testing.assert_close(found.value, each[mask].mean())
    with pytest.raises(ValueError, match="dim="):
        budgets.kl_divergence(logits, old, bound=1, mask=mask)


def test_a_layout_in_doubt_is_queried():
    images, square, wide = torch.randn(2, 3, 4, 5), torch.randn(2, 3, 3), torch.randn(4, 3)
    for call, message in [
        (partial(budgets.kl_divergence, images, images), "dim="),
        (partial(rates.recall, square, torch.zeros(2, 3)), "dim="),
        (partial(rates.recall, wide, wide > 0), "multilabel=True"),
    ]:
        with pytest.warns(ConstraintWarning, match=message):
            call(bound=0.5)
    with pytest.raises(ValueError, match="dim="):
        budgets.positive_rate(images, bound=0.5)


def test_a_loss_that_reads_the_logits_otherwise_is_named():
    def step(loss, limit, **options):
        logits = (model := nn.Linear(4, 5))(torch.randn(8, 3, 4))
        optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters()))
        update(optimizer, loss(logits), limit(logits, bound=0.5, **options))

    def labelled(logits):
        return binary_cross_entropy_with_logits(logits.flatten(), torch.ones(120))

    def channels(logits):
        return cross_entropy(logits, torch.zeros(8, 5).long())

    def drift(logits, **options):
        return budgets.kl_divergence(logits, torch.zeros_like(logits), **options)

    for limit in (budgets.positive_rate, drift):
        with pytest.warns(ConstraintWarning, match="multilabel=True"):
            step(labelled, limit)
        with pytest.warns(ConstraintWarning, match="dim=1"):
            step(channels, limit)
        step(labelled, limit, multilabel=True)
        step(labelled, limit, multilabel=False)
        step(channels, limit, dim=1)
        step(lambda logits: -logits.log_softmax(-1).mean(), limit)


@pytest.mark.parametrize("padding", [-100, -torch.inf, torch.finfo(torch.float32).min])
def test_labels_and_additive_masks_are_refused_as_masks(padding):
    logits, mask = torch.randn(2, 3, 5), torch.tensor([[0, 0, padding]] * 2)
    for limit in (partial(budgets.kl_divergence, logits), budgets.positive_rate):
        with pytest.raises(ValueError, match="labels != -100"):
            limit(logits, bound=1, mask=mask)
