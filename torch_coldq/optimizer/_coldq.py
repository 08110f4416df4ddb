"""Algorithm 1 of the paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from .._core.checks import check_count, check_number
from ..domains import Domain
from ..queue import DoublyBoundedQueue
from ..solvers import AutogradSolver, CvxpyLayerSolver
from ._pricing.easing import LONGEST, Pace
from ._pricing.entry import MARGIN
from ._pricing.metric import is_proportional
from ._pricing.pricer import REUSE, Pricer
from ._solving.round import Outcome, Round
from ._step.optimizer import RoundOptimizer
from ._step.wrapper import Wrapper, as_base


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
        eta, gamma: A constant to use in place of either. Sampled constraints' queues follow
            these and `horizon` where they are given, and otherwise scale themselves.
        domain: The set X, over all the groups that have none of their own.
        solver: By default an `AutogradSolver`.
        margin: For sampled constraints, how many standard errors of the tracked value to aim
            inside a limit.
        reuse: For sampled constraints, the steps between the extra backward passes that refresh
            their gradients. A model of over 16,384 weights waits twice as long. 1 differentiates
            every entry in every step.
        ease: The steps that a far limit may take to reach, so that the model can adapt. 0 goes at
            once, for online work where each step's violation counts. By default it is up to 140
            under `wrap`, and 0 without `wrap` or with `horizon` or `gamma`.
        second_pass: False if the loss's graph survives only one backward pass. The optimizer then
            runs none of its own through it, and needs `constrain`.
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
        domain: Domain | None = None,
        solver: AutogradSolver | CvxpyLayerSolver | None = None,
        margin: float = MARGIN,
        reuse: int = REUSE,
        ease: int | None = None,
        second_pass: bool = True,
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
            pricer=Pricer(margin, reuse, Pace(ease), second_pass, queue=settings),
            process_group=process_group,
            max_constraints=max_constraints,
        )

    @staticmethod
    def wrap(
        optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer], **options: Any
    ) -> "COLDQOptimizer":
        """The same round, with `optimizer` taking the gradient step.

        The result shares the optimizer's `param_groups` and `state`, has its other methods too,
        and adds no decay.

        Args:
            optimizer: Any but LBFGS, or a list of optimizers over separate weights. Exact
                constraints need SGD, Adam, AdamW, RMSprop or Adagrad, and warn under others.
            options: The constructor's keyword arguments, other than lr and power.

        Example:
            >>> model = torch.nn.Linear(3, 1)
            >>> optimizer = COLDQOptimizer.wrap(torch.optim.AdamW(model.parameters()))
            >>> logits = model(torch.randn(32, 3))
            >>> limit = Constraint(logits.sigmoid().mean(), upper=0.1, sampled=True)
            >>> optimizer.constrain(logits.square().mean(), limit).backward()
            >>> optimizer.step()
        """
        return _Wrapped(optimizer, **options)

    def _solve(self, round: Round) -> Outcome:
        # Line 4 updates the queues with the constraints that line 3 observed at x_t.
        queues = self._next_queues(round)
        # Line 2 then solves P_{t+1}, in which each group's step size is 1 / (2 α_t).
        groups = [block.group for block in round.weights.blocks]
        step_sizes = [float(group["lr"]) / round.t ** group["power"] for group in groups]
        solution = round.descend(round.weights.spread(step_sizes), queues)
        return Outcome(solution, queues, round.saturated(solution, queues))

    def _next_queues(self, round: Round) -> np.ndarray:
        """Equation (8), with η = 1/T and γ = εT by default. Without a horizon, t² stands for T."""
        settings = self._settings
        horizon = settings["horizon"] or round.t**2
        eta = settings["eta"] or 1 / horizon
        gamma = settings["gamma"] or settings["epsilon"] * horizon
        queues = self._history.queues(round.linear)
        return DoublyBoundedQueue._advance(queues, round.linear.violation, eta, gamma)


class _Wrapped(Wrapper, COLDQOptimizer):
    """Algorithm 1 with a torch optimizer taking the gradient step, and setting the metric."""

    def __init__(self, base: Any, **options: Any) -> None:
        self._base, self._base_name = as_base(base)
        if options.keys() & {"lr", "power"}:
            raise TypeError("wrap takes no lr or power: set them on the optimizer or its scheduler")
        super().__init__([], **options)
        self._algorithm = f"COLDQOptimizer.wrap({self._base_name})"
        self._pricer.proportional = any(map(is_proportional, self._bases()))
        if not (self._settings["horizon"] or self._settings["gamma"]):
            self._pricer.pace = self._pricer.pace._replace(longest=LONGEST)
        if "coldq" in self.param_groups[0]:  # One of our checkpoints was loaded into the base.
            self.load_state_dict(self._base.state_dict())

    def _solve(self, round: Round) -> Outcome:
        if self._needs_point(round.linear, round.domain):
            return self._corrected_step(round, self._next_queues(round))
        return self._base_step_only(round)
