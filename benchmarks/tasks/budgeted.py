"""Networks that learn scikit-learn's digits from scratch, under a budget that starts far away."""

from collections.abc import Callable, Iterable

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize, one_hot

from torch_coldq import Constraint

from .scoring import Task, perceptron


def features() -> Task:
    """A sparse autoencoder has at most 6 of its 200 features active. The stand-in is L1."""
    encoder = nn.Linear(64, 200)
    directions = nn.Parameter(encoder.weight.detach().clone())

    def forward(x: Tensor, _: Tensor) -> tuple[Tensor, Constraint]:
        code = encoder(x).relu()
        active = (code > 0).sum(1).float().mean()
        limit = Constraint(code.sum(1).mean(), upper=6, sampled=True, measured=active)
        return (code @ normalize(directions) - x).square().sum(1).mean(), limit

    return _task([*encoder.parameters(), directions], 3e-3, forward, 3e-4, 0.2)


def bitrate() -> Task:
    """A codec spends at most 12 bits on an image. Noise stands in for rounding in training."""
    encoder, decoder = perceptron(64, 48, 16), perceptron(16, 48, 64)
    log_spread = nn.Parameter(torch.zeros(16))

    def bits(code: Tensor) -> Tensor:
        below = torch.distributions.Normal(0, log_spread.exp()).cdf
        chances = below(0.5 - code.abs()) - below(-0.5 - code.abs())
        return -(chances + 1e-9).log2().sum(1).mean()

    def forward(x: Tensor, _: Tensor) -> tuple[Tensor, Constraint]:
        code = encoder(x)
        noisy, rounded = code + torch.empty_like(code).uniform_(-0.5, 0.5), code.round()
        error = (decoder(noisy if code.requires_grad else rounded) - x).square().sum(1).mean()
        return error, Constraint(bits(noisy), upper=12, sampled=True, measured=bits(rounded))

    weights = [*encoder.parameters(), *decoder.parameters(), log_spread]
    return _task(weights, 5e-3, forward, 3e-4, 0.4)


def experts() -> Task:
    """Each image goes to one of six linear experts, and none takes over a fifth of them."""
    router, heads = nn.Linear(64, 6), nn.Linear(64, 6 * 10)

    def forward(x: Tensor, y: Tensor) -> tuple[Tensor, Constraint]:
        chances = router(x).softmax(1)
        chosen = one_hot(chances.argmax(1), 6).float()
        logits = ((chosen * chances)[..., None] * heads(x).view(-1, 6, 10)).sum(1)
        limit = Constraint(chances.mean(0), upper=0.2, sampled=True, measured=chosen.mean(0))
        return cross_entropy(logits, y), limit

    return _task([*router.parameters(), *heads.parameters()], 3e-3, forward, 0.03, 0.01)


def flops() -> Task:
    """Exact: straight-through gates on two hidden layers keep a tenth of the multiplications."""
    first, second, last = nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 10)
    gates = nn.Parameter(torch.full((2, 64), 0.5))

    def forward(x: Tensor, y: Tensor) -> tuple[Tensor, Constraint]:
        kept = (gates > 0) + (gates - gates.detach())
        logits = last(second(first(x).relu() * kept[0]).relu() * kept[1])
        one, two = kept.sum(1)
        share = (64 * one + one * two + 10 * two) / (64 * (64 + 64 + 10))
        return cross_entropy(logits, y, label_smoothing=0.1), Constraint(share, upper=0.1)

    weights = [*first.parameters(), *second.parameters(), *last.parameters(), gates]
    return _task(weights, 5e-3, forward, 0.01, 0.005)


def _task(
    weights: Iterable[Tensor],
    lr: float,
    forward: Callable[[Tensor, Tensor], tuple[Tensor, Constraint]],
    dual_rate: float,
    slack: float,
) -> Task:
    digits = load_digits()
    x, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
    x -= x.mean(0)

    def batch(_: int) -> tuple[Tensor, Constraint]:
        rows = torch.randint(len(x), (128,))
        return forward(x[rows], y[rows])

    base = torch.optim.Adam(weights, lr)
    return Task(base, batch, lambda _: forward(x, y), dual_rate, slack, steps=800, marks=25)


BUDGETS = {task.__name__: task for task in (features, bitrate, experts, flops)}
