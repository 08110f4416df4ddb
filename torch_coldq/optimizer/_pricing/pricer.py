"""The prices of sampled constraints: `plan` before a step, and `update` after it.

The loss gets the term Σ price · (weight / its usual weight) · value, so the user's own backward
pass supplies Jᵀλ, fresh and whole. What is estimated here only steers λ. It cannot move the point
where training settles, under any base optimizer. Neither call changes what it is given.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import opponent, spans
from ..._core.checks import check_count, check_number
from ..._core.indexed import KIND, Response
from ..._core.reading import Spec
from ..._core.records import copied
from ..._torch.pool import Mean
from ..._torch.threads import one_blas_thread
from ..._torch.weights import Weights
from ...report import _Result
from . import schedule
from .easing import Pace
from .metric import Base, describe
from .plan import MARGIN, Plan
from .row import Gradient, Row
from .sampled import Sampled
from .schedule import Graph
from .shared import Shared
from .sketch import Sketch

REUSE = 4
_SPARING = 2  # how much rarer a turn is when it costs a large model's pass, or a whole batch
_PAUSE = 32  # steps, of which one has no prices if nothing else shows the loss's own gradient


@dataclass
class Pricer:
    """Attributes: the optimizer's options, with its settings of the queue where they apply."""

    margin: float = MARGIN
    reuse: int = REUSE
    pace: Pace = Pace()
    second_pass: bool = True
    queue: dict[str, Any] = field(default_factory=dict)
    proportional: bool = True  # the base's step grows with the gradient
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
        """A copy with a checkpoint's options. One from before `ease` leaves that as it is."""
        pace = self.pace._replace(ease=saved.get("ease", self.pace.ease))
        return replace(self, margin=saved["margin"], reuse=saved["reuse"], pace=pace)

    def plan(
        self,
        known: dict[str, Sampled],
        shared: Shared | None,
        given: dict[str, Spec],
        own: list[Graph],
        weights: Weights,
        earlier: Plan | None,
    ) -> Plan | None:
        """The prices for a step that is `given` these constraints, if any are tracked.

        Args:
            own: Without a second pass, the constraints that have a graph of their own.
            earlier: The plan for this step's previous micro-batch.
        """
        if (plan := self._begin(known, shared, given, weights)) is None:
            return None
        tracked, rows, shared = plan.tracked, plan.rows, plan.shared
        wait = self.reuse if self._cheap(plan) else _SPARING * self.reuse * len(rows)
        with one_blas_thread():
            plan.solve(self.margin, self.queue, wait, self.pace)
        places = spans(shared.counts.items())
        for name, one in tracked.items():
            if one.charge is not None:
                row = places[name].start
                plan.charged[row], plan.near[row] = one.charge * rows[row].usual, True
        if shared.metric.loss_age >= _PAUSE - 1:
            plan.charged = [0.0] * len(rows)
        if self.second_pass:
            for name in given:
                every = enumerate(tracked[name].rows)
                plan.wanted[name] = [n for n, row in every if self.reuse == 1 or schedule.due(row)]
        else:
            plan.turns = schedule.choose(tracked, given, own, earlier.turns if earlier else None)
            plan.wanted = {name: plan.turns.wanted(name) for name in given}
            plan.charged = plan.turns.charged(tracked, plan.charged)
        pairs = zip(plan.charged, rows, strict=True)
        unit = np.array([plan.base.sign * price / (row.usual or math.inf) for price, row in pairs])
        plan.prices = {name: unit[places[name]] for name in given}
        return plan

    def _begin(
        self,
        known: dict[str, Sampled],
        shared: Shared | None,
        given: dict[str, Spec],
        weights: Weights,
    ) -> Plan | None:
        """With these constraints as they now are, and without those that have long been absent."""
        kept = {name for name, one in known.items() if one.spec and not one.forgotten}
        tracked = {
            name: (known.get(name) or Sampled()).given(given[name])
            if name in given
            else copied(known[name])
            for name in sorted(kept | given.keys())
        }
        if not tracked:
            return None
        if self._sketch is None or not self._sketch.fits(weights):
            self._sketch = Sketch(weights)
        sketch, placed = self._sketch, True
        if shared is None or shared.identity != sketch.identity:
            shared, placed = Shared.start(sketch), False
            for one in tracked.values():  # what does not lie on the sketch is kept
                one.rows = [replace(row, gradient=Gradient()) for row in one.rows]
        counts = {name: len(one.rows) for name, one in tracked.items()}
        fresh = {n for n in given if n in known and not known[n].fits(given[n])}
        if fresh or counts != shared.counts:
            shared = shared.regrouped(counts, fresh)
        return Plan(
            tracked=tracked,
            rows=[row for one in tracked.values() for row in one.rows],
            shared=shared,
            sketch=sketch,
            base=describe(weights, sketch, self.proportional),
            placed=placed,
        )

    def _cheap(self, plan: Plan) -> bool:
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
    ) -> tuple[dict[str, Sampled], Shared, dict[str, _Result]]:
        """What is known after a step from `before` to `after`, and how things stood at its start.

        Args:
            means: Of the step's sampled constraints.
            gradient: That the step followed, on the sketch.
        """
        tracked = {name: copied(one) for name, one in plan.tracked.items()}
        for one in tracked.values():
            one.rows = [row.copy() for row in one.rows]
        rows, sketch = [row for one in tracked.values() for row in one.rows], plan.sketch
        shared, step = copied(plan.shared), after - before
        shared.metric, base = copied(shared.metric), describe(weights, sketch, self.proportional)
        cheap = self._cheap(plan)
        free = sketch.whole and not set(tracked).difference(*plan.turns.own)
        interval = self.reuse if cheap or free else _SPARING * self.reuse

        for name, row in plan.turns.taken:
            tracked[name].rows[row].gradient.tried = True
            tracked[name].rows[row].gradient.turn = False
        fresh = _learn(plan, shared, means, gradient if base.sign > 0 else -gradient, step, base)
        if fresh or shared.countdown % interval == 0:
            self._refresh(plan, shared, rows, fresh, base)
        _observe(tracked, means)
        results = _results(plan, tracked, shared, means, base)
        if not plan.idle:
            self._follow(plan, tracked, shared, step, base)
        shared.metric.position = before if plan.idle else after
        schedule.wait(rows, plan.near)
        shared.countdown -= 1
        if shared.countdown < 1:
            passes = schedule.give_turn(tracked, cheap)
            shared.countdown = interval * (1 if cheap else max(passes, 1))
        return tracked, shared, results

    def _refresh(
        self,
        plan: Plan,
        shared: Shared,
        rows: list[Row],
        fresh: dict[int, tuple[float, np.ndarray]],
        base: Base,
    ) -> None:
        """Check the filter against each fresh row, and blend that into J̄."""
        sizes = shared.metric.step_sizes(base, plan.sketch.counts)
        indexed = any(one.spec and one.spec.kind == KIND for one in plan.tracked.values())
        if fresh:
            shared.means = shared.means.copy()
        for index, (weight, sample) in fresh.items():
            row, difference = rows[index], sample - shared.means[index]
            if row.gradient.samples:
                shortfall = float(difference @ shared.metric.trail)
                row.estimate.check(shortfall, min(row.gradient.age, self.reuse), row.usual)
            if indexed:
                row.gradient.square = float(sample**2 @ sizes)
            share = row.gradient.add(weight, float(difference**2 @ sizes))
            shared.means[index] += share * difference
        shared.multiply(sizes, plan.sketch.starts)

    def _follow(
        self, plan: Plan, tracked: dict[str, Sampled], shared: Shared, step: np.ndarray, base: Base
    ) -> None:
        """Follow the weights to x_{t+1}."""
        step = step if plan.sketch.whole else plan.sketch.counts * step
        columns = zip(shared.means.dot(step).tolist(), plan.charged, plan.lags, strict=True)
        for one in tracked.values():
            assert one.spec is not None
            for row, (velocity, price, lag) in zip(one.rows, columns, strict=False):
                row.follow(velocity, price, lag, base.beta, one.spec)
        trail = shared.metric.trail
        shared.metric.trail = trail + 2 / (self.reuse + 1) * (step - trail)


def guarded(plan: Plan, means: dict[str, Mean], gradient: np.ndarray) -> Plan:
    """The plan, once the guard for a base like SGD has seen the step's gradient."""
    plan, shared, counts = copied(plan), copied(plan.shared), plan.sketch.counts
    applied = sum(map(abs, _applied(plan, _weights(plan, means))))
    if plan.idle or not applied:
        shared.guard = replace(shared.guard, factor=1.0)
    else:  # a rare group's term is long by design, in the few steps that have it
        square = counts @ gradient**2 / max(applied / sum(map(abs, plan.charged)), 1) ** 2
        earlier, own = shared.metric.momentum, float(counts @ shared.metric.loss_square)
        lengths = math.sqrt(gradient.dot(gradient) * earlier.dot(earlier))
        cosine = gradient.dot(earlier) / (lengths or 1)
        shared.guard = shared.guard.after(float(square), own, cosine)
    plan.shared = shared
    return plan


def _weights(plan: Plan, means: dict[str, Mean]) -> list[float]:
    """Each row's weight in this step."""
    return [
        weight
        for name, count in plan.shared.counts.items()
        for weight in (means[name].weight.tolist() if name in means else [0.0] * count)
    ]


def _applied(plan: Plan, weights: list[float]) -> list[float]:
    """Each row's factor in the step's gradient."""
    columns = zip(plan.charged, weights, plan.rows, strict=True)
    return [price * weight / (row.usual or math.inf) for price, weight, row in columns]


def _learn(
    plan: Plan,
    shared: Shared,
    means: dict[str, Mean],
    gradient: np.ndarray,
    step: np.ndarray,
    base: Base,
) -> dict[int, tuple[float, np.ndarray]]:
    """Put the step's gradient to use: in the metric, or as the row that the pass was spent on.

    Returns:
        The weight and the gradient of each row that was differentiated.
    """
    weights, places = _weights(plan, means), spans(shared.counts.items())
    applied = _applied(plan, weights)
    fresh = {
        places[name].start + n: row.gradient
        for name, mean in means.items()
        for n, row in mean.rows.items()
    }
    if not plan.idle:  # the loss's own part is known if every row with a term was differentiated
        priced, own = [row for row, factor in enumerate(applied) if factor], None
        if fresh.keys() >= set(priced):
            own = gradient - sum(applied[n] * fresh[n] for n in priced) if priced else gradient
        shared.metric.learn(step, gradient, own, base)
    elif applied[index := plan.charged.index(1.0)]:
        fresh[index] = gradient / applied[index]
    return {index: (weights[index], row) for index, row in fresh.items()}


def _observe(tracked: dict[str, Sampled], means: dict[str, Mean]) -> None:
    for name, one in tracked.items():
        if (mean := means.get(name)) is None:
            for row in one.rows:
                row.skip()
            continue
        one.note(mean.figure)
        columns = mean.figure.tolist(), mean.weight.tolist(), mean.samples.tolist()
        for row, figure, weight, samples in zip(one.rows, *columns, strict=True):
            row.observe(figure, weight, samples, mean.spec)


def _results(
    plan: Plan, tracked: dict[str, Sampled], shared: Shared, means: dict[str, Mean], base: Base
) -> dict[str, _Result]:
    places, results = plan.entry_spans, {}

    def against(start: int, entry: int) -> tuple[str, int] | None:
        prices = np.array([dual.mean for one in tracked.values() for dual in one.duals])
        return opponent(plan.gram, prices, places, start + entry)

    for name, mean in means.items():
        one, response = tracked[name], None
        if mean.spec.kind == KIND:
            gradient = one.rows[0].gradient
            response = Response(
                square=0.0 if gradient.age else gradient.square,
                energy=float(shared.energies[spans(shared.counts.items())[name].start]),
                rate=base.rate,
                beta=base.beta,
                proportional=base.proportional,
                caution=shared.guard.caution,
                calm=shared.guard.calm,
            )
        entries = one.entries(reported=True)[0]
        results[name] = _Result(
            values=[e.value if e.observations else math.nan for e in entries],
            errors=[e.error if e.observations > 1 else math.nan for e in entries],
            multipliers=[dual.multiplier for dual in one.duals],
            queues=np.array([(dual.lower, dual.upper) for dual in one.duals]).T,
            spent=plan.spent[places[name]],
            slopes=[entry.slope for entry in entries],
            allowances=one.allowances(),
            response=response,
            opponent=partial(against, places[name].start),
        )
    return results
