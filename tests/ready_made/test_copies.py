"""A ready-made constraint's copy means what the original does."""

import copy
from dataclasses import replace
from functools import partial

import pytest
import torch
from fairlearn.metrics import demographic_parity_difference
from sklearn.metrics import precision_score

from torch_coldq import evaluate, fairness, rates


def judged(data, limit):
    batches = list(zip(*(column.split(8) for column in data), strict=True))
    return evaluate(torch.nn.Identity(), batches, lambda batch: limit(*batch))["constraint"]


@pytest.mark.parametrize("copied", [partial(replace, lower=-0.5), replace, copy.copy])
def test_a_copy_pools_its_batches_as_the_original_does(copied):
    logits = torch.randn(400) - 1
    labels = (logits + 1).sigmoid().bernoulli()
    found = judged((logits, labels), lambda *batch: copied(rates.precision(*batch, bound=0.9)))
    assert found.value == pytest.approx(precision_score(labels, logits > 0))
    parity = partial(fairness.demographic_parity, num_groups=2, bound=0.1)
    found = judged((logits, labels), lambda *batch: copied(parity(*batch)))
    gap = demographic_parity_difference(labels, logits > 0, sensitive_features=labels)
    assert found.value.abs() == pytest.approx(gap)


def test_a_copy_with_other_figures_is_judged_by_those():
    def in_percent(logits, labels):
        limit = rates.precision(logits, labels, bound=0.9)
        return replace(limit, value=100 * limit.value, measured=100 * limit.measured, lower=90)

    assert judged((torch.ones(16), torch.ones(16)), in_percent).value == 100
