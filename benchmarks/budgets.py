"""The model that training ends with under a budget: COLDQ, tuned Cooper and a tuned penalty."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

from examples.output import in_parallel, print_table

from .methods import coldq, lagrangian, unconstrained
from .quality import frontier
from .tasks import Method, Score, Step, run
from .tasks.budgeted import BUDGETS

_WEIGHTS, _HALVINGS = (-2.5, 1.5), 8  # The penalty's weight lies between these powers of ten.


def penalty(base: Optimizer, weight: float) -> Step:
    """The stand-in at a fixed weight. Experts get the Switch Transformer's Σ chance · load."""
    step = unconstrained(base)

    def penalised(loss: Tensor, constraint: Any) -> None:
        value = constraint.value
        step(loss + weight * (value @ constraint.measured if value.ndim else value), constraint)

    return penalised


def ending(name: str, method: Method, seeds: Sequence[int]) -> Score:
    """The excess and the loss over the last fifth of a run, as means over the seeds."""
    return Score(*np.mean([run(BUDGETS[name], method, seed, skipped=4 / 5) for seed in seeds], 0))


def cooper_scores(name: str, seeds: Sequence[int]) -> list[Score]:
    rate = BUDGETS[name]().dual_rate
    return [
        ending(name, partial(lagrangian, lr=factor * rate, penalty=augmented * rate), seeds)
        for factor, augmented in product((0.03, 0.1, 0.3, 1, 3, 10), (0, 30))
    ]


def penalty_scores(name: str, seeds: Sequence[int]) -> list[Score]:
    """Bisection finds the least weight that keeps to the budget."""
    (low, high), scores, slack = _WEIGHTS, [], BUDGETS[name]().slack
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        scores.append(ending(name, partial(penalty, weight=10**middle), seeds))
        low, high = (middle, high) if scores[-1].violation > slack / 5 else (low, middle)
    return scores


def compared(theirs: list[Score], ours: Score, slack: float) -> str:
    """A peer's least loss with no more excess than ours, and how far ours is above that."""
    excess = max(ours.violation, slack / 5)
    if (closest := min(score.violation for score in theirs)) > max(excess, slack):
        return f"unmet, by {closest:.2g}"
    least = frontier([Score(score.loss, score.violation) for score in theirs], excess)
    return f"{least:.4g} ({ours.loss / least - 1:+.0%})"


def row(name: str, seeds: Sequence[int]) -> list[str]:
    ours, slack = ending(name, coldq, seeds), BUDGETS[name]().slack
    at_once = ending(name, partial(coldq, ease=0), seeds)
    peers = [compared(tune(name, seeds), ours, slack) for tune in (cooper_scores, penalty_scores)]
    return [name, f"{ours.violation:.2g}", f"{ours.loss:.4g}", *peers, f"{at_once.loss:.4g}"]


def main(seeds: Sequence[int] = (0, 1)) -> None:
    rows = in_parallel(row, [(name, seeds) for name in BUDGETS], "budgets")
    print_table(["Task", "Excess", "Loss", "Cooper", "Fixed penalty", "With ease=0"], rows)
