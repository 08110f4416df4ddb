"""Four constrained training tasks on Adult, and how a run on them is scored."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import one_hot

from examples import adult
from torch_coldq import Constraint, budgets

# Takes one training step, from a loss and a constraint that share a forward pass.
Step = Callable[[Tensor, Constraint], None]
Method = Callable[[torch.optim.Optimizer], Step]

TASKS = ("sex", "repair", "race", "kl")


class Score(NamedTuple):
    violation: float  # the excess over the limits, summed over entries and averaged over the run
    loss: float  # averaged over the last fifth of the run


@dataclass
class Task:
    name: str
    seed: int

    def __post_init__(self) -> None:
        self.reference = _start(self.seed, pretrained=self.name in ("repair", "kl"))
        self.model = copy.deepcopy(self.reference)

    def forward(self, people: adult.People) -> tuple[Tensor, Constraint]:
        logits = self.model(people.features)
        if self.name == "kl":
            with torch.no_grad():
                before = self.reference(people.features)
            drift = budgets.kl_divergence(logits, before, bound=0.02)
            return cross_entropy(logits, people.long_hours), drift
        if self.name == "race":
            gaps = score_gaps(logits, one_hot(people.race, 5).T.float(), 0.03)
        else:
            gaps = score_gaps(logits, (people.sex == 0).float()[None], 0.02)
        return cross_entropy(logits, people.income), gaps

    def run(self, method: Method, steps: int = 1000) -> Score:
        """Adam at 1e-3 on batches of 128, measured on all rows 100 times."""
        people, generator = adult.load(), torch.Generator().manual_seed(self.seed)
        step = method(torch.optim.Adam(self.model.parameters(), lr=1e-3))
        violations, losses = [], []
        for mark in range(100):
            for _ in range(steps * mark // 100, steps * (mark + 1) // 100):
                step(*self.forward(people.sample(128, generator)))
            with torch.no_grad():
                loss, constraint = self.forward(people)
            violations.append(excess(constraint).relu().sum().item())
            losses.append(loss.item())
        return Score(sum(violations) / 100, sum(losses[80:]) / 20)


def score_gaps(logits: Tensor, members: Tensor, bound: float) -> Constraint:
    """Each group's mean score is within `bound` of everyone's."""
    scores, counts = logits.sigmoid(), members.sum(1)
    gaps = (members @ scores / counts.clamp(min=1) - scores.mean()) * (counts > 0)
    return Constraint(gaps, -bound, bound, sampled=True, weight=counts)


def excess(constraint: Any) -> Tensor:
    """A Constraint with numbers for limits as g ≤ 0: an entry for each limit, 0 if not seen."""
    value = constraint.value.flatten()
    sides = value[None] - constraint.upper
    if constraint.lower is not None:
        sides = torch.stack([sides[0], constraint.lower - value])
    return (sides * (constraint.weight > 0)).flatten()


@functools.cache
def _start(seed: int, pretrained: bool) -> nn.Module:
    people = adult.load()
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = adult.network(people)
        optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
        for _ in range(600 if pretrained else 0):
            batch = people.sample(256)
            cross_entropy(model(batch.features), batch.income).backward()
            optimizer.step()
            optimizer.zero_grad()
    return model
