"""Tasks on generated data."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_coldq import Constraint

from .scoring import Task, perceptron


def coverage() -> Task:
    """The narrowest prediction intervals that cover 90% of a noisy curve's points."""
    x = 4 * torch.rand(20_000, 1) - 2
    y = (2 * x).sin()[:, 0] + (0.1 + 0.15 * x[:, 0] ** 2) * torch.randn(len(x))
    model = perceptron(1, 32, 32, 2)

    def forward(some: Tensor | slice) -> tuple[Tensor, Constraint]:
        centre, raw = model(x[some]).T
        room = softplus(raw) - (y[some] - centre).abs()
        covered = (room > 0).float().mean()
        limit = Constraint((10 * room).sigmoid().mean(), 0.9, sampled=True, measured=covered)
        return 2 * softplus(raw).mean(), limit

    base = torch.optim.Adam(model.parameters(), 3e-3)
    return Task(
        base,
        lambda _: forward(torch.randint(len(x), (128,))),
        lambda _: forward(slice(None)),
        0.3,
        0.01,
    )


def bandit() -> Task:
    """Policy gradient over six offers, the dearer earning more, at a mean cost of at most 0.3."""
    customers, costs = torch.randn(5000, 10), torch.linspace(0, 1, 6)
    taste = torch.randn(10, 6, generator=torch.Generator().manual_seed(0)) / 3
    rewards, model = (customers @ taste + 3 * costs - 1.5).sigmoid(), perceptron(10, 32, 6)

    def batch(_: int) -> tuple[Tensor, Constraint]:
        some = torch.randint(len(customers), (64,))
        logs = model(customers[some]).log_softmax(1)
        offers = torch.multinomial(logs.detach().exp(), 1)[:, 0]
        chosen, paid = logs[range(64), offers], costs[offers]
        earned = torch.bernoulli(rewards[some, offers])
        spending = (chosen * (paid - paid.mean())).mean()
        limit = Constraint(spending, upper=0.3, sampled=True, measured=paid.mean())
        return -(chosen * (earned - earned.mean())).mean(), limit

    def truth(_: int) -> tuple[Tensor, Constraint]:
        policy = model(customers).softmax(1)
        return -(policy * rewards).sum(1).mean(), Constraint((policy @ costs).mean(), upper=0.3)

    return Task(torch.optim.Adam(model.parameters(), 3e-3), batch, truth, 0.03, 0.015)


def boundary() -> Task:
    """Exact: a network solves u″ = −20 sin 5x on [0, 1], with u(0) = 1 and u(1) = −1."""
    model, ends = perceptron(1, 32, 32, 1, activation=nn.Tanh), torch.tensor([[-1.0], [1.0]])

    @torch.enable_grad()
    def forward(x: Tensor) -> tuple[Tensor, Constraint]:
        derivative = model(2 * x.requires_grad_() - 1)
        for _ in range(2):
            (derivative,) = torch.autograd.grad(derivative.sum(), x, create_graph=True)
        residual = (derivative + 20 * (5 * x).sin()).square().mean()
        return residual, Constraint(model(ends) + ends, 0, 0)

    base = torch.optim.Adam(model.parameters(), 3e-3)
    return Task(
        base,
        lambda _: forward(torch.rand(64, 1)),
        lambda _: forward(torch.linspace(0, 1, 200)[:, None]),
        0.3,
        0,
        500,
    )
