"""evaluate: its intervals, by simulation, and its verdicts."""

import dataclasses
import types

import numpy as np
import pytest
import scipy.stats
import torch
from accelerate.data_loader import BatchSamplerShard
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from torch_coldq import BestFeasible, Constraint, budgets, evaluate, fairness, rates

NOTHING = torch.nn.Identity()
UNSURE = "too few samples to tell"


def chance(probability):
    return 4 * torch.bernoulli(probability) - 2


def gap(size):
    groups = (torch.rand(size) < 0.2).long()
    return fairness.demographic_parity(chance(0.4 - 0.1 * groups), groups, num_groups=2, bound=0.1)


def ratio(size):
    groups = (torch.rand(size) < 0.4).long()
    return fairness.demographic_parity_ratio(
        chance(0.4 + 0.1 * groups), groups, num_groups=2, bound=0.8
    )


def precision(size):
    labels = (torch.rand(size) < 0.5).long()
    return rates.precision(chance(0.2 + 0.6 * labels), labels, bound=0.8)


def recall(size):
    return rates.recall(chance(torch.full((size,), 0.9)), torch.rand(size) < 0.3, bound=0.9)


def mean(size):
    return Constraint(torch.randn(size).mean() + 1, upper=1, sampled=True, weight=size)


@pytest.mark.parametrize(
    ("make", "truth"), [(gap, 0.1), (ratio, 0.8), (precision, 0.8), (recall, 0.9), (mean, 1)]
)
def test_intervals_cover_the_truth_as_often_as_they_say(make, truth):
    """The truth is on the limit, so an interval misses it just when the verdict is not unsure."""
    found = [
        evaluate(NOTHING, [90] * 5 + [50], make, confidence=0.9)["constraint"] for _ in range(400)
    ]
    assert 0.86 <= np.mean([f.verdicts[0] == UNSURE for f in found]) <= 0.95
    values, errors = np.array([[f.value.flatten()[0], f.error.flatten()[0]] for f in found]).T
    assert values.mean() == pytest.approx(truth, abs=0.015)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.12)


def test_verdicts():
    def limits(batch):
        return batch.mean(), {
            "met": Constraint(batch.mean(), upper=1, sampled=True),
            "broken": Constraint(batch.mean(), lower=1, sampled=True),
            "exact": Constraint(torch.tensor(1.0), upper=1),
            "absent": Constraint(batch.mean(), upper=1, sampled=True, weight=0),
            "one of one": rates.recall(torch.tensor([3.0]), [batch is data[0]], bound=0.8),
        }

    data = list(torch.randn(8, 50))
    found = evaluate(NOTHING, data, limits)
    assert [f.verdict for f in found.values()] == ["met", "broken", "met", UNSURE, UNSURE]
    assert found.verdict == "broken" and found.violation == np.inf
    assert found.loss == pytest.approx(torch.stack(data).mean().item())
    assert str(found).splitlines()[3].split() == ["exact", "1", "0", "-inf", "1", "met"]
    assert evaluate(NOTHING, data[:3], limits)["met"].verdict == UNSURE
    with pytest.raises(ValueError, match="nothing to evaluate"):
        evaluate(NOTHING, [], limits)


def test_the_model_is_evaluated_without_dropout_and_left_as_it_was():
    model = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Identity().eval())
    found = evaluate(model, torch.ones(3, 9), lambda x: Constraint(model(x).min(), lower=1))
    assert found.verdict == "met" and [m.training for m in model.modules()] == [True, True, False]


def test_it_feeds_best_feasible():
    def found(centre):
        return evaluate(
            NOTHING,
            centre + torch.linspace(-1, 1, 9),
            lambda x: Constraint(x, upper=0, sampled=True),
        )

    model = torch.nn.Linear(1, 1)
    for options, expected in [
        ({}, [False, True, True]),
        ({"require_met": True}, [False, True, False]),
    ]:
        best = BestFeasible(model, **options)
        assert [
            best.update(loss, found(c)) for loss, c in [(3, 0.1), (2, -2), (1, -0.1)]
        ] == expected


def shares_of(make, batches, draws=300, **options):
    """Of the draws that are "met", and that are "broken"."""
    found = [evaluate(NOTHING, batches, make, **options).verdict for _ in range(draws)]
    return found.count("met") / draws, found.count("broken") / draws


@pytest.mark.parametrize("truth", [0.002, 0.05])
def test_a_rare_groups_few_errors_give_no_false_verdict(truth):
    def make(groups):
        errors = torch.bernoulli(truth * groups)
        return fairness.bounded_group_loss(
            errors + torch.rand(64), groups, num_groups=2, bound=truth, measured=errors
        )

    assert max(shares_of(make, [(torch.arange(64) < 6).long()] * 6)) < 0.04


def test_counts_give_clopper_and_pearsons_interval():
    interval = scipy.stats.binomtest(17, 20).proportion_ci(0.95)
    logits = torch.tensor([2.0] * 17 + [-2.0] * 3)
    bounds = [interval.low - 1e-6, interval.low + 1e-6, interval.high - 1e-6, interval.high + 1e-6]
    found = [
        evaluate(NOTHING, [b], lambda b: rates.recall(logits, [1] * 20, bound=b)) for b in bounds
    ]
    assert [f.verdict for f in found] == ["met", UNSURE, UNSURE, "broken"]


@pytest.mark.parametrize("ready_made", [True, False])
def test_tokens_that_cluster_in_texts_widen_the_interval(ready_made):
    def make(_):
        logits = chance(torch.distributions.Beta(0.4, 1.6).sample((8, 1)).expand(8, 64)).flatten()
        own = Constraint((logits > 0).float().mean(), upper=0.2, sampled=True, weight=512)
        return budgets.positive_rate(logits, bound=0.2) if ready_made else own

    assert sum(shares_of(make, range(6))) < 0.09


@pytest.mark.parametrize("rare_below", [True, False])
def test_a_ratio_with_a_rare_group_covers(rare_below):
    def make(groups):
        rate = 0.1 * (0.8 + 0.2 * (groups == rare_below))
        return fairness.demographic_parity_ratio(chance(rate), groups, num_groups=2, bound=0.8)

    batches = [(torch.arange(1100) < 100).long()]
    found = [evaluate(NOTHING, batches, make)["constraint"] for _ in range(400)]
    assert sum(f.verdicts[1 - rare_below] != UNSURE for f in found) < 0.06 * 400


@pytest.mark.parametrize("names", [1, 10])
def test_the_overall_verdict_allows_for_many_entries(names):
    def make(excess):
        values = torch.randn(names, 20 // names)
        values[0, 0] += excess
        return {str(n): Constraint(row, upper=0, sampled=True) for n, row in enumerate(values)}

    assert shares_of(make, [0] * 8, 150)[1] < 0.06
    assert shares_of(make, [3] * 8, 20)[1] > 0.9


@pytest.mark.parametrize("distinct", [1, 2])
def test_a_batch_that_is_given_again_is_no_new_evidence(distinct):
    def make(logits):
        own = Constraint(logits.mean(), upper=9, sampled=True, weight=40)
        return {"own": own, "rate": budgets.positive_rate(logits, bound=0.9)}

    data = list(torch.randn(distinct, 40))
    once, again = (evaluate(NOTHING, data * n, make) for n in (1, 6))
    assert again["own"].verdict == UNSURE and again["rate"].error == once["rate"].error


@pytest.mark.parametrize("total", [13, 16, 17])
@pytest.mark.parametrize("dealer", ["torch", "accelerate"])
def test_samples_that_pad_a_ranks_share_count_once(dealer, total):
    def make(batch):
        assert len(batch["name"]) == len(batch["x"])
        return Constraint(batch["x"].mean(), upper=0, sampled=True, weight=len(batch["x"]))

    data, sums = [{"x": 2.0**n, "name": str(n)} for n in range(total)], 0
    for rank in range(3):
        if dealer == "torch":
            loader = DataLoader(data, 4, sampler=DistributedSampler(data, 3, rank))
        else:
            loader = DataLoader(
                data, batch_sampler=BatchSamplerShard(BatchSampler(range(total), 4, False), 3, rank)
            )
        found = evaluate(NOTHING, loader, make)["constraint"]
        sums += found.value * found._evidence.samples[0]
    assert sums == pytest.approx(2**total - 1)


def test_different_batches_with_equal_figures_all_count():
    def recall(logits):
        return rates.recall(logits, torch.ones(50), bound=0.99)

    saturated, retained = list(30 + torch.rand(12, 50)), torch.randn(50)
    for batches, limit, count in [
        (saturated, recall, 600),
        (saturated[:2] * 6, recall, 100),
        (saturated, lambda _: recall(retained), 50),
    ]:
        assert evaluate(NOTHING, batches, limit).to_records()[0]["count"] == count


@dataclasses.dataclass(slots=True)
class Record:
    x: torch.Tensor


@pytest.mark.parametrize(
    "pack", [lambda x: {"x": x}, Record, lambda x: types.SimpleNamespace(name="a", x=x)]
)
def test_each_sample_counts_alike_in_the_loss(pack):
    def judge(batch):
        mean = (batch["x"] if isinstance(batch, dict) else batch.x).mean()
        return mean, mean

    x = torch.randn(21)
    assert evaluate(NOTHING, map(pack, x.split(10)), judge).loss == pytest.approx(x.mean().item())
