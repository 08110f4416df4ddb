"""One round as an algorithm sees it: x_t, and the exact constraints linearised there."""

import math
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
from ...report import _Result
from ...solvers._jacobian import Jacobian
from ...solvers._problem import Problem, Solution, Solver
from .closure import Closure
from .linearisation import Linearisation


@dataclass
class Outcome:
    """What an algorithm decided. Nothing is stored until all of it is known."""

    solution: Solution
    queues: np.ndarray  # (2, ..., N)
    stuck: np.ndarray | None = None  # the entries that the step could not bring within limits
    extra: dict[str, Any] = field(default_factory=dict)  # state of the algorithm's own
    far: Sequence[str] = ()  # the constraints that were left uncorrected, to be priced from now on
    warning: str = ""

    def results(self, linear: Linearisation) -> dict[str, _Result]:
        if not linear.means:
            return {}
        pairs = zip(linear.values.tolist(), linear.known.tolist(), strict=True)
        values = [value if known else math.nan for value, known in pairs]
        errors, multipliers = [0.0] * len(values), self.solution.multipliers.tolist()
        spent = [False] * len(values) if self.stuck is None else self.stuck.tolist()

        def against(start: int, entry: int) -> tuple[str, int] | None:
            gram = linear.jacobian.gram(linear.jacobian.blocks[0].new_ones(()))
            return opponent(gram, self.solution.multipliers, linear.spans, start + entry)

        return {
            name: _Result(
                values=values[s],
                errors=errors[s],
                multipliers=multipliers[s],
                queues=self.queues[..., s],
                spent=spent[s],
                start_pricing=name in self.far,
                opponent=partial(against, s.start),
            )
            for name, s in linear.spans.items()
        }


@dataclass
class Round:
    t: int
    weights: Weights
    ranks: Ranks
    start: Tensor  # x_t. It is empty if a base's own step is all that there is to do
    domain: Domain | None
    linear: Linearisation
    closure: Closure | None  # for the constraints that can be evaluated at trial points
    call_loss: Callable[[], object] | None  # calls the loss's closure again
    solved: np.ndarray | None  # marks the exact entries among all the step's, if it has others
    stepped: bool = False  # a base optimizer has taken its step

    @property
    def curved(self) -> list[str]:
        return self.closure.curved if self.closure else []

    def rates(self, factor: float) -> Tensor:
        """W = factor · lr, group by group."""
        return self.weights.spread([factor * float(b.group["lr"]) for b in self.weights.blocks])

    def steps_away(self, name: str) -> float:
        """How many steps that move every weight by lr it would take to meet a constraint."""
        span = self.linear.spans[name]
        excess = self.linear.violation.sum(0)[span]
        if not excess.any():
            return 0.0
        return divide(excess, self.linear.jacobian.reach(self.rates(1))[span]).max()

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
        self, solver: Solver, step: Tensor, metric: Tensor, queues: np.ndarray, guess: np.ndarray
    ) -> Solution:
        """P_{t+1}, given the plain gradient step z − x_t, which this may write over."""
        linear = self.linear
        if not linear.limited.any():
            point = None if self.domain is None else self.project(self.start + step, metric)
            return Solution(point, np.zeros(len(guess)), linear.values)
        return solver._solve(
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
                solved=self.solved,
            )
        )

    def descend(
        self, solver: Solver, metric: Tensor, queues: np.ndarray, guess: np.ndarray
    ) -> Solution:
        """P_{t+1} after the gradient step z = x_t − W ∇f_t(x_t), always with its point."""
        step = self.weights.gradient().mul_(-metric)
        solution = self.solve(solver, step, metric, queues, guess)
        if solution.point is None:
            solution.point = self.start + step
        return solution

    def stuck(self, solution: Solution, queues: np.ndarray) -> np.ndarray:
        """The entries whose λ used the whole queue, in a step that left most of the violation."""
        spent = np.abs(solution.multipliers) > (0 if solution.conflict else 0.999 * queues)
        if not spent.any():
            return spent[0]
        left = violation(solution.values, self.linear.limits)
        return (spent & (left > 0)).any(0) & (left.sum() > self.linear.violation.sum() / 2)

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
            means = self.closure.means(self.closure.read(self.linear.means), rows=True)
        return replace(self, start=point, linear=Linearisation(means, self.ranks))

    def _evaluate(self, point: Tensor) -> tuple[np.ndarray, Callable[[], Jacobian]]:
        """The true values at a trial point. Constraints that are not curved stay linear."""
        closure = self.closure
        assert closure is not None
        linear, values = self.linear, self.linear.values.copy()
        self.weights.write(point)
        readings = closure.read({name: linear.means[name] for name in self.curved})
        if len(readings) < len(linear.means):
            values += linear.jacobian.times(point - self.start)
        for name, mean in closure.means(readings, rows=False).items():
            values[linear.spans[name]] = mean.spec.entries(mean.figure)

        def jacobian() -> Jacobian:
            means = linear.means | closure.means(readings, rows=True)
            return Linearisation(means, self.ranks).jacobian

        return values, jacobian
