"""The prices of sampled constraints: `plan` before a step, and `update` after it.

The loss gets the term Σ price · (weight / its usual weight) · value, so the user's own backward
pass supplies Jᵀλ, fresh and whole. What is estimated here only steers λ. It cannot move the point
where training settles, under any base optimizer. Neither call changes what it is given.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.checks import check_count, check_number
from ..._core.reading import Spec
from ..._core.records import copied
from ..._torch.pool import Mean
from ..._torch.threads import one_blas_thread
from ..._torch.weights import Weights
from .._result import Result
from . import schedule, update
from .easing import Pace
from .entry import MARGIN
from .metric import describe
from .plan import Plan
from .sampled import Sampled
from .schedule import Graph
from .shared import Shared
from .sketch import Sketch

REUSE = 4  # By default, a row's gradient is reused for this many steps.
_COSTLY_TURN = 2  # Turns are this many times rarer if they cost a large model's pass, or a batch.
# One step in so many has no prices, if no other shows the loss's own gradient.
_UNPRICED_EVERY = 32


@dataclass
class Pricer:
    """The optimizer's options for pricing, and the two calls that apply them."""

    margin: float = MARGIN
    reuse: int = REUSE
    pace: Pace = Pace()
    second_pass: bool = True
    queue: dict[str, Any] = field(default_factory=dict)  # The optimizer's settings for the queues.
    proportional: bool = True  # The base's step grows with the gradient.
    _sketch: Sketch | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.second_pass, bool):
            raise TypeError(f"second_pass must be True or False, got {self.second_pass!r}")
        self.margin = check_number("margin", self.margin, zero=True)
        self.reuse = check_count("reuse", self.reuse)
        if self.pace.ease is not None:
            self.pace = self.pace._replace(ease=check_count("ease", self.pace.ease, zero=True))

    def options(self) -> dict[str, Any]:
        """The options that a checkpoint keeps."""
        return {"margin": self.margin, "reuse": self.reuse, "ease": self.pace.ease}

    def with_options(self, saved: dict[str, Any]) -> "Pricer":
        """A copy with a checkpoint's options. An old one without `ease` leaves that as it is."""
        pace = self.pace._replace(ease=saved.get("ease", self.pace.ease))
        return replace(self, margin=saved["margin"], reuse=saved["reuse"], pace=pace)

    def plan(
        self,
        known: dict[str, Sampled],
        shared: Shared | None,
        given: dict[str, Spec],
        graphs: list[Graph],
        weights: Weights,
        earlier: Plan | None,
    ) -> Plan | None:
        """The prices for a step that is `given` these constraints, or None if none is tracked.

        Args:
            known: What the last step left of each constraint.
            graphs: Without a second pass, the constraints that have a graph of their own.
            earlier: The plan for this step's previous micro-batch.
        """
        tracked = _tracked(known, given)
        if not tracked:
            return None
        reshaped = {name for name in given if name in known and not known[name].fits(given[name])}
        plan = self._unsolved_plan(tracked, shared, reshaped, weights)
        rows, row_spans = plan.rows, plan.shared.row_spans
        wait = self.reuse if self._passes_are_cheap(plan) else _COSTLY_TURN * self.reuse * len(rows)
        with one_blas_thread():
            plan.solve(self.margin, self.queue, wait, self.pace)
        for name, constraint in tracked.items():
            if constraint.charge is not None:  # It is indexed, so its ledger has set its price.
                index = row_spans[name].start
                plan.charged[index] = constraint.charge * rows[index].usual_weight
                plan.near[index] = True
        if plan.shared.metric.loss_age >= _UNPRICED_EVERY - 1:
            plan.charged = [0.0] * len(rows)

        if self.second_pass:
            for name in given:
                numbered = enumerate(tracked[name].rows)
                plan.wanted[name] = [
                    n for n, r in numbered if self.reuse == 1 or schedule.is_due(r)
                ]
        else:
            plan.turns = schedule.choose(tracked, given, graphs, earlier.turns if earlier else None)
            plan.wanted = {name: plan.turns.wanted(name) for name in given}
            plan.charged = plan.turns.charged(tracked, plan.charged)
        unit_prices = np.array(plan.row_factors([plan.base.sign] * len(rows)))
        plan.prices = {name: unit_prices[row_spans[name]] for name in given}
        return plan

    def _unsolved_plan(
        self,
        tracked: dict[str, Sampled],
        shared: Shared | None,
        reshaped: set[str],
        weights: Weights,
    ) -> Plan:
        """A plan without prices, whose sketch and shared state fit the weights and constraints."""
        if self._sketch is None or not self._sketch.fits(weights):
            self._sketch = Sketch(weights)
        sketch, placed = self._sketch, True
        if shared is None or shared.identity != sketch.identity:
            shared, placed = Shared.start(sketch), False
            for constraint in tracked.values():
                constraint.forget_gradients()
        counts = {name: len(constraint.rows) for name, constraint in tracked.items()}
        if reshaped or counts != shared.counts:
            shared = shared.regrouped(counts, reshaped)
        return Plan(
            tracked=tracked,
            rows=[row for constraint in tracked.values() for row in constraint.rows],
            shared=shared,
            sketch=sketch,
            base=describe(weights, sketch, self.proportional),
            placed=placed,
        )

    def _passes_are_cheap(self, plan: Plan) -> bool:
        """Whether one turn can refresh all the rows."""
        return self.second_pass and (plan.sketch.whole or self.reuse == 1)

    def update(
        self,
        plan: Plan,
        means: dict[str, Mean],
        gradient: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        weights: Weights,
    ) -> tuple[dict[str, Sampled], Shared, dict[str, Result]]:
        """What is known after a step from `before` to `after`, and how things stood at its start.

        Args:
            means: The step's sampled constraints, pooled over micro-batches and ranks.
            gradient: The gradient that the step followed, on the sketch.
        """
        plan = update.writable(plan, describe(weights, plan.sketch, self.proportional))
        tracked, shared, step = plan.tracked, plan.shared, after - before
        cheap = self._passes_are_cheap(plan)
        # A turn costs no batch if every constraint has a graph of its own.
        free = plan.sketch.whole and not set(tracked).difference(*plan.turns.own)
        interval = self.reuse if cheap or free else _COSTLY_TURN * self.reuse

        plan.turns.mark_taken(tracked)
        fresh = update.use_gradient(
            plan, means, gradient if plan.base.sign > 0 else -gradient, step
        )
        if fresh or shared.countdown % interval == 0:
            update.refresh_gradients(plan, fresh, self.reuse)
        update.observe_figures(plan, means)
        results = update.results(plan, means)
        if not plan.idle:
            update.follow_step(plan, step, self.reuse)
        shared.metric.position = before if plan.idle else after

        schedule.count_wait(plan.rows, plan.near)
        shared.countdown -= 1
        if shared.countdown < 1:
            passes = schedule.give_turn(tracked, cheap)
            shared.countdown = interval * (1 if cheap else max(passes, 1))
        return tracked, shared, results


def guarded(plan: Plan, means: dict[str, Mean], gradient: np.ndarray) -> Plan:
    """A copy of the plan, in which the guard for a base like SGD has seen the step's gradient."""
    plan = copied(plan)
    plan.shared = shared = copied(plan.shared)
    applied = sum(map(abs, plan.row_factors(plan.row_weights(means))))
    if plan.idle or not applied:
        shared.guard = replace(shared.guard, factor=1.0)
        return plan
    # A rare group's term is long by design in the few steps that have it, which is not a spike.
    overweight = max(applied / sum(map(abs, plan.charged)), 1)
    square = float(plan.sketch.counts @ gradient**2 / overweight**2)
    loss_square = float(plan.sketch.counts @ shared.metric.loss_square)
    momentum = shared.metric.momentum
    lengths = math.sqrt(gradient.dot(gradient) * momentum.dot(momentum))
    shared.guard = shared.guard.after(square, loss_square, gradient.dot(momentum) / (lengths or 1))
    return plan


def _tracked(known: dict[str, Sampled], given: dict[str, Spec]) -> dict[str, Sampled]:
    """Copies of the constraints that are given now or were given recently, in order of name."""
    tracked = {}
    for name in sorted(known.keys() | given.keys()):
        constraint = known.get(name) or Sampled()
        if name in given:
            tracked[name] = constraint.given(given[name])
        elif constraint.spec and not constraint.forgotten:
            tracked[name] = copied(constraint)
    return tracked
