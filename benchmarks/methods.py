"""The contenders, each as a way to turn a base optimizer into a constrained training step."""

import functools
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_coldq import COLDQOptimizer, Constraint

from .tasks import Method, Step, excess


def unconstrained(base: Optimizer) -> Step:
    return _descending(base, lambda loss, _: loss)


def coldq(base: Optimizer, **options: Any) -> Step:
    optimizer = COLDQOptimizer.wrap(base, **options)

    def step(loss: Tensor, constraint: Constraint) -> None:
        optimizer.zero_grad()
        optimizer.observe(constraint)
        loss.backward()
        optimizer.step()

    return step


def penalty(base: Optimizer, weight: float, power: int) -> Step:
    return _descending(base, lambda loss, c: loss + weight * excess(c).relu().pow(power).sum())


def alm(base: Optimizer, lr: float, penalty: float) -> Step:
    from humancompatible.train.dual_optim import ALM

    dual = functools.cache(lambda count: ALM(m=count, lr=lr, penalty=penalty, is_ineq=True))

    def lagrangian(loss: Tensor, constraint: Constraint) -> Tensor:
        g = excess(constraint)
        return dual(len(g)).forward_update(loss, g)

    return _descending(base, lagrangian)


def lagrangian(base: Optimizer, lr: float, penalty: float = 0, kp: float = 0) -> Step:
    """Cooper's Lagrangian; augmented, given a penalty; with νPI on the duals, given kp."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, loss: Tensor, g: Tensor) -> Any:
            state = cooper.ConstraintState(violation=g)
            return cooper.CMPState(loss=loss, observed_constraints={self.limit: state})

    @functools.cache
    def optimizer(count: int) -> Any:
        problem, augmented = Problem(), {}
        if penalty:
            coefficient = torch.tensor(float(penalty))
            augmented = {
                "formulation_type": cooper.formulations.AugmentedLagrangian,
                "penalty_coefficient": cooper.penalty_coefficients.DensePenaltyCoefficient(
                    coefficient
                ),
            }
        problem.limit = cooper.Constraint(
            cooper.ConstraintType.INEQUALITY,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=count),
            **augmented,
        )
        ascent = functools.partial(cooper.optim.nuPI, Kp=kp, ema_nu=0.9) if kp else torch.optim.SGD
        dual = ascent(problem.dual_parameters(), lr=lr, maximize=True)
        return cooper.optim.SimultaneousOptimizer(problem, base, dual)

    def step(loss: Tensor, constraint: Constraint) -> None:
        g = excess(constraint)
        optimizer(len(g)).roll(compute_cmp_state_kwargs={"loss": loss, "g": g})

    return step


def _descending(base: Optimizer, objective: Callable[[Tensor, Constraint], Tensor]) -> Step:
    def step(loss: Tensor, constraint: Constraint) -> None:
        base.zero_grad()
        objective(loss, constraint).backward()
        base.step()

    return step


def _grid(method: Callable[..., Step], **axes: list[float]) -> dict[str, Method]:
    settings = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    return {
        ", ".join(f"{name} {value:g}" for name, value in s.items()): functools.partial(method, **s)
        for s in settings
    }


RATES = [0.03, 0.3, 3]
PEERS = {
    "Cooper": _grid(lagrangian, lr=RATES, penalty=[0, 10, 100]),
    "Cooper νPI": _grid(lagrangian, lr=RATES, kp=[10, 100]),
    "ALM": _grid(alm, lr=RATES, penalty=[0, 10, 100]),
    "fixed penalty": _grid(penalty, weight=[0.3, 1, 3, 10], power=[1])
    | _grid(penalty, weight=[10, 100], power=[2]),
}
