"""One round as an algorithm sees it: x_t, and the exact constraints linearised there."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.arrays import divide, opponent, to_host, violation
from ..._torch.ranks import Ranks
from ..._torch.weights import Weights
from ...domains import Domain, _nearest
from ...solvers._jacobian import Jacobian
from ...solvers._problem import Problem, Solution, Solver
from .._result import SATURATED, Result
from .closure import Closure
from .linearisation import Linearisation


@dataclass
class Outcome:
    """What an algorithm decided in one round.

    Attributes:
        queues: Of shape (2, ..., entries), with the lower side first.
        saturations: For each entry, how surely the step could not bring it within its limits.
        extra: The algorithm's own state, which the next round finds in `History.extra`.
        start_pricing: The constraints that were left uncorrected, to be priced from now on.
        warnings: Messages by key. Each key is warned of once.
    """

    solution: Solution
    queues: np.ndarray
    saturations: np.ndarray | None = None
    extra: dict[str, Any] = field(default_factory=dict)
    start_pricing: Sequence[str] = ()
    warnings: dict[str, str] = field(default_factory=dict)

    def results(self, linear: Linearisation) -> dict[str, Result]:
        """The same, split by constraint."""
        if not linear.means:
            return {}
        values = np.where(linear.known, linear.values, np.nan).tolist()
        multipliers = self.solution.multipliers.tolist()
        zeros = [0.0] * len(values)
        saturations = zeros if self.saturations is None else self.saturations.tolist()

        def find_opponent(start: int, entry: int) -> tuple[str, int] | None:
            gram = linear.jacobian.gram(linear.jacobian.blocks[0].new_ones(()))
            return opponent(gram, self.solution.multipliers, linear.spans, start + entry)

        return {
            name: Result(
                values=values[span],
                errors=zeros[span],
                multipliers=multipliers[span],
                queues=self.queues[..., span],
                saturations=saturations[span],
                start_pricing=name in self.start_pricing,
                opponent=partial(find_opponent, span.start),
            )
            for name, span in linear.spans.items()
        }


@dataclass
class Round:
    """Round t, before the weights move.

    Attributes:
        start: x_t. It is empty if a base optimizer's step is all that there is to do.
        linear: The exact constraints, linearised at x_t.
        last_multipliers: The last round's, from which the solver starts.
        closure: Evaluates constraints at trial points, if the step was given a closure of them.
        call_loss: Calls the loss's closure again, if the algorithm needs that.
        exact_mask: Which of the step's entries are exact, if it also has sampled ones.
    """

    t: int
    weights: Weights
    ranks: Ranks
    start: Tensor
    domain: Domain | None
    linear: Linearisation
    solver: Solver
    last_multipliers: np.ndarray
    closure: Closure | None
    call_loss: Callable[[], object] | None
    exact_mask: np.ndarray | None
    base_has_stepped: bool = False

    @property
    def curved(self) -> list[str]:
        """The constraints whose true values can be evaluated at trial points."""
        return self.closure.curved if self.closure else []

    def step_sizes(self, factor: float) -> Tensor:
        """W = factor · lr, with each group's own lr."""
        return self.weights.spread([factor * float(b.group["lr"]) for b in self.weights.blocks])

    def steps_away(self, name: str) -> float:
        """How many steps that move every weight by lr it would take to meet a constraint."""
        span = self.linear.spans[name]
        excess = self.linear.violation.sum(0)[span]
        if not excess.any():
            return 0.0
        return divide(excess, self.linear.jacobian.reach(self.step_sizes(1))[span]).max()

    def project(self, point: Tensor, metric: Tensor) -> Tensor:
        return _nearest(self.domain, point, metric)

    def priced(self, prices: np.ndarray) -> AbstractContextManager[None]:
        """A block in which the gradients include these prices' term."""
        if not prices.any():
            return nullcontext()
        weights = self.weights
        term = self.linear.jacobian.descend_(weights.zeros(), self.start.new_ones(()), -prices)
        return weights.gradients_replaced(weights.gradients_plus(term))

    def solve(
        self, step: Tensor, metric: Tensor, queues: np.ndarray, guess: np.ndarray
    ) -> Solution:
        """Solve P_{t+1}, given the plain gradient step z − x_t, which this may write over.

        The solution's point is None if it is z.
        """
        linear = self.linear
        if not linear.limited.any():
            point = None if self.domain is None else self.project(self.start + step, metric)
            return Solution(point, np.zeros(len(guess)), linear.values)
        return self.solver._solve(
            Problem(
                origin=self.start,
                step=step,
                metric=metric,
                domain=self.domain,
                values=linear.values,
                jacobian=linear.jacobian,
                limits=linear.limits,
                queues=queues * linear.limited,
                guess=guess,
                evaluate=self._evaluate if self.curved else None,
                eps=self.closure.eps if self.closure else 0.0,
                solved=self.exact_mask,
            )
        )

    def descend(self, metric: Tensor, queues: np.ndarray) -> Solution:
        """Solve P_{t+1} with the gradient step z = x_t − W ∇f_t(x_t). The point is never None."""
        step = self.weights.gradient().mul_(-metric)
        solution = self.solve(step, metric, queues, self.last_multipliers)
        if solution.point is None:
            solution.point = self.start + step
        return solution

    def saturated(self, solution: Solution, queues: np.ndarray) -> np.ndarray:
        """The entries whose λ used the whole queue, in a step that left most of the violation."""
        at_bound = np.abs(solution.multipliers) > (0 if solution.conflict else SATURATED * queues)
        if not at_bound.any():
            return np.zeros(len(solution.multipliers), dtype=bool)
        left = violation(solution.values, self.linear.limits)
        return (at_bound & (left > 0)).any(0) & (left.sum() > self.linear.violation.sum() / 2)

    def moved_to(self, point: Tensor) -> "Round":
        """The same round seen from another point, by calling both closures again."""
        assert self.call_loss is not None
        self.weights.write(point)
        for param in self.weights.params:
            param.grad = None
        self.call_loss()
        with self.ranks.together():
            self.weights.check_gradients(to_host(self.weights.gradient_norms()))
        means = {}
        if self.closure is not None:
            means = self.closure.means(self.closure.read(self.linear.means), with_rows=True)
        return replace(self, start=point, linear=Linearisation(means, self.ranks))

    def _evaluate(self, point: Tensor) -> tuple[np.ndarray, Callable[[], Jacobian]]:
        """The true values at a trial point. Constraints that are not curved stay linear."""
        closure = self.closure
        assert closure is not None
        linear = self.linear
        values = linear.values.copy()
        self.weights.write(point)
        readings = closure.read({name: linear.means[name] for name in self.curved})
        if len(readings) < len(linear.means):
            values += linear.jacobian.times(point - self.start)
        for name, mean in closure.means(readings, with_rows=False).items():
            values[linear.spans[name]] = mean.spec.entries(mean.figure)

        def jacobian() -> Jacobian:
            means = linear.means | closure.means(readings, with_rows=True)
            return Linearisation(means, self.ranks).jacobian

        return values, jacobian
