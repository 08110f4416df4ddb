"""Constrained training tasks of different kinds, by name."""

from collections.abc import Callable

from . import census, forgetting, generated, images, wide
from .scoring import Method, Score, Step, Task, excess, run

TASKS: dict[str, Callable[[], Task]] = {
    task.__name__: task
    for task in (
        census.sex,
        census.race,
        census.kl,
        census.parity,
        census.precision,
        census.churn,
        census.stream,
        images.recall,
        images.sparsity,
        images.distance,
        generated.coverage,
        generated.bandit,
        generated.boundary,
        forgetting.forgetting,
        wide.false_alarms,
        wide.ages,
        wide.brief,
        wide.replay,
        wide.quotas,
        wide.robust,
    )
}

__all__ = ["TASKS", "Method", "Score", "Step", "Task", "excess", "run"]
