"""Tasks whose models have more weights than the sketch, as real ones do."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot

from examples import adult
from examples.adult import People
from torch_coldq import Constraint, budgets, fairness, rates

from .census import pretrain, score_gaps
from .images import digits, sampling
from .scoring import Task, fit, perceptron


def false_alarms() -> Task:
    """With positives weighted threefold, at most 8% of the negatives are flagged."""
    people, model = _census()

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits = model(some.features)
        loss = binary_cross_entropy_with_logits(logits, some.income, pos_weight=torch.tensor(3))
        return loss, rates.false_positive_rate(logits, some.income, bound=0.08)

    base = torch.optim.AdamW(model.parameters(), 1e-3)
    return Task(base, lambda _: forward(people.sample(64)), lambda _: forward(people), 0.1, 0.008)


def ages() -> Task:
    """Twelve groups by age and sex each have a mean score within 0.08 of everyone's."""
    people, model = _census()
    edges = people.features[:, 0].quantile(torch.arange(1, 6) / 6)

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits, band = model(some.features), torch.bucketize(some.features[:, 0].clone(), edges)
        limit = score_gaps(logits, one_hot(2 * band + some.sex, 12).T.float(), 0.08)
        return binary_cross_entropy_with_logits(logits, some.income), limit

    base = torch.optim.Adam(model.parameters(), 1e-3)
    return Task(base, lambda _: forward(people.sample(128)), lambda _: forward(people), 0.01, 0.01)


def brief() -> Task:
    """200 scheduled steps of 16 toward long hours, within a KL of 0.03 from the old model."""
    people, model = _census()
    pretrain(model, 300)
    reference = copy.deepcopy(model).requires_grad_(False)
    base = torch.optim.AdamW(model.parameters())

    def forward(some: People) -> tuple[Tensor, Constraint]:
        logits = model(some.features)
        drift = budgets.kl_divergence(logits, reference(some.features), bound=0.03)
        return binary_cross_entropy_with_logits(logits, some.long_hours), drift

    def batch(t: int) -> tuple[Tensor, Constraint]:
        base.param_groups[0]["lr"] = 2e-3 * min((t + 1) / 20, (1 + math.cos(math.pi * t / 200)) / 2)
        return forward(people.sample(16))

    return Task(base, batch, lambda _: forward(people), 1, 0.004, steps=200)


def replay() -> Task:
    """A classifier learns upside-down digits, while each upright digit's loss stays under 0.15."""
    (images, labels), model = digits(), perceptron(64, 256, 10)
    fit(model, lambda: cross_entropy(model(images), labels), 60, 1e-2)
    turned = images.flip(1)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        losses = cross_entropy(model(images[some]), labels[some], reduction="none")
        limit = fairness.bounded_group_loss(losses, labels[some], num_groups=10, bound=0.15)
        decay = model[0].weight.square().sum() / 1000  # type: ignore[operator]
        return cross_entropy(model(turned[some]), labels[some]) + decay, limit

    return sampling(model, forward, len(images), 0.003, 0.02)


def quotas() -> Task:
    """Low digits are commoner, but no digit may be more than 12% of the predictions."""
    (images, labels), model = digits(), perceptron(64, 256, 10)
    rows = torch.multinomial(0.85**labels, 12_000, replacement=True)
    noisy = images[rows] + 0.5 * torch.randn(len(rows), 64)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        logits = model(noisy[some])
        return cross_entropy(logits, labels[rows[some]]), budgets.positive_rate(logits, bound=0.12)

    return sampling(model, forward, len(rows), 0.03, 0.008)


def robust() -> Task:
    """SGD with momentum: small weights and a low clean loss, with a loss under noise of 0.7."""
    (images, labels), model = digits(), perceptron(64, 256, 10)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        x, y = images[some], labels[some]
        noisy = cross_entropy(model(x + 0.4 * torch.randn_like(x)), y)
        size = sum(param.square().sum() for param in model.parameters()) / 100
        limit = Constraint(noisy, upper=0.7, sampled=True, weight=len(some))
        return cross_entropy(model(x), y) + size, limit

    task = sampling(model, forward, len(images), 0.01, 0.03)
    return task._replace(base=torch.optim.SGD(model.parameters(), 0.02, momentum=0.9))


def _census() -> tuple[People, nn.Module]:
    people = adult.load().rows(slice(12_000))
    return people, perceptron(people.features.shape[1], 192, 1).append(nn.Flatten(0))
