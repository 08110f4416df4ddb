"""Where evaluate's warnings point."""

import pytest
import torch

from torch_coldq import ConstraintWarning, budgets, evaluate


def test_the_warning_of_probabilities_points_at_the_caller():
    probabilities = torch.linspace(0.01, 0.99, 200)
    with pytest.warns(ConstraintWarning, match="only logits between 0 and 1") as caught:
        evaluate(
            torch.nn.Identity(), [probabilities], lambda p: budgets.positive_rate(p, bound=0.5)
        )
    assert [warning.filename for warning in caught] == [__file__]
