"""With no period, or with labels, limits hold over the whole stream."""

from functools import partial

import pytest
import torch
from fairlearn import metrics as fair
from serving import drifting, serve
from sklearn import metrics

from torch_coldq import Constraint, ConstraintWarning, Gate, budgets, fairness, rates

RECALL = partial(rates.recall, bound=0.9)


def test_a_shift_is_met_within_a_batch():
    scores = drifting(6000, shift=3)[0]
    acted = serve(Gate(partial(budgets.positive_rate, bound=0.1)), scores, 100) > 0
    shares = acted.view(-1, 100).double().mean(1)
    assert shares.mean() == pytest.approx(0.1, abs=0.003)
    assert shares[30:40].mean() < 0.15  # the old threshold would flag 0.7


def test_slack_is_not_saved_up_for_a_spree():
    scores = torch.cat([-torch.rand(5000), torch.rand(1000)])
    acted = serve(Gate(partial(budgets.positive_rate, bound=0.1)), scores, 100) > 0
    assert 90 <= acted.sum() <= 125


@pytest.mark.parametrize(
    "limit, metric, bound, side",
    [
        (rates.recall, metrics.recall_score, 0.9, -1),
        (rates.precision, metrics.precision_score, 0.85, -1),
        (rates.f_score, metrics.f1_score, 0.7, -1),
        (rates.false_positive_rate, lambda y, a: 1 - metrics.recall_score(1 - y, ~a), 0.05, 1),
    ],
)
def test_a_rate_holds_with_late_labels_and_is_not_overpaid(limit, metric, bound, side):
    scores, labels, _ = drifting(8000, shift=0.5)
    scores = scores - 2 * (limit is rates.f_score)  # so that it needs a lower threshold
    gate = Gate(partial(limit, bound=bound))
    acted = serve(gate, scores, 200, delay=1, later={"labels": labels}) > 0
    assert -0.025 < side * (metric(labels, acted) - bound) < 0.015
    report = gate.report()["constraint"]
    assert report.outstanding == 200
    assert report.stream == pytest.approx(metric(labels[:-200], acted[:-200]))


@pytest.mark.parametrize(
    "limit, metric, bound",
    [
        (fairness.equal_opportunity, fair.equal_opportunity_difference, 0.03),
        (fairness.equalized_odds, fair.equalized_odds_difference, 0.06),
        (fairness.demographic_parity, fair.demographic_parity_difference, 0.03),
        (fairness.demographic_parity_ratio, fair.demographic_parity_ratio, 0.9),
    ],
)
def test_a_gap_holds(limit, metric, bound):
    scores, labels, groups = drifting(6000, shift=0.5)
    gate = Gate(partial(limit, num_groups=2, bound=bound))
    acted = serve(gate, scores, 200, later={"labels": labels}, groups=groups) > 0
    side = -1 if limit is fairness.demographic_parity_ratio else 1
    served, ungated = (metric(labels, a, sensitive_features=groups) for a in (acted, scores > 0))
    assert side * (served - bound) < 0.015 < side * (ungated - bound) / 4
    assert (acted == (scores > 0)).double().mean() > 0.82


def test_a_floor_on_one_class_and_on_each_label():
    scores = 1.5 * torch.randn(4000, 3)
    labels = scores.softmax(1).multinomial(1)[:, 0]
    served = serve(Gate(partial(RECALL, classes=[2])), scores, 200, later={"labels": labels})
    found = metrics.recall_score(labels, served.argmax(1), average=None)[2]
    assert found == pytest.approx(0.9, abs=0.02)
    labels = scores.sigmoid().bernoulli()
    gate = Gate(partial(RECALL, bound=[0.8, 0.9, 0.95], multilabel=True))
    acted = serve(gate, scores, 200, later={"labels": labels}) > 0
    found = metrics.recall_score(labels, acted, average=None)
    assert found == pytest.approx([0.8, 0.9, 0.95], abs=0.02)


def test_a_floor_for_each_of_some_overlapping_groups():
    scores, labels, groups = drifting(6000, shift=0)
    members = torch.stack([groups == 0, torch.rand(6000) < 0.4], 1)
    acted = serve(Gate(RECALL), scores, 200, later={"labels": labels}, members=members) > 0
    found = [metrics.recall_score(labels[own], acted[own]) for own in members.T]
    assert found == pytest.approx([0.9, 0.9], abs=0.03)


def test_labels_may_come_out_of_order_or_never():
    (scores, labels, _), gate = drifting(8000, shift=0), Gate(RECALL)
    served, due = torch.zeros(8000), torch.arange(8000) // 100 + torch.randint(8, (8000,))
    due[torch.rand(8000) < 0.3] = -1
    for step, rows in enumerate(torch.arange(8000).split(100)):
        served[rows] = gate(scores[rows])
        come = (due == step).nonzero()[:, 0].flip(0)
        gate.update(scores[come], served[come], labels=labels[come])
    assert metrics.recall_score(labels, served > 0) == pytest.approx(0.9, abs=0.025)
    assert gate.report()["constraint"].outstanding == ((due < 0) | (due >= 80)).sum()


def with_some_labels(gate, chance, weighted):
    scores, labels, _ = drifting(12_000, shift=0)
    served = []
    for own, truth in zip(scores.split(200), labels.split(200), strict=True):
        served.append(gate(own))
        chances = torch.where(served[-1] > 0, 1, chance)
        seen = torch.rand(200) < chances
        weights = {"sample_weight": 1 / chances[seen]} if weighted else {}
        gate.update(own[seen], served[-1][seen], labels=truth[seen], **weights)
    return labels, torch.cat(served) > 0


def test_weights_make_up_for_labels_that_are_mostly_of_cases_acted_on():
    found = metrics.recall_score(*with_some_labels(Gate(RECALL), 0.2, weighted=True))
    assert found == pytest.approx(0.9, abs=0.035)


@pytest.mark.parametrize("chance, weighted", [(0.0, False), (0.0, True), (0.05, False)])
def test_labels_only_where_acted_are_warned_of(chance, weighted):
    with pytest.raises(ConstraintWarning, match="only for the cases that were acted on"):
        with_some_labels(Gate(RECALL), chance, weighted)


def test_precision_needs_no_other_labels():
    gate = Gate(partial(rates.precision, bound=0.85))
    found = metrics.precision_score(*with_some_labels(gate, 0.0, weighted=False))
    assert found == pytest.approx(0.85, abs=0.02)


def alerts_around(spell, batches, delay=0, chances=False):
    """Only alerts get labels, and those in the spell are all false. Each batch's, and its hits."""
    logits = 2 * torch.randn(batches, 200) - 2
    labels = logits.sigmoid().bernoulli()
    labels[spell] = 0
    gate, served = Gate(partial(rates.precision, bound=0.8)), torch.zeros(batches, 200)
    scores = logits.sigmoid() if chances else logits
    for step in range(batches):
        served[step] = gate(scores[step])
        if step >= delay:
            seen = step - delay, served[step - delay] > 0
            gate.update(scores[seen], served[seen], labels=labels[seen])
    return (served > 0).sum(1), (labels * (served > 0)).sum(1)


@pytest.mark.filterwarnings("ignore:.*all but shut")
@pytest.mark.parametrize("delay, chances", [(0, False), (3, False), (0, True)])
def test_alerts_resume_after_a_spell_of_false_ones(delay, chances):
    alerts, hits = alerts_around(slice(10, 18), 70, delay, chances)
    # The cases with a chance above 0.8 are 9 in a batch, and those repay the debt.
    assert alerts[-15:].sum() > 2 * 15 and hits[-15:].sum() > 0.7 * alerts[-15:].sum()


def test_a_small_group_keeps_its_precision_when_only_alerts_get_labels():
    gate, alerts = Gate(partial(rates.precision, num_groups=2, bound=0.8)), []
    for logits in 2 * torch.randn(40, 1000) - 2:
        groups, labels = (torch.rand(1000) < 0.05).long(), logits.sigmoid().bernoulli()
        acted = gate(logits, groups=groups) > 0
        gate.update(logits[acted], acted[acted], labels=labels[acted], groups=groups[acted])
        alerts += labels[acted & (groups == 1)].tolist()
    assert len(alerts) > 80 and sum(alerts) / len(alerts) > 0.76


def test_a_gate_that_cannot_reopen_says_so():
    with pytest.raises(ConstraintWarning, match="all but shut"):
        alerts_around(slice(10, None), 70)


@pytest.mark.parametrize("period", [None, 1000])
def test_one_incident_does_not_mute_the_next(period):
    scores = torch.rand(5000)
    scores[1500:1800] += 3
    scores[4300:4310] += 1.5
    acted = serve(Gate(partial(budgets.positive_rate, bound=0.02), period=period), scores, 50) > 0
    assert acted[4300:4310].sum() >= 7 and acted.sum() <= 115


def test_labels_may_come_before_anything_is_served():
    (scores, labels, _), gate = drifting(2000, shift=0), Gate(RECALL)
    gate.update(scores[:1000], scores[:1000] - 3, labels=labels[:1000])
    assert metrics.recall_score(labels[1000:], gate(scores[1000:]) > 0) > 0.9


def test_the_units_of_sample_weights_do_not_matter():
    scores, labels, groups = drifting(1500, shift=0)
    weights, acted = torch.rand(1500) + 0.5, []
    cap = partial(budgets.positive_rate, num_groups=2, bound=0.55)
    for unit in (2.0**-10, 2.0**10):
        gate = Gate({"cap": cap, "recall": partial(RECALL, bound=0.75, groups=None)})
        columns = {"groups": groups, "sample_weight": unit * weights}
        acted.append(serve(gate, scores, 100, later={"labels": labels}, **columns) > 0)
    assert torch.equal(*acted)


def test_labels_that_are_only_late_are_not_taken_for_selective():
    scores = torch.cat([torch.rand(1000), torch.randn(3000)])
    gate = Gate(RECALL)
    serve(gate, scores, 100, delay=30, later={"labels": torch.ones(4000)})
    assert gate.report()["constraint"].stream == 1


def test_a_hard_cap_beats_a_floor_whose_debt_stays_bounded():
    scores, labels, _ = drifting(8000, shift=0)
    gate = Gate({"cap": partial(budgets.positive_rate, bound=0.1), "recall": RECALL}, period=1000)
    with pytest.warns(ConstraintWarning, match="'recall' is so far behind"):
        acted = serve(gate, scores, 200, later={"labels": labels}) > 0
    assert acted.view(8, -1).sum(1).tolist() == [100] * 8
    assert scores[acted].mean() > 0.9 * scores.topk(800).values.mean()
    missed = 0.9 * labels.sum() - labels[acted].sum()
    assert 0 < gate.report()["recall"].debt < missed / 2


def own_cost(logits, costs):
    return Constraint((logits.sigmoid() * costs).mean(), upper=0.2)


def without_a_gradient(logits, costs):
    return ((logits > 0) * costs).mean() - 0.2


def with_a_stand_in(logits, costs):
    spent = ((logits > 0) * costs).mean()
    return Constraint((3 * logits + 1).relu().mean(), upper=0.2, measured=spent)


def wrapped(logits, **columns):
    return budgets.expected_cost(logits / 2, bound=0.2, **columns)


@pytest.mark.parametrize("size", [1, 13])
@pytest.mark.parametrize("own", [own_cost, without_a_gradient, with_a_stand_in, wrapped])
def test_ones_own_function_serves_as_the_ready_made_one_does(own, size):
    scores, costs = torch.rand(40), torch.rand(40) + 0.5
    served, expected = (
        serve(Gate(limit, period=30), scores, size, costs=costs) > 0
        for limit in (own, partial(budgets.expected_cost, bound=0.2))
    )
    assert torch.equal(served, expected) and served.any()


def test_a_steeper_stand_in_is_not_tried_case_by_case():
    calls = []

    def steep(logits):
        calls.append(len(logits))
        return Constraint((5 * logits).sigmoid().mean(), upper=0.1)

    assert (Gate(steep, period=500)(torch.rand(500)) > 0).sum() == 50 and len(calls) < 10


def test_ones_own_function_of_classes_or_of_labels():
    scores, costs = torch.rand(200, 3), torch.tensor([0.0, 1.0, 2.0])
    gate = Gate(lambda z: Constraint((z.softmax(1) @ costs).mean(), upper=0.5), period=200)
    assert 98 <= costs[serve(gate, scores, 50).argmax(1)].sum() <= 100
    gate = Gate(lambda z: Constraint((z.sigmoid() @ costs).mean(), upper=0.5), period=200)
    assert 98 <= ((serve(gate, scores, 50) > 0).float() @ costs).sum() <= 100


def test_ones_own_function_of_late_labels():
    def lost(logits, labels, amounts):
        return Constraint((amounts * labels * (-logits).sigmoid()).mean(), upper=0.03)

    (scores, labels, _), amounts = drifting(6000, shift=0), 2 * torch.rand(6000)
    served = serve(Gate(lost), scores, 200, delay=1, later={"labels": labels}, amounts=amounts)
    assert (amounts * labels * (served <= 0)).mean() == pytest.approx(0.03, abs=0.007)
