"""The algorithms that the paper compares with, behind the same `step` as `COLDQOptimizer`.

In the rules below d = ∇f_t(x_t), s_n is a subgradient of [g_t^n]₊ at x_t, and queues start at 0.
A group's lr is the constant in its step size, so schedulers act on it. The defaults are those of
the paper's Table 3, or Table 5 for `Yi2021`.
"""

import math

import numpy as np
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._core.arrays import SIGNS
from ._core.checks import check_count, check_number
from .domains import Domain
from .optimizer._solving.round import Outcome, Round
from .optimizer._step.optimizer import RoundOptimizer
from .queue import VirtualQueue
from .solvers import AutogradSolver, CvxpyLayerSolver
from .solvers._problem import Solution

__all__ = ["RECOO", "SinhaVaze", "Yi2021", "Yi2023"]


class RECOO(RoundOptimizer):
    """Guo et al. (2022).

        Q       ← max(Q + γ_t [g_t(x_t)]₊, η_t)
        x_{t+1} = argmin ⟨d, x⟩ + α_t‖x − x_t‖² + γ_t Σ Q_n [g_t^n(x)]₊

    with α_t = √t / (2 lr), γ_t = gamma · t^(1/2 + epsilon) and η_t = eta · √t.
    """

    _algorithm = "RECOO"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        gamma: float = 1.0,
        eta: float = 1.0,
        epsilon: float = 0.01,
        domain: Domain | None = None,
        solver: AutogradSolver | CvxpyLayerSolver | None = None,
    ) -> None:
        settings = _positive(gamma=gamma, eta=eta)
        settings["epsilon"] = check_number("epsilon", epsilon, zero=True)
        super().__init__(params, {"lr": lr}, settings, VirtualQueue(), domain, solver)

    def _solve(self, round: Round) -> Outcome:
        t, linear, settings = round.t, round.linear, self._settings
        gamma = settings["gamma"] * t ** (0.5 + settings["epsilon"])
        eta = settings["eta"] * t**0.5
        queues = np.maximum(self._history.queues(linear) + gamma * linear.violation, eta)
        return Outcome(round.descend(round.step_sizes(t**-0.5), gamma * queues), queues)


class Yi2021(RoundOptimizer):
    """Yi et al. (2021), for fixed constraints.

        q ← q + γ [g(x_t)]₊,   q̂ = q + γ [g(x_t)]₊
        x_{t+1} = argmin α⟨d, x⟩ + αγ Σ q̂_n [g^n(x)]₊ + ‖x − x_t‖²

    with α = lr / √T and γ = gamma, by default T^(1/4).
    """

    _algorithm = "Yi2021"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 2.0,
        *,
        horizon: int,
        gamma: float | None = None,
        domain: Domain | None = None,
        solver: AutogradSolver | CvxpyLayerSolver | None = None,
    ) -> None:
        horizon = check_count("horizon", horizon)
        settings = _positive(horizon=horizon, gamma=horizon**0.25 if gamma is None else gamma)
        super().__init__(params, {"lr": lr}, settings, VirtualQueue(), domain, solver)

    def _solve(self, round: Round) -> Outcome:
        linear, gamma = round.linear, self._settings["gamma"]
        queues = self._history.queues(linear) + gamma * linear.violation
        prices = gamma * (queues + gamma * linear.violation)
        metric = round.step_sizes(0.5 / self._settings["horizon"] ** 0.5)
        return Outcome(round.descend(metric, prices), queues)


class Yi2023(RoundOptimizer):
    """Yi et al. (2023), with one agent.

        x_{t+1} = project(x_t − α_t (d + Σ q_n s_n))
        q       ← [(1 − β_t γ_t) q + γ_t ([g_t(x_t)]₊ + ⟨s, x_{t+1} − x_t⟩)]₊

    with α_t = lr / √t, β_t = beta / √t and γ_t = gamma / √t.
    """

    _algorithm = "Yi2023"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 3.0,
        *,
        beta: float = 5.0,
        gamma: float = 0.1,
        domain: Domain | None = None,
    ) -> None:
        settings = _positive(beta=beta, gamma=gamma)
        super().__init__(params, {"lr": lr}, settings, VirtualQueue(), domain, None)

    def _solve(self, round: Round) -> Outcome:
        linear, decay = round.linear, round.t**-0.5
        beta, gamma = self._settings["beta"] * decay, self._settings["gamma"] * decay
        queues = self._history.queues(linear)
        metric = round.step_sizes(decay)
        direction, multipliers = _subgradient(round, 1.0, queues)
        point = round.project(round.start - metric * direction, metric)
        excess = linear.violation
        if excess.any():
            excess = excess + (excess > 0) * SIGNS * linear.jacobian.times(point - round.start)
        queues = np.maximum((1 - beta * gamma) * queues + gamma * excess, 0)
        return Outcome(Solution(point, multipliers, linear.values), queues)


class SinhaVaze(RoundOptimizer):
    """Sinha and Vaze (2024).

        Q       ← Q + a [g_t(x_t)]₊
        u_t     = a (V d + Σ λ exp(λ Q_n) s_n)
        x_{t+1} = project(x_t − lr · η_t u_t)

    with a = 1/(2GD), λ = 1/(2√T) and η_t = √2 D / (2 √(Σ ‖u‖²)). D is the `diameter` of X, G is
    `lipschitz`, a bound on the gradients of the loss and the constraints, and V is `tradeoff`.
    """

    _algorithm = "SinhaVaze"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        horizon: int,
        diameter: float,
        lipschitz: float,
        tradeoff: float = 1.0,
        domain: Domain | None = None,
    ) -> None:
        numbers = {"diameter": diameter, "lipschitz": lipschitz, "tradeoff": tradeoff}
        settings = _positive(horizon=check_count("horizon", horizon), **numbers)
        super().__init__(params, {"lr": lr}, settings, VirtualQueue(), domain, None)

    def _solve(self, round: Round) -> Outcome:
        linear, settings = round.linear, self._settings
        diameter, tradeoff = settings["diameter"], settings["tradeoff"]
        a = 1 / (2 * settings["lipschitz"] * diameter)
        lam = 0.5 / settings["horizon"] ** 0.5
        queues = self._history.queues(linear) + a * linear.violation
        if lam * queues.max(initial=0) > 40:
            raise ValueError("exp(λQ) is about to overflow: lipschitz or diameter is far too small")
        direction, multipliers = _subgradient(round, tradeoff, lam * np.exp(lam * queues))
        square = a**2 * float(round.ranks.over_shards(direction.square().sum()))
        squares = self._history.extra.get("squares", 0.0) + square
        metric = round.step_sizes(a * diameter / math.sqrt(2 * squares) if squares else 0.0)
        point = round.project(round.start - metric * direction, metric)
        solution = Solution(point, multipliers / tradeoff, linear.values)
        return Outcome(solution, queues, extra={"squares": squares})


def _subgradient(round: Round, scale: float, prices: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """scale · d + Σ price_n s_n, and the multiplier that this puts on each entry."""
    multipliers = (SIGNS * prices * (round.linear.violation > 0)).sum(0)
    direction = round.weights.gradient().mul_(scale)
    if multipliers.any():
        round.linear.jacobian.descend_(direction, direction.new_ones(()), -multipliers)
    return direction, multipliers


def _positive(**numbers: float) -> dict[str, float]:
    return {name: check_number(name, value) for name, value in numbers.items()}
