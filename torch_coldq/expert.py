"""Algorithm 2 of the paper: several step sizes at once, weighted by how well each does."""

import math
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._core.arrays import inner, to_device, to_host
from ._core.checks import check_count, check_number
from ._torch.weights import Weights
from .domains import Domain
from .optimizer._solving.round import Outcome, Round
from .optimizer._step.gather import StepInputs
from .optimizer._step.optimizer import RoundOptimizer
from .queue import DoublyBoundedQueue
from .solvers import AutogradSolver, CvxpyLayerSolver
from .solvers._problem import Solution

__all__ = ["COLDQExpertOptimizer"]

_NEEDS_CLOSURES = "COLDQExpertOptimizer needs closures: call step(closure, constraints)"


class COLDQExpertOptimizer(RoundOptimizer):
    """COLDQ-Expert with Corollary 3's settings, which need no knowledge of the drift.

    M = ⌊½ log₂(1 + T)⌋ + 1 experts each run Algorithm 1, with α_t[m] = √t / 2^(m−1),
    η = T^(−3/2) and γ = εT^(3/2). The parameters hold their weighted mean x_t. A weight is
    multiplied each round by exp(−⟨∇f_t(x_t), x_t[m] − x_t⟩ / √T).

    `step(closure, constraints)` calls both closures at x_t and again at each expert's point, so
    they must use the same data on each call. Each queue buffer has a row for each expert.

    Args:
        params: Parameters, or groups of them. A group's lr (0.5) scales all its step sizes.
        horizon: The number of rounds T.
        epsilon: ε.
        domain: The set X.
        solver: By default an `AutogradSolver`.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = COLDQExpertOptimizer([x], horizon=100, domain=Box(0, 5))
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = -x.sum()
        ...     loss.backward()
        ...     return loss
        >>> loss = optimizer.step(closure, lambda: x.sum() - 1)
        >>> x.detach(), optimizer.expert_weights.shape
        (tensor([0.5000, 0.5000]), torch.Size([4]))
    """

    _algorithm = "COLDQExpertOptimizer"
    _replays_loss = True

    def __init__(
        self,
        params: ParamsT,
        horizon: int,
        *,
        epsilon: float = 0.5,
        domain: Domain | None = None,
        solver: AutogradSolver | CvxpyLayerSolver | None = None,
    ) -> None:
        settings = {
            "horizon": check_count("horizon", horizon),
            "epsilon": check_number("epsilon", epsilon),
        }
        super().__init__(params, {"lr": 0.5}, settings, DoublyBoundedQueue(), domain, solver)

    @property
    def expert_weights(self) -> Tensor:
        """w_t[m], from the smallest step size to the largest."""
        return torch.from_numpy(np.exp(self._log_weights()))

    def observe(self, constraints: Any) -> NoReturn:
        """Not available: every expert needs the constraints at its own point."""
        raise TypeError(_NEEDS_CLOSURES)

    def constrain(self, loss: Tensor, constraints: Any) -> NoReturn:
        """Not available: every expert needs the constraints at its own point."""
        raise TypeError(_NEEDS_CLOSURES)

    def _check_step(self, inputs: StepInputs, weights: Weights) -> None:
        super()._check_step(inputs, weights)
        if inputs.sampled:
            name = next(iter(inputs.sampled))
            raise ValueError(f"constraint {name!r} is sampled, which needs COLDQOptimizer")

    def _log_weights(self) -> np.ndarray:
        """log w_t, which starts as in line 1."""
        if "log_weights" in self._history.extra:
            return np.array(self._history.extra["log_weights"])
        count = math.floor(math.log2(1 + self._settings["horizon"]) / 2) + 1
        m = np.arange(1, count + 1)
        return np.log((count + 1) / (m * (m + 1) * count))

    def _solve(self, round: Round) -> Outcome:
        if round.call_loss is None:
            raise TypeError(_NEEDS_CLOSURES)
        weights, state = round.weights, self._history.extra
        horizon = self._settings["horizon"]
        eta = horizon**-1.5
        gamma = self._settings["epsilon"] * horizon**1.5
        log_weights = self._log_weights()
        if state.get("layout") == weights.layout:
            points = state["points"].to(round.start)
        else:  # In the first round, or once other parameters are trained, all start from x_t.
            points = round.start.expand(len(log_weights), -1)

        # Line 6 updates the weights, here in logarithms so that none underflows for good.
        losses = to_host(inner(points - round.start, weights.gradient()[None])[:, 0])
        log_weights = log_weights - losses / horizon**0.5
        log_weights -= np.logaddexp.reduce(log_weights)

        # Lines 5 and 2 update each expert's queues and point.
        queues = self._history.queues(round.linear, len(points))
        saturated = np.ones(len(round.linear.values), dtype=bool)
        solutions = []
        with weights.gradients_replaced([None] * len(weights.params)):
            for m, point in enumerate(points):
                own = round.moved_to(point)
                queue = DoublyBoundedQueue._advance(queues[:, m], own.linear.violation, eta, gamma)
                solution = own.descend(own.step_sizes(2**m / round.t**0.5), queue)
                queues[:, m] = queue
                saturated &= own.saturated(solution, queue)
                solutions.append(solution)

        # Line 3 takes their mean. That lies in X, and projecting only removes its rounding.
        mixture = np.exp(log_weights)
        points = torch.stack([s.point for s in solutions if s.point is not None])
        mean = Solution(
            round.project(to_device(mixture, points) @ points, points.new_ones(())),
            mixture @ np.array([solution.multipliers for solution in solutions]),
            mixture @ np.array([solution.values for solution in solutions]),
            max(solution.shortfall for solution in solutions),
        )
        extra = {"points": points, "log_weights": log_weights.tolist(), "layout": weights.layout}
        return Outcome(mean, queues, saturated, extra)
