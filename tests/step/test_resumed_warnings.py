"""A resume does not bring a warning forward."""

import torch
from torch import nn, optim
from training import update

from torch_coldq import COLDQOptimizer, budgets


def test_scores_that_become_small_after_a_resume_get_their_time_to_grow():
    """A warning would be an error here. It is due only after 200 steps of such scores."""
    model = nn.Linear(3, 1)
    first, resumed = (COLDQOptimizer.wrap(optim.Adam(model.parameters(), 2e-2)) for _ in range(2))

    def train(optimizer, steps, units):
        for x in torch.randn(steps, 256, 3):
            forecast = model(x)[:, 0]
            limit = budgets.positive_rate(units * forecast, bound=0.3)
            update(optimizer, (forecast - x[:, 0]).square().mean(), limit)

    train(first, 210, units=1)
    resumed.load_state_dict(first.state_dict())
    train(resumed, 20, units=0.01)
    assert resumed.report()["constraint"].price > 0
