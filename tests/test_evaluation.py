"""evaluate: its intervals, by simulation, and its verdicts."""

import numpy as np
import pytest
import torch

from torch_coldq import BestFeasible, Constraint, evaluate, fairness, rates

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
