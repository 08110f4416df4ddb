"""The ready-made constraints never look at a device's numbers, yet bad ones are still named."""

from unittest import mock

import numpy as np
import pytest
import torch

from torch_coldq import budgets, evaluate, fairness, rates


@pytest.mark.parametrize("place", [np.asarray, lambda column: torch.tensor(column, device="meta")])
@pytest.mark.parametrize("default", ["cpu", "meta"])
def test_they_are_built_on_a_device_that_has_no_numbers_to_read(place, default):
    labels, mask, groups = place([0, 2, 1, 1]), place([1, 1, 0, 1]), place([5, 7, 7, 5])
    weights, members = place([0.5, 1, 2, 1]), place([[1, 0]] * 4)
    logits = torch.empty(4, 3, device="meta", requires_grad=True)
    for who in {"members": members}, {"groups": groups, "categories": [5, 7]}:
        options = who | {"sample_weight": weights, "bound": 0.5}
        with torch.device(default):
            made = [
                rates.f_score(logits, labels, classes=[1], **options),
                rates.churn(logits, labels, **options),
                fairness.equalized_odds(logits, labels, classes=[1], **options),
                fairness.bounded_group_loss(logits[:, 0], measured=weights, **options),
                budgets.expected_cost(logits, [1.0, 2, 3], mask=mask, **options),
                budgets.kl_divergence(logits, logits, mask=mask, **options),
            ]
        assert all(limit.value.is_meta and limit.value.shape == (2,) for limit in made)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": [0, 3]}, "labels must be 0 or 1, got 3"),
        ({"sample_weight": [1, -2]}, "not negative, got -2"),
        ({"members": [[1], [2]]}, "yes or no .* got 2"),
        ({"groups": [0, 2], "num_groups": 2}, "from 0 to 1, got 2"),
    ],
)
def test_a_check_that_was_put_off_spoils_the_figures_and_raises_on_reading(options, message):
    with mock.patch.object(torch.Tensor, "is_cpu", False):
        limit = rates.precision(torch.ones(2), **{"labels": [0, 1], "bound": 0.5} | options)
    assert limit.measured.isnan().all() and limit.value.isnan().all()
    with pytest.raises(ValueError, match=message):
        evaluate(torch.nn.Identity(), [limit], lambda given: given)
