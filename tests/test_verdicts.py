"""What "met" rests on, and an evaluation as records, keys and lines."""

import dataclasses
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

from torch_coldq import COLDQOptimizer, Constraint, budgets, evaluate, fairness, rates

NOTHING = torch.nn.Identity()
UNSURE = "too few samples to tell"


def judged(*constraints):
    """Each is one batch's."""
    return evaluate(NOTHING, constraints, lambda given: given)


def spent(costs, bound):
    return budgets.expected_cost(torch.full((len(costs),), 2.0), costs, bound=bound)


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng: rng.lognormal(0, 2, 1000), np.e**2),
        (lambda rng: 1000.0 * (rng.random(1000) < 1e-3), 1),
        (lambda rng: 5 - rng.exponential(size=40), 4),
    ],
)
def test_a_skewed_cost_on_its_limit_is_seldom_given_a_verdict(draw, truth):
    rng = np.random.default_rng(0)
    found = [judged(spent(draw(rng), truth)).verdict for _ in range(200)]
    assert max(found.count("met"), found.count("broken")) <= 13
    assert judged(spent(np.hstack([draw(rng) for _ in range(20)]), 3 * truth)).verdict == "met"


def test_a_cost_that_is_never_incurred_is_judged_by_what_it_could_be():
    unflagged = partial(budgets.expected_cost, torch.full((100,), -2.0), torch.full((100,), 50.0))
    most = 50 * scipy.stats.binomtest(0, 100).proportion_ci().high
    assert [judged(unflagged(bound=most * k)).verdict for k in (0.99, 1.01)] == [UNSURE, "met"]


@pytest.mark.parametrize("ready_made", [True, False])
def test_units_change_no_verdict(ready_made):
    def found(unit):
        own = [
            Constraint(unit * c.mean(), upper=0.2 * unit, sampled=True, weight=50) for c in costs
        ]
        return judged(*[spent(unit * c, 0.2 * unit) for c in costs] if ready_made else own)

    costs = (torch.rand(8, 50) < 0.1).double()
    for unit in 1e-9, 1, 1e9:
        (record,), (usual,) = found(unit).to_records(), found(3).to_records()
        assert record["interval_high"] / unit == pytest.approx(usual["interval_high"] / 3, 1e-5)
        assert record["verdict"] == "met"


def test_a_share_is_declared_and_never_guessed():
    own = partial(Constraint, torch.tensor(0.1), upper=0.2, sampled=True, weight=200)
    assert [judged(own(share=share)).verdict for share in (False, True)] == [UNSURE, "met"]
    for wrong in {"measured": 1.5}, {"weight": None}:
        with pytest.raises(ValueError, match="share=True needs"):
            judged(own(share=True, **wrong))
    with pytest.raises(ValueError, match="another kind"):
        judged(own(share=True), own())
    right = torch.zeros(200, dtype=torch.bool)
    errors = fairness.bounded_group_loss(torch.rand(200), right, measured=right, bound=0.05)
    assert judged(errors).verdict == "met"


def test_an_exact_limit_is_judged_by_its_worst_batch():
    values = torch.tensor([[0.0, 0.5, 0.5], [1.5, -0.25, 0.75], [0.0, 0.5, 0.5]])
    found = judged(*(Constraint(row, lower=0, upper=1) for row in values))["constraint"]
    assert found.value.tolist() == [1.5, -0.25, 0.75]
    assert found.verdicts == ("broken", "broken", "met")


def test_a_short_fifth_batch_counts():
    batches = (3 + torch.randn(4 * 64 + 10)).split(64)
    limits = (Constraint(x.mean(), upper=30, sampled=True, weight=len(x)) for x in batches)
    assert judged(*limits).verdict == "met"


def test_a_few_logits_between_0_and_1_are_not_taken_for_probabilities():
    judged(*(rates.f_score(torch.rand(1), [1], sample_weight=[900], bound=0.1) for _ in range(40)))
    model = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(model.bias, 0.5)
    optimizer = COLDQOptimizer(model.parameters(), 1e-6)
    for x in 0.1 * torch.rand(110, 1, 1):  # a warning would be an error
        optimizer.step(constraints=budgets.positive_rate(model(x), bound=1))
    assert optimizer.report()["constraint"].value == pytest.approx(1, abs=0.01)


def test_records_are_strict_json_and_a_data_frame():
    logits = torch.tensor([2.0] * 17 + [-2.0] * 3)
    found = judged(
        {
            "recall": rates.recall(logits, [1] * 20, groups=["a"] * 20, categories="ab", bound=0.5),
            "exact": Constraint(torch.tensor([1.0, 3.0]), upper=2),
            "each": Constraint(torch.ones(2), upper=2, index=[0, 4], count=9),
        }
    )
    records = json.loads(json.dumps(found.to_records(), allow_nan=False))
    low, high = scipy.stats.binomtest(17, 20).proportion_ci()
    assert records[0] == {
        "constraint": "recall",
        "entry": "a",
        "value": 0.85,
        "error": found["recall"].error[0].item(),
        "interval_low": pytest.approx(low),
        "interval_high": pytest.approx(high),
        "confidence": 0.95,
        "lower": 0.5,
        "upper": None,
        "count": 20,
        "verdict": "met",
    }
    frame = pd.DataFrame(records)
    assert list(frame.verdict) == ["met", "absent", "met", "broken", UNSURE]
    assert list(frame["count"]) == [20, 0, 1, 1, 2] and records[1]["interval_low"] is None


@pytest.mark.parametrize("function", [rates.precision, fairness.demographic_parity_ratio])
def test_a_ratios_interval_ends_where_its_verdict_changes(function):
    logits, second = torch.randn(200), (torch.arange(200) % 2)
    logits += second

    def record(bound):
        return judged(function(logits, second, bound=bound)).to_records()[0]

    ends = record(0.5)["interval_low"], record(0.5)["interval_high"]
    found = [record(end + change)["verdict"] for end in ends for change in (-1e-6, 1e-6)]
    assert found == ["met", UNSURE, UNSURE, "broken"]


def test_each_entry_has_a_key_and_a_line_of_its_own():
    weights = torch.tensor([1.0, 2.0, 3.0, 4.0], requires_grad=True)
    limits = {
        "a/0": Constraint(weights[2], upper=9),
        "a": Constraint(weights[:2], upper=9, names=["two\r\nlines", "tab\t\u2028"]),
        "a/0_": Constraint(weights[3], upper=9),
    }
    found, optimizer = judged(limits), COLDQOptimizer([weights])
    optimizer.step(constraints=limits)
    for result in found, optimizer.report():
        values = {key: n for key, n in result.scalars("").items() if key.endswith("value")}
        assert values == {"a/0/value": 1, "a/1/value": 2, "a/0__/value": 3, "a/0_/value": 4}
        assert len(str(result).splitlines()) == 5


def test_a_long_table_keeps_its_broken_entries():
    lines = str(judged(Constraint(torch.arange(50.0), upper=48))).splitlines()
    assert lines[-2].startswith("constraint[49]") and lines[-1] == "... 30 more"


def test_records_give_each_groups_rate_and_count_behind_a_gap_or_a_ratio():
    names = ["a / b", "c", "d"]
    logits, labels, groups = torch.randn(300), torch.randint(2, (300,)), torch.randint(3, (300,))
    given = {"groups": groups, "categories": names}
    limits = {
        "ratio": fairness.demographic_parity_ratio(logits, **given, bound=0.8),
        "odds": fairness.equalized_odds(logits, labels, **given, bound=0.1),
        "recall": rates.recall(logits, labels, bound=0.5),
    }
    renamed = dataclasses.replace(limits["ratio"], names=list("uvwxyz"))
    assert [part["group"] for part in judged(renamed).to_records()[0]["groups"]] == names[:2]
    *compared, plain = json.loads(json.dumps(judged(limits).to_records(), allow_nan=False))
    assert plain["groups"] is None and len(compared) == 12
    for record, label in zip(compared, [None] * 6 + [1] * 3 + [0] * 3, strict=True):
        first, second = record["groups"]
        sign = " / " if label is None else " − "
        assert record["entry"].endswith(first["group"] + sign + second["group"])
        for part in record["groups"]:
            among = (groups == names.index(part["group"])) & (label is None or labels == label)
            assert part["count"] == among.sum()
            assert part["rate"] == pytest.approx((logits[among] > 0).float().mean().item())
