"""An entry for each group or for chosen classes, and groups in the forms that people have them."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from fairlearn import metrics as fairlearn
from sklearn import metrics
from torch import nn
from torch.distributions import Categorical, kl_divergence
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import DataLoader
from training import update

from torch_coldq import (
    BestFeasible,
    COLDQOptimizer,
    ConstraintWarning,
    budgets,
    evaluate,
    fairness,
    rates,
)

NOTHING = nn.Identity()
RATES = {
    rates.recall: metrics.recall_score,
    rates.precision: metrics.precision_score,
    partial(rates.f_score, beta=2): partial(metrics.fbeta_score, beta=2),
    rates.false_positive_rate: lambda y, p, **w: 1 - metrics.recall_score(y, p, pos_label=0, **w),
    lambda z, _, **options: budgets.positive_rate(z, **options): fairlearn.selection_rate,
}


def pooled(make, count):
    """The finding over uneven batches of rows."""
    return evaluate(NOTHING, torch.arange(count).tensor_split([3, 4, 90]), make)["constraint"]


@pytest.mark.parametrize("by", ["groups", "members"])
@pytest.mark.parametrize(
    ("width", "multilabel", "classes"),
    [(1, None, None), (1, None, [0]), (2, None, [1, 0]), (4, None, [3, 1]), (3, True, [2, 0])],
)
def test_each_groups_weighted_rate_is_scikit_learns(width, multilabel, classes, by):
    logits, weights = torch.randn(300, width), torch.randn(300).exp() * (torch.rand(300) < 0.9)
    labels = torch.randint(2, (300, width)) if multilabel else torch.randint(max(width, 2), (300,))
    said = (logits[:, 0] > 0).long() if width == 1 else logits.argmax(1)
    truth, said = (labels, (logits > 0).long()) if multilabel else (one_hot(labels), one_hot(said))
    groups = torch.randint(2, (300,))
    members = one_hot(groups).bool() if by == "groups" else torch.rand(300, 2) < 0.4
    who = groups if by == "groups" else members
    options = {"multilabel": multilabel, "classes": classes, "categories": "ab", "bound": 0.5}
    for ours, theirs in RATES.items():

        def make(rows, ours=ours, sharpness=1):
            given = {by: who[rows], "sample_weight": weights[rows]}
            return ours(sharpness * logits[rows], labels[rows], **given, **options)

        expected = [
            theirs(truth[rows, c].numpy(), said[rows, c].numpy(), sample_weight=weights[rows])
            for c in classes or [1]
            for rows in members.T
        ]
        whole, found = make(slice(None), sharpness=1e6), pooled(make, 300)
        np.testing.assert_allclose([whole.measured, whole.value, found.value], [expected] * 3, 1e-5)
    noun = "label" if multilabel else "class"
    names = [f"{noun} {c}, {g}" for c in classes for g in "ab"] if classes else ["a", "b"]
    assert list(found.names) == names


def test_costs_churn_and_drift_by_group():
    (logits, old), costs = torch.randn(2, 200, 3), torch.rand(200, 3)
    members, weights, said = torch.rand(200, 2) < 0.5, torch.rand(200), logits.argmax(1)
    drift = kl_divergence(Categorical(logits=old), Categorical(logits=logits))
    for ours, second, each in [
        (budgets.expected_cost, costs, costs[range(200), said]),
        (budgets.kl_divergence, old, drift),
        (rates.churn, old.argmax(1), said != old.argmax(1)),
    ]:

        def make(rows, ours=ours, second=second):
            given = {"members": members[rows], "sample_weight": weights[rows]}
            return ours(logits[rows], second[rows], bound=[0.1, 0.2], **given)

        found = pooled(make, 200)
        expected = [np.average(each[rows], weights=weights[rows]) for rows in members.T]
        np.testing.assert_allclose(found.value, expected, 1e-5)
        assert found.upper.tolist() == [0.1, 0.2]


def test_a_large_models_drift_by_group_has_the_plain_gradient():
    logits, old = torch.randn(4, 9, 30_000).requires_grad_(), torch.randn(4, 9, 30_000)
    mask, weights = torch.rand(4, 9) < 0.7, torch.tensor([1.0, 3.0, 2.0, 5.0])
    options = {"groups": [0, 0, 1, 1], "sample_weight": weights, "mask": mask}
    found = budgets.kl_divergence(logits, old, bound=1, **options).value
    each = kl_divergence(Categorical(logits=old), Categorical(logits=logits)).view(2, -1)
    counted = (mask * weights[:, None]).view(2, -1)
    pair = found, (each * counted).sum(1) / counted.sum(1)
    got, expected = ((v, *torch.autograd.grad(v[0] - 2 * v[1], logits)) for v in pair)
    torch.testing.assert_close(got, expected, rtol=1e-4, atol=1e-8)


def test_tokens_take_groups_and_weights_for_each_text_or_for_each_token():
    logits, labels = torch.randn(6, 5, 3), torch.randint(3, (6, 5))
    members, weights, padding = torch.rand(6, 2) < 0.6, torch.rand(6), torch.rand(6, 5) < 0.3
    labels[padding] = -100
    wide = members[:, None].repeat(1, 5, 1).long(), weights[:, None].repeat(1, 5)
    wide[0][padding], wide[1][padding] = -100, torch.nan

    def recall(logits, labels, members, weights):
        return rates.recall(logits, labels, members=members, sample_weight=weights, bound=1)

    flat = recall(*(part[~padding] for part in (logits, labels, *wide)))
    for given in (members, weights), wide:
        torch.testing.assert_close(recall(logits, labels, *given).measured, flat.measured)


def test_gaps_between_groups_that_overlap():
    logits, members = torch.randn(200, 3), torch.rand(200, 3) < 0.5
    gaps = fairness.demographic_parity(logits, members=members, classes=2, bound=[0.1, 0.2, 0.3])
    a, b, c = ((logits.argmax(1) == 2)[rows].double().mean() for rows in members.T)
    torch.testing.assert_close(gaps.measured, torch.stack([a - b, a - c, b - c]))
    assert gaps.lower == [-0.1, -0.2, -0.3] and gaps.names[0] == "class 2, 0 − 1"


def test_members_as_people_have_them():
    logits, table = torch.randn(50), (torch.rand(50, 2) < 0.5).numpy()
    columns = {"young": table[:, 0], "old": table[:, 1]}
    expected = [(logits > 0)[rows].float().mean() for rows in table.T]
    (loaded,) = DataLoader(table.astype(int).tolist(), 50)
    frame = pd.DataFrame(columns, range(50, 0, -1))
    for members, categories in [
        *((named, None) for named in (columns, frame, pl.DataFrame(columns), pa.table(columns))),
        (frame.assign(text="")[["old", "text", "young"]], list(columns)),
        *((bare, list(columns)) for bare in (table, table.tolist(), 1.0 * table, loaded)),
    ]:
        found = budgets.positive_rate(logits, members=members, categories=categories, bound=1)
        assert found.names == ["young", "old"] and found.measured.tolist() == expected


def test_groups_from_polars_arrow_and_loaders_are_fairlearns():
    rng, logits = np.random.default_rng(0), torch.randn(130)
    sex, region = rng.choice(["f", "m"], 130), rng.choice(["n", "s", "w"], 130)
    both, parity = {"sex": sex, "region": region}, partial(fairness.demographic_parity, bound=0.1)
    frame, said = pl.DataFrame(both).cast(pl.Categorical), (logits > 0).numpy()
    gap = partial(fairlearn.demographic_parity_difference, said, said)
    for truth, groups in [
        (sex, frame["sex"]),
        (sex, pl.Series(sex).cast(pl.Enum(["m", "f"]))),
        (sex, pa.chunked_array([pa.array(sex).dictionary_encode()])),
        *((both, table) for table in (frame, pa.table(both), pa.record_batch(both))),
    ]:
        found = parity(logits, groups).measured.abs().max()
        assert found == pytest.approx(gap(sensitive_features=truth))
    pairs = list(zip(sex.tolist(), region.tolist(), strict=True))
    loader = DataLoader(list(zip(logits, pairs, strict=True)), 64)  # the last batch is 2 by 2
    found = evaluate(
        NOTHING, loader, lambda batch: parity(*batch, categories=[["f", "m"], [*"nsw"]])
    )
    assert found["constraint"].value.abs().max() == pytest.approx(gap(sensitive_features=both))


EIGHT = torch.arange(8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": torch.ones(3, 8)}, r"members must have shape \(8, groups\)"),
        ({"members": EIGHT % 2}, "use groups="),
        ({"members": torch.full((8, 2), 0.5)}, "yes or no .*, got 0.5"),
        ({"members": torch.ones(8, 2), "categories": "abc"}, "2 columns, but categories lists 3"),
        ({"members": {"a": EIGHT > 3}, "categories": ["b"]}, "no column 'b'"),
        ({"members": torch.ones(8, 2), "groups": EIGHT}, "not both"),
        ({"num_groups": 2}, "give one of those"),
        ({"groups": one_hot(EIGHT % 3)}, "one-hot"),
        ({"groups": pd.get_dummies(list("abababab"))}, "one-hot"),
        ({"groups": one_hot(EIGHT % 3), "categories": "abc"}, "members="),
        ({"groups": [["a"], ["a", "b"]] * 4}, "members="),
        ({"groups": pd.Series([["a"], ["a", "b"]] * 4)}, "members="),
        ({"groups": torch.rand(8)}, "bins"),
        ({"groups": EIGHT, "categories": [0, 1, 2]}, "has 3, which is not among"),
        ({"groups": pa.chunked_array([pa.array(["a", None] * 4).dictionary_encode()])}, "missing"),
        ({"groups": (EIGHT[:, None] > EIGHT).tolist(), "num_groups": [2] * 8}, "dict of columns"),
        ({"groups": [EIGHT] * 3, "num_groups": [1000] * 3}, "1,000,000,000 groups"),
        ({"groups": EIGHT % 3, "bound": [0.1, 0.2], "classes": 1}, "2 numbers.* 3 entries"),
        ({"classes": [3]}, "from 0 to 2"),
        ({"classes": [1, 1]}, "different numbers"),
        ({"classes": ["cat"]}, "class numbers"),
        ({"labels": one_hot(EIGHT % 3)}, r"argmax\(1\)"),
        ({"labels": 0.9 * one_hot(EIGHT % 3) + 0.1 / 3, "multilabel": False}, r"argmax\(1\)"),
        ({"labels": one_hot(EIGHT % 3), "dim": 1}, r"argmax\(1\)"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rates.recall(torch.randn(8, 3), **{"labels": EIGHT % 3, "bound": 0.5} | options)


def test_a_table_of_members_given_as_groups_is_queried():
    rate = partial(budgets.positive_rate, torch.randn(64), groups=torch.rand(64, 4) < 0.3, bound=1)
    with pytest.warns(ConstraintWarning, match="members="):
        rate()
    assert len(rate(num_groups=[2] * 4).names) == 16


def test_a_group_that_never_occurs_is_absent():
    logits, labels = torch.full((400,), 2.0), torch.arange(400) % 4 < 3
    groups = {"sex": ["f", "f", "m", "f"] * 100, "pregnant": [1, 0, 0, 0] * 100}
    gaps = evaluate(NOTHING, [0], lambda _: fairness.demographic_parity(logits, groups, bound=0.1))
    absent = ["m & 1" in name for name in gaps["constraint"].names]
    assert [verdict == "absent" for verdict in gaps["constraint"].verdicts] == absent
    assert (gaps.violation, gaps.verdict, sum(absent)) == (0, "met", 3)
    assert BestFeasible(nn.Linear(1, 1), require_met=True).update(1.0, gaps)

    def recall(members):
        return rates.recall(logits, labels, members=torch.stack(members, 1), bound=0.9)

    found = evaluate(NOTHING, [[labels, ~labels, logits < 0]], recall)
    assert found["constraint"].verdicts == ("met", "too few samples to tell", "absent")
    assert (found.violation, found.verdict) == (0, "too few samples to tell")
    nobody = evaluate(NOTHING, [[logits < 0]], recall)
    assert (nobody.violation, nobody.verdict) == (np.inf, "too few samples to tell")


def test_memory_is_linear_in_the_classes_and_too_many_pairs_are_refused():
    labels, batches = torch.randint(3000, (8,)), torch.randn(3, 8, 3000)
    tracemalloc.start()
    try:
        evaluate(NOTHING, batches, lambda logits: rates.f_score(logits, labels, bound=0.1))
        with pytest.raises(ValueError, match="4,498,500 pairs"):
            fairness.demographic_parity(torch.randn(8), labels, num_groups=3000, bound=0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6  # one matrix of classes by classes takes 72 MB


def test_overlapping_groups_and_one_class_train_to_their_limits():
    def draw(count):
        members, x = torch.rand(count, 2) < 0.4, torch.randn(count, 2)
        scores = torch.stack([x[:, 0] * 0, x[:, 0] + members.sum(1) / 2, x[:, 1] - 0.5], 1)
        return torch.cat([x, members], 1), Categorical(logits=1.5 * scores).sample(), members

    def limits(logits, _, y, members):
        return {
            "alarms": rates.false_positive_rate(
                logits, y, classes=[1], members=members, bound=[0.1, 0.15]
            ),
            "floor": rates.recall(logits, y, classes=[2], bound=0.7),
        }

    model, everyone, ends = nn.Linear(4, 3), draw(20_000), []
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 0.02))
    for step in range(400):
        logits = model((batch := draw(256))[0])
        update(optimizer, cross_entropy(logits, batch[1]), limits(logits, *batch))
        if step > 300 and step % 20 == 0:
            found = limits(model(everyone[0]), *everyone)
            ends.append(torch.cat([limit.measured for limit in found.values()]))
    assert torch.stack(ends).mean(0).tolist() == pytest.approx([0.09, 0.14, 0.71], abs=0.025)
    assert "alarms: class 1, 0" in str(optimizer.report())


@pytest.mark.parametrize("groups", [[], torch.zeros(0, dtype=torch.long)])
def test_an_empty_batch_needs_its_groups_listed(groups):
    logits = torch.zeros(0, requires_grad=True)
    with pytest.raises(ValueError, match="batch is empty.*categories"):
        budgets.positive_rate(logits, groups=groups, bound=0.5)
    assert budgets.positive_rate(logits, groups=groups, num_groups=2, bound=0.5).weight.sum() == 0
