"""rates, and what the ready-made constraints make of several classes, groups and probabilities."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn import metrics as fairlearn
from sklearn import metrics
from torch.nn.functional import cross_entropy
from training import update

from torch_coldq import COLDQOptimizer, ConstraintWarning, budgets, evaluate, fairness, rates


def false_positive_rate(labels, predicted, average):
    (tn, fp), _ = metrics.multilabel_confusion_matrix(labels, predicted).transpose(1, 2, 0)
    return (fp / (fp + tn))[1 if average else slice(None)]


RATES = {
    "recall": (rates.recall, metrics.recall_score),
    "false positives": (rates.false_positive_rate, false_positive_rate),
    "precision": (rates.precision, metrics.precision_score),
    "F1": (rates.f_score, metrics.f1_score),
    "F2": (partial(rates.f_score, beta=2), partial(metrics.fbeta_score, beta=2)),
    "churn": (rates.churn, lambda old, new, average: metrics.zero_one_loss(old, new)),
}


def scored(classes, count=600):
    labels = torch.randint(max(classes, 2), (count,))
    logits = torch.randn(count, max(classes, 2)) + torch.nn.functional.one_hot(labels)
    return (logits[:, 1] - logits[:, 0] if classes == 1 else logits), labels, logits.argmax(1)


@pytest.mark.parametrize("classes", [1, 2, 4])
@pytest.mark.parametrize("name", RATES)
def test_rates_agree_with_scikit_learn_however_the_data_is_cut(name, classes):
    (ours, theirs), (logits, labels, predicted) = RATES[name], scored(classes)
    expected = theirs(labels, predicted, average="binary" if classes < 3 else None)
    np.testing.assert_allclose(ours(logits, labels.numpy(), bound=0.5).measured, expected)
    np.testing.assert_allclose(ours(1e5 * logits, labels, bound=0.5).value, expected, atol=1e-3)
    small = zip(logits.split(7), labels.split(7), strict=True)
    found = evaluate(torch.nn.Identity(), small, lambda batch: ours(*batch, bound=0.5))
    np.testing.assert_allclose(found["constraint"].value, expected)


def people(count):
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 4) + 0.4 * groups[:, None]
    return x, (x[:, 0] + x[:, 1] + torch.randn(count) > 1).long(), groups


LIMITS = {
    "recall": (lambda z, x, y, g: rates.recall(z, y, bound=0.9), 0.9),
    "false positives": (lambda z, x, y, g: rates.false_positive_rate(z, y, bound=0.05), 0.05),
    "precision": (lambda z, x, y, g: rates.precision(z, y, bound=0.88), 0.88),
    "F2": (lambda z, x, y, g: rates.f_score(z, y, bound=0.78, beta=2), 0.78),
    "churn": (lambda z, x, y, g: rates.churn(z, x[:, 0] > 0.5, bound=0.08), 0.08),
    "four fifths": (
        lambda z, x, y, g: fairness.demographic_parity_ratio(z, g, num_groups=2, bound=0.8),
        0.8,
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_training_ends_at_the_limit(name):
    (make, bound), model = LIMITS[name], torch.nn.Linear(4, 2)
    optimizer, everyone, figures = (
        COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.01)),
        people(20_000),
        [],
    )
    for step in range(600):
        batch = people(256)
        update(optimizer, cross_entropy(logits := model(batch[0]), batch[1]), make(logits, *batch))
        if step > 400 and step % 10 == 0:
            figures.append(make(model(everyone[0]), *everyone).measured.min().item())
    inside = (np.mean(figures) - bound) * (1 if bound > 0.5 else -1)
    assert -0.005 < inside < 0.03 and optimizer.report()["constraint"].total_violation.sum() > 0


def test_several_classes_and_the_ratio_agree_with_fairlearn():
    (logits, labels, predicted), groups = scored(3), torch.randint(4, (600,))
    options, by = {"num_groups": 4, "bound": 0.1}, {"sensitive_features": groups.numpy()}
    for limit, reduce, metric in [
        (
            fairness.demographic_parity(logits, groups, **options),
            torch.amax,
            fairlearn.demographic_parity_difference,
        ),
        (
            fairness.demographic_parity_ratio(logits, groups, **options),
            torch.amin,
            fairlearn.demographic_parity_ratio,
        ),
        (
            fairness.equal_opportunity(logits, labels, groups, **options),
            torch.amax,
            fairlearn.equal_opportunity_difference,
        ),
        (
            fairness.equalized_odds(logits, labels, groups, **options),
            torch.amax,
            fairlearn.equalized_odds_difference,
        ),
    ]:
        expected = [
            metric((labels == c).long().numpy(), (predicted == c).long().numpy(), **by)
            for c in range(3)
        ]
        np.testing.assert_allclose(reduce(limit.measured.view(3, -1).abs(), 1), expected)
        assert limit.names[-1].startswith("class 2, ") and len(limit.names) == len(limit.value)


def test_budgets_for_several_classes():
    logits, _, predicted = scored(3)
    limit = budgets.positive_rate(logits, bound=[0.2, 1, 1])
    torch.testing.assert_close(limit.measured, predicted.bincount() / 600)
    for costs in (torch.tensor([0.0, 2.0, 5.0]), torch.rand(600, 3)):
        expected = costs.expand(600, 3)[range(600), predicted].mean()
        torch.testing.assert_close(budgets.expected_cost(logits, costs, bound=1).measured, expected)
    with pytest.raises(ValueError, match=r"costs must have shape \(3,\) or \(600, 3\)"):
        budgets.expected_cost(logits, torch.ones(600), bound=1)


def test_groups_as_people_have_them():
    logits, labels, predicted = scored(1)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"sex": rng.choice(["Male", "Female"], 600), "age": rng.choice([20, 40, 60], 600)},
        range(900, 300, -1),
    )
    sexes, both = ["Female", "Male"], [["Female", "Male"], [20, 40, 60]]
    for truth, groups, options in [
        (frame.sex, frame.sex, {"num_groups": 2}),
        (frame.sex, frame.sex.astype("category"), {}),
        (frame.sex, tuple(frame.sex), {"categories": sexes}),
        (frame.sex, frame.sex.to_numpy(), {}),
        (frame.sex, torch.tensor((frame.sex == "Male").to_numpy()), {"categories": sexes}),
        (frame.age, frame.age, {"categories": both[1]}),
        (frame.age, frame.age.astype("category"), {"num_groups": 3}),
        (frame, frame, {"num_groups": 6}),
        (frame, frame.to_numpy(), {"categories": both}),
        (frame, [frame.sex, torch.tensor(frame.age.to_numpy())], {"categories": both}),
        (frame, list(frame.itertuples(index=False)), {}),
        (frame, frame.to_dict("list"), {"categories": {"age": both[1], "sex": sexes}}),
    ]:
        limit = fairness.demographic_parity(logits, groups, bound=0.1, **options)
        expected = fairlearn.demographic_parity_difference(
            labels, predicted.numpy(), sensitive_features=truth
        )
        assert limit.measured.abs().max() == pytest.approx(expected)
        assert limit.names[0] in ("Female − Male", "20 − 40", "Female & 20 − Female & 40")


def test_groups_are_never_matched_up_wrongly_between_batches():
    logits = torch.tensor([1.0, -2.0], requires_grad=True)
    parity = partial(fairness.demographic_parity, logits, bound=0.1)
    assert parity(["b", "c"], categories="abc").weight.tolist() == [0, 0, 1]
    for groups, options, message in [
        (["a", "b"], {"num_groups": 3}, "list them all: categories"),
        (["a", "z"], {"categories": ["a", "b"]}, "'z', which is not among"),
        (pd.Series(["a", None]), {"num_groups": 2}, "missing value"),
    ]:
        with pytest.raises(ValueError, match=message):
            parity(groups, **options)
    optimizer = COLDQOptimizer([logits])
    optimizer.step(constraints={"gap": parity(["a", "b"])})
    assert "gap: a − b" in str(optimizer.report())
    with pytest.raises(ValueError, match="entries changed.*categories"):
        optimizer.observe({"gap": parity(["a", "c"])})


TAKERS = [
    *(partial(function, bound=0.5) for function, _ in RATES.values()),
    lambda z, y: budgets.positive_rate(z, bound=1),
    lambda z, y: budgets.expected_cost(z, torch.ones_like(z), bound=1),
    lambda z, y: budgets.kl_divergence(z, -z.detach(), bound=9),
    lambda z, y: fairness.demographic_parity(z, y > 0, num_groups=2, bound=1),
    lambda z, y: fairness.equalized_odds(z, y, torch.arange(len(y)) % 2, num_groups=2, bound=1),
]


@pytest.mark.parametrize("take", TAKERS)
@pytest.mark.parametrize("classes", [1, 3])
def test_probabilities_in_place_of_logits_are_noticed(take, classes):
    logits, labels, _ = scored(classes)
    chances = (
        logits.requires_grad_().softmax(1) if classes > 1 else logits.requires_grad_().sigmoid()
    )
    with pytest.raises(ValueError, match="logits are probabilities"):
        take(chances.double()[:50], labels[:50])
    with pytest.warns(ConstraintWarning, match="probabilities"):
        evaluate(torch.nn.Identity(), [chances.detach()], lambda z: take(z, labels))


def test_probabilities_that_the_graph_hides_are_noticed_in_training():
    logits = torch.randn(64, requires_grad=True)
    optimizer = COLDQOptimizer([logits], 1e-3)
    with pytest.warns(ConstraintWarning, match="probabilities"):
        for _ in range(100):
            optimizer.step(constraints=budgets.positive_rate(1 - logits.sigmoid(), bound=1))
