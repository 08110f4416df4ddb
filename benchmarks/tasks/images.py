"""Tasks on the 8 × 8 handwritten digits that scikit-learn ships."""

import functools
from collections.abc import Callable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_coldq import Constraint, budgets, rates

from .scoring import Task, fit, perceptron


def recall() -> Task:
    """Under heavy noise, and with 8s and 9s scarce, every digit's recall is at least 0.6."""
    images, labels = digits()
    rows = torch.multinomial(torch.where(labels > 7, 0.25, 1.0), 20_000, replacement=True)
    noisy, model = images[rows] + 0.6 * torch.randn(len(rows), 64), perceptron(64, 32, 10)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        logits, truth = model(noisy[some]), labels[rows[some]]
        return cross_entropy(logits, truth), rates.recall(logits, truth, bound=0.6)

    return sampling(model, forward, len(rows), 0.01, 0.02)


def sparsity() -> Task:
    """An autoencoder of 33,000 weights, whose code has a mean activity of at most 0.03."""
    images, _ = digits()
    model = perceptron(64, 256, 64, activation=nn.Sigmoid)

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        code = model[:2](images[some])
        limit = Constraint(code.mean(), upper=0.03, sampled=True, weight=len(some))
        return (model[2](code) - images[some]).square().sum(1).mean(), limit

    return sampling(model, forward, len(images), 1, 0.002)


def distance() -> Task:
    """Exact: a classifier learns mirrored digits, within a distance of 3 from its old weights."""
    images, labels = digits()
    model, mirrored = perceptron(64, 32, 10), images.view(-1, 8, 8).flip(2).flatten(1)
    fit(model, lambda: cross_entropy(model(images), labels), 100, 1e-2)
    old = [param.detach().clone() for param in model.parameters()]

    def forward(some: Tensor) -> tuple[Tensor, Constraint]:
        limit = budgets.weight_distance(model.parameters(), old, bound=3)
        return cross_entropy(model(mirrored[some]), labels[some]), limit

    return sampling(model, forward, len(images), 0.01, 0.02)


def sampling(
    model: nn.Module,
    forward: Callable[[Tensor], tuple[Tensor, Constraint]],
    count: int,
    dual_rate: float,
    slack: float,
) -> Task:
    base = torch.optim.Adam(model.parameters(), 3e-3)
    return Task(
        base,
        lambda _: forward(torch.randint(count, (128,))),
        lambda _: forward(torch.arange(count)),
        dual_rate,
        slack,
    )


@functools.cache
def digits() -> tuple[Tensor, Tensor]:
    data = load_digits()
    return torch.tensor(data.data / 16, dtype=torch.float32), torch.tensor(data.target)
