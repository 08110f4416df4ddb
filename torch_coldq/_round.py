"""One round as an algorithm sees it: x_t, and the constraints linearised there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._observe.backward import differentiate
from ._observe.linearisation import Linearisation, Part, exact_part
from ._observe.pool import Sample, pool_ranks
from ._observe.ranks import Ranks
from ._observe.reading import Reading, read
from ._observe.tracker import Tracker
from ._observe.weights import Weights
from .constraint import _Constraints
from .domains import _Domain, _nearest
from .solvers._jacobian import Jacobian
from .solvers._problem import Problem, Solution, Solver, violation


@dataclass
class Outcome:
    """What an algorithm decided. Nothing is stored until all of it is known."""

    solution: Solution
    queues: np.ndarray  # (2, ..., N)
    unmet: np.ndarray | None = None  # the entries that the step could not bring within limits
    extra: dict[str, Any] = field(default_factory=dict)  # state of the algorithm's own


@dataclass
class Round:
    t: int
    weights: Weights
    ranks: Ranks
    start: Tensor  # x_t
    domain: _Domain | None
    samples: dict[str, Sample]
    tracker: Tracker
    curved: list[str]  # the constraints that can be evaluated at trial points
    eps: float  # how precisely
    call_loss: Callable[[], object] | None  # these two call the user's closures again
    call_constraints: Callable[[], _Constraints] | None

    @cached_property
    def model(self) -> Linearisation:
        """The constraints at x_t. The first use moves the tracker on."""
        sampled = {name: sample for name, sample in self.samples.items() if sample.spec.sampled}
        tracked = self.tracker.advance(sampled, self.start, self.weights, self.ranks)
        parts = {name: tracked.get(name) or exact_part(s) for name, s in self.samples.items()}
        return Linearisation(parts, self.ranks)

    def rates(self, factor: float) -> Tensor:
        """W = factor · lr, group by group."""
        return self.weights.spread([factor * float(g["lr"]) for g, _, _ in self.weights.groups])

    def project(self, point: Tensor, metric: Tensor) -> Tensor:
        return _nearest(self.domain, point, metric)

    def solve(
        self, solver: Solver, step: Tensor, metric: Tensor, queues: np.ndarray, guess: np.ndarray
    ) -> Solution:
        """P_{t+1}, given the plain gradient step z − x_t, which this may write over."""
        model = self.model
        if not model.limited.any():
            point = None if self.domain is None else self.project(self.start + step, metric)
            return Solution(point, np.zeros(len(guess)), model.values)
        evaluate = self._evaluate if self.curved else None
        return solver._solve(
            Problem(
                self.start,
                step,
                metric,
                self.domain,
                model.values,
                model.jacobian,
                model.targets,
                queues * model.limited,
                guess,
                evaluate,
                self.eps,
            )
        )

    def decide(
        self, solver: Solver, metric: Tensor, queues: np.ndarray, guess: np.ndarray
    ) -> Solution:
        """P_{t+1} after the gradient step z = x_t − W ∇f_t(x_t), always with its point."""
        step = self.weights.gradient().mul_(-metric)
        solution = self.solve(solver, step, metric, queues, guess)
        if solution.point is None:
            solution.point = self.start + step
        return solution

    def unmet(self, solution: Solution, queues: np.ndarray) -> np.ndarray:
        """The entries left beyond a limit although their multiplier used the whole queue."""
        if not solution.multipliers.any():
            return np.zeros(len(solution.values), dtype=bool)
        beyond = violation(solution.values, self.model.limits) > 0
        spent = np.abs(solution.multipliers) > (0 if solution.conflict else 0.999 * queues)
        return (beyond & spent).any(0)

    def moved_to(self, point: Tensor) -> "Round":
        """The same round seen from another point, by calling both closures again."""
        assert self.call_loss is not None
        self.weights.write(point)
        for param in self.weights.params:
            param.grad = None
        self.call_loss()
        with self.ranks.together():
            self.weights.check_gradients()
        readings = self._read(list(self.samples)) if self.samples else {}
        return replace(self, start=point, samples=self._pool(readings, rows=True))

    def _evaluate(self, point: Tensor) -> tuple[np.ndarray, Callable[[], Jacobian]]:
        """The true values at a trial point. Constraints that are not curved stay linear."""
        model = self.model
        self.weights.write(point)
        readings = self._read(self.curved)
        values = model.values.copy()
        if len(readings) < len(model.parts):
            values += model.jacobian.times(point - self.start)
        for name, sample in self._pool(readings, rows=False).items():
            values[model.spans[name]] = sample.spec.entries(sample.figure)

        def jacobian() -> Jacobian:
            samples = self._pool(readings, rows=True)
            parts: dict[str, Part] = {name: exact_part(sample) for name, sample in samples.items()}
            return Linearisation(model.parts | parts, self.ranks).jacobian

        return values, jacobian

    def _read(self, names: list[str]) -> dict[str, Reading]:
        assert self.call_constraints is not None
        with self.ranks.together():
            given = self.call_constraints()
            try:
                readings = read(given)
            except ValueError as error:
                raise ValueError(
                    f"at a trial point, {error}. If it is only defined on part of the space, give "
                    "the optimizer that part as its domain"
                ) from None
            for name in names:
                if (
                    name not in readings
                    or readings[name].spec.shape != self.samples[name].spec.shape
                ):
                    raise ValueError(
                        f"constraint {name!r} changed shape or vanished at a trial point"
                    )
        return {name: readings[name] for name in names}

    def _pool(self, readings: dict[str, Reading], rows: bool) -> dict[str, Sample]:
        samples = {}
        with self.ranks.together():
            for name, reading in readings.items():
                spec, wanted = self.samples[name].spec, list(range(reading.spec.rows * rows))
                found = differentiate(name, reading, wanted, self.weights, self.ranks)
                samples[name] = Sample(spec, reading.figure, reading.weight, wanted, found)
        return pool_ranks(samples, self.weights, self.ranks)


def precision(
    weights: Weights, readings: dict[str, Reading], autocast: torch.dtype | None
) -> float:
    """The coarsest rounding between the weights and these values."""
    dtypes = weights.dtypes | {reading.value.dtype for reading in readings.values()}
    if autocast is not None and weights.dtype != torch.float64:
        dtypes.add(autocast)
    return max(torch.finfo(dtype).eps for dtype in dtypes)
