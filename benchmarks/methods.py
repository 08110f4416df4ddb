"""The contenders, each as a way to turn a base optimizer into a constrained training step."""

import functools
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_coldq import COLDQOptimizer, Constraint

from .tasks import Method, Step, Task, excess


def unconstrained(base: Optimizer) -> Step:
    def step(loss: Tensor, _: Constraint) -> None:
        base.zero_grad()
        loss.backward()
        base.step()

    return step


def coldq(base: Optimizer, observe: bool = False, **options: Any) -> Step:
    optimizer = COLDQOptimizer.wrap(base, **options)

    def step(loss: Tensor, constraint: Constraint) -> None:
        optimizer.zero_grad()
        if observe:
            optimizer.observe(constraint)
        (loss if observe else optimizer.constrain(loss, constraint)).backward()
        optimizer.step()

    return step


def lagrangian(
    base: Optimizer, lr: float, penalty: float = 0, kp: float = 0, slack: float = 0
) -> Step:
    """Cooper's Lagrangian; augmented, given a penalty; with νPI on the duals, given kp.

    It aims `slack` inside the limits. An indexed constraint must have limits on one side only.
    """
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, loss: Tensor, g: Tensor, index: Any) -> Any:
            state = cooper.ConstraintState(violation=g, constraint_features=index)
            return cooper.CMPState(loss=loss, observed_constraints={self.limit: state})

    @functools.cache
    def optimizer(count: int, indexed: bool) -> Any:
        problem, augmented = Problem(), {}
        if penalty:
            coefficient = torch.tensor(float(penalty))
            augmented = {
                "formulation_type": cooper.formulations.AugmentedLagrangian,
                "penalty_coefficient": cooper.penalty_coefficients.DensePenaltyCoefficient(
                    coefficient
                ),
            }
        kind = (
            cooper.multipliers.IndexedMultiplier if indexed else cooper.multipliers.DenseMultiplier
        )
        problem.limit = cooper.Constraint(
            cooper.ConstraintType.INEQUALITY,
            multiplier=kind(num_constraints=count),
            **augmented,
        )
        ascent = functools.partial(cooper.optim.nuPI, Kp=kp, ema_nu=0.9) if kp else torch.optim.SGD
        dual = ascent(problem.dual_parameters(), lr=lr, maximize=True)
        return cooper.optim.SimultaneousOptimizer(problem, base, dual)

    def step(loss: Tensor, constraint: Constraint) -> None:
        g, index = excess(constraint, slack), getattr(constraint, "index", None)
        made = optimizer(getattr(constraint, "count", len(g)), index is not None)
        made.roll(compute_cmp_state_kwargs={"loss": loss, "g": g, "index": index})

    return step


def barrier(base: Optimizer, slack: float = 0, **options: Any) -> Step:
    """humancompatible-train's penalty-barrier method, for an indexed constraint.

    It takes every limit in each step. Those outside the batch get 0, which keeps their duals.
    """
    from humancompatible.train.dual_optim import PBM

    duals = functools.cache(lambda count, epoch: PBM(count, epoch_length=epoch, **options))

    def step(loss: Tensor, constraint: Any) -> None:
        count, g = constraint.count, excess(constraint, slack)
        everyone = torch.zeros(count).index_put((constraint.index,), g)
        base.zero_grad()
        duals(count, -(-count // len(g))).forward_update(loss, everyone).backward()
        base.step()

    return step


def peers(task: Task, half: int | None = None) -> dict[str, Method]:
    """Cooper's settings for this task, by name.

    Each `half`, 0 or 1, has every rate with every method, and gives them the two aims by turns.
    """
    rate, grid = task.dual_rate, dict[str, Method]()
    terms: list[dict[str, float]] = [{}, {"penalty": 30}, {"penalty": 300}, {"kp": 100}]
    aims = list(dict.fromkeys([task.slack, 0]))
    for (i, factor), (j, term) in product(enumerate((0.1, 1, 10, 100)), enumerate(terms)):
        for slack in aims if half is None else [aims[(i + j + half) % len(aims)]]:
            setting: dict[str, Any] = {
                "lr": factor * rate,
                **{k: v * rate for k, v in term.items()},
                "slack": slack,
            }
            name = ", ".join(f"{key} {value:.3g}" for key, value in setting.items())
            grid[name] = functools.partial(lagrangian, **setting)
    return grid
