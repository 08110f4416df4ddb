"""Algorithm 1 of the paper."""

from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from ._base import RoundOptimizer
from ._checks import check_count, check_number
from ._observe.tracker import MARGIN, REUSE, Tracker
from ._round import Outcome, Round
from .domains import _Domain
from .queue import DoublyBoundedQueue
from .solvers._problem import Solver

__all__ = ["COLDQOptimizer"]


class COLDQOptimizer(RoundOptimizer):
    """Constrained online learning with a doubly-bounded queue. Round t, at x_t, takes

        Q_t     = max((1 − η) Q_{t−1} + [g_t(x_t)]₊, γ),  from Q_1 = γ
        x_{t+1} = argmin over X of ⟨∇f_t(x_t), x − x_t⟩ + α_t‖x − x_t‖² + Σ Q_t [g_t(x)]₊

    To train a network, use `COLDQOptimizer.wrap`.

    Args:
        params: Parameters, or groups of them, which may have their own lr, power and domain.
        lr, power: α_t = t^power / (2 lr). The defaults give √t.
        horizon: The number of rounds T, which gives η = 1/T and γ = εT. Without it, η_t = 1/t²
            and γ_t = εt².
        epsilon: ε.
        eta, gamma: A constant to use in place of either.
        domain: The set X, over all the groups that have none of their own.
        solver: By default an `AutogradSolver`.
        margin: For sampled constraints, how many standard errors of the tracked value to aim
            inside a limit.
        reuse: For sampled constraints, the most steps that one backward pass may serve for an
            entry near its limit. 1 differentiates every entry in every step.
        process_group: The ranks that train one model together. By default, all of them.
        max_constraints: More entries than this in one step are refused.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = COLDQOptimizer([x], horizon=100, domain=Box(0, 5))
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - torch.tensor([2.0, 1.5])).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(100):
        ...     loss = optimizer.step(closure, lambda: x.sum() - 1)
        >>> x.detach()
        tensor([0.7500, 0.2500])
    """

    _algorithm = "COLDQOptimizer"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.5,
        *,
        power: float = 0.5,
        horizon: int | None = None,
        epsilon: float = 0.5,
        eta: float | None = None,
        gamma: float | None = None,
        domain: _Domain | None = None,
        solver: Solver | None = None,
        margin: float = MARGIN,
        reuse: int = REUSE,
        process_group: Any = None,
        max_constraints: int = 1000,
    ) -> None:
        settings = {
            "horizon": None if horizon is None else check_count("horizon", horizon),
            "epsilon": check_number("epsilon", epsilon),
            "eta": None if eta is None else check_number("eta", eta, below=1),
            "gamma": None if gamma is None else check_number("gamma", gamma),
        }
        super().__init__(
            params,
            {"lr": lr, "power": power},
            settings,
            DoublyBoundedQueue(),
            domain,
            solver,
            tracker=Tracker(margin, reuse),
            process_group=process_group,
            max_constraints=max_constraints,
        )

    @staticmethod
    def wrap(optimizer: torch.optim.Optimizer, **options: Any) -> "COLDQOptimizer":
        """The same round, with `optimizer` taking the gradient step and setting the metric.

        The result shares the optimizer's `param_groups` and `state`, and adds no decay.

        Args:
            optimizer: SGD, Adam, AdamW, RMSprop or Adagrad. Any other gives a warning.
            options: The constructor's keyword arguments, other than lr and power.

        Example:
            >>> model = torch.nn.Linear(3, 1)
            >>> optimizer = COLDQOptimizer.wrap(torch.optim.AdamW(model.parameters()))
            >>> logits = model(torch.randn(32, 3))
            >>> optimizer.observe(Constraint(logits.sigmoid().mean(), upper=0.1, sampled=True))
            >>> logits.square().mean().backward()
            >>> optimizer.step()
        """
        from ._wrapped import WrappedOptimizer

        return WrappedOptimizer(optimizer, **options)

    def _play(self, round: Round) -> Outcome:
        queues = self._next_queues(round)
        groups = round.weights.groups
        metric = round.weights.spread(
            [float(g["lr"]) / round.t ** g["power"] for g, _, _ in groups]
        )
        solution = round.decide(self._solver, metric, queues, self._ledger.multipliers(round.model))
        return Outcome(solution, queues, round.unmet(solution, queues))

    def _next_queues(self, round: Round) -> np.ndarray:
        settings = self._settings
        span = settings["horizon"] or round.t**2
        eta, gamma = settings["eta"] or 1 / span, settings["gamma"] or settings["epsilon"] * span
        before = self._ledger.queues(round.model)
        return DoublyBoundedQueue._advance(before, round.model.violation, eta, gamma)
