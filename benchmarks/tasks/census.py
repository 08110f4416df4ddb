"""Tasks on the Adult census data."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import one_hot

from examples import adult
from examples.adult import People
from torch_coldq import Constraint, budgets, fairness, rates

from .scoring import Task, fit


def sex() -> Task:
    """Women's mean score is within 0.02 of everyone's."""
    return _income(lambda z, p: score_gaps(z, (p.sex == 0).float()[None], 0.02), 0.3, 0.003)


def race() -> Task:
    """Each of five groups' mean score is within 0.03 of everyone's."""
    return _income(lambda z, p: score_gaps(z, one_hot(p.race, 5).T.float(), 0.03), 0.03, 0.0045)


def parity() -> Task:
    """Women's selection rate is at least 0.8 of men's, and the reverse."""
    return _income(
        lambda z, p: fairness.demographic_parity_ratio(z, p.sex, num_groups=2, bound=0.8),
        0.003,
        0.03,
        size=256,
    )


def precision() -> Task:
    """At least 0.85 of the positive predictions are right."""
    return _income(lambda z, p: rates.precision(z, p.income, bound=0.85), 0.03, 0.01, size=256)


def churn() -> Task:
    """At most 3% of the predictions differ from those of a briefly trained linear model."""
    old = nn.Sequential(nn.Linear(adult.load().features.shape[1], 1), nn.Flatten(0))
    pretrain(old, 100)
    return _income(lambda z, p: rates.churn(z, old(p.features) > 0, bound=0.03), 0.1, 0.003)


def kl() -> Task:
    """A pretrained model learns to predict long hours, within a KL of 0.02 from its old self."""
    people = adult.load()
    pretrain(model := adult.network(people), 600)
    reference = copy.deepcopy(model).requires_grad_(False)

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits = model(some.features)
        drift = budgets.kl_divergence(logits, reference(some.features), bound=0.02)
        return cross_entropy(logits, some.long_hours), drift

    base = torch.optim.Adam(model.parameters(), 1e-3)
    return Task(base, lambda _: forward(people.sample(128)), lambda _: forward(people), 3, 0.002)


def stream() -> Task:
    """The people swing from young to old and back, twice. At most 10% may be flagged."""
    people = adult.load()
    model, by_age = adult.network(people), people.rows(people.features[:, 0].argsort(stable=True))

    def present(t: int) -> People:
        start = abs(t % 500 - 250) * 90
        return by_age.rows(slice(start, start + 10_000))

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits = model(some.features)
        return cross_entropy(logits, some.income), budgets.positive_rate(logits, bound=0.1)

    base = torch.optim.Adam(model.parameters(), 3e-3)
    return Task(
        base, lambda t: forward(present(t).sample(64)), lambda t: forward(present(t)), 0.1, 0.01
    )


def score_gaps(logits: Tensor, members: Tensor, bound: float) -> Constraint:
    """Each group's mean score is within `bound` of everyone's."""
    scores, counts = logits.sigmoid(), members.sum(1)
    gaps = (members @ scores / counts.clamp(min=1) - scores.mean()) * (counts > 0)
    return Constraint(gaps, -bound, bound, sampled=True, weight=counts)


def _income(
    limit: Callable[[Tensor, People], Constraint], dual_rate: float, slack: float, size: int = 128
) -> Task:
    people = adult.load()
    model = adult.network(people)

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits = model(some.features)
        return cross_entropy(logits, some.income), limit(logits, some)

    base = torch.optim.Adam(model.parameters(), 1e-3)
    return Task(
        base, lambda _: forward(people.sample(size)), lambda _: forward(people), dual_rate, slack
    )


def pretrain(model: nn.Module, steps: int) -> None:
    def loss() -> Tensor:
        some = adult.load().sample(256)
        return cross_entropy(model(some.features), some.income)

    fit(model, loss, steps)
