"""What a task is, and how a run on it is scored."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_coldq import Constraint

# Takes one training step, from a loss and a constraint.
Step = Callable[[Tensor, Constraint], None]
Method = Callable[[Optimizer], Step]
Forward = Callable[[int], tuple[Tensor, Constraint]]  # of the step's number


class Task(NamedTuple):
    base: Optimizer
    batch: Forward
    truth: Forward  # on all the data
    dual_rate: float  # the peers try 0.1, 1, 10 and 100 times this
    slack: float  # how far inside the limits the peers may also aim
    steps: int = 1000
    marks: int = 50  # how often the truth is measured


class Score(NamedTuple):
    violation: float  # summed over entries, and averaged over the run
    loss: float  # averaged over the last fifth


def run(make: Callable[[], Task], method: Method, seed: int, skipped: float = 1 / 20) -> Score:
    """The violation in the first `skipped` share of the steps does not count."""
    torch.manual_seed(seed)
    task = make()
    step, scores = method(task.base), []
    for t in range(task.steps):
        step(*task.batch(t))
        if (t + 1) % (task.steps // task.marks) == 0 and t + 1 > round(skipped * task.steps):
            with torch.no_grad(), torch.random.fork_rng():
                loss, constraint = task.truth(t)
                scores.append([excess(constraint).relu().sum().item(), loss.item()])
    violations, losses = torch.tensor(scores, dtype=torch.float64).T
    return Score(violations.mean().item(), losses[-task.marks // 5 :].mean().item())


def excess(constraint: Any, slack: float = 0.0) -> Tensor:
    """A Constraint with numbers for limits as g ≤ 0, and 0 where it was not seen.

    g has the measured figure where there is one, and the value's gradient.
    """
    value = constraint.value.flatten()
    if constraint.measured is not None:
        value = value + (constraint.measured.flatten().to(value) - value).detach()
    limits = (1, constraint.upper), (-1, constraint.lower)
    sides = torch.stack([s * (value - limit) + slack for s, limit in limits if limit is not None])
    return (
        sides.flatten()
        if constraint.weight is None
        else (sides * (constraint.weight > 0)).flatten()
    )


def perceptron(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    model = nn.Sequential()
    for inputs, outputs in itertools.pairwise(widths):
        model.extend([nn.Linear(inputs, outputs), activation()])
    del model[-1]
    return model


def fit(model: nn.Module, loss: Callable[[], Tensor], steps: int, lr: float = 3e-3) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(steps):
        loss().backward()
        optimizer.step()
        optimizer.zero_grad()
