"""The prices of sampled constraints: quoted before a step, and learned from after it.

The loss gets the term Σ price · (weight / its usual weight) · value, so the user's own backward
pass supplies Jᵀλ, fresh and whole. What is estimated here only steers λ. It cannot move the point
where training settles, under any base optimizer.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import fetch, opponent
from .._checks import check_count, check_number
from .._indexed import Response
from .._reading import Spec
from .._torch.pool import Mean
from .._torch.ranks import Ranks
from .._torch.term import LossScale
from .._torch.threads import one_blas_thread
from .._torch.weights import Weights
from ..report import _Standing
from . import clipping, guard, metric, track
from . import state as states
from .one_pass import Team, Turns, choose, crowding
from .plan import MARGIN, Orders, Plan, plan
from .sketch import Sketch
from .state import State

REUSE = 4
_SPARING = 2  # how much rarer a turn is when it costs a large model's pass, or a whole batch
_PAUSE = 32  # steps, of which one has no prices if nothing else shows the loss's own gradient


class Settings(NamedTuple):
    margin: float
    reuse: int
    second_pass: bool


class Quote(NamedTuple):
    """What one step is to do with its sampled constraints. Every rank has the same."""

    state: State  # with these constraints in it
    plan: Plan
    charged: list[float]  # each row's price in this step
    prices: dict[str, np.ndarray]  # the same by name, for each unit of weight
    wanted: dict[str, list[int]]  # the rows to differentiate
    turns: Turns  # without a second pass
    linear: bool  # the base's step grows with the gradient

    @property
    def idle(self) -> bool:
        """The loss's backward pass is spent on a row, so the weights stay where they are."""
        return self.turns.spent_on is not None

    @property
    def allowance(self) -> float:
        return clipping.allowance(self.state, self.charged)

    def factor(self, cut: float) -> float:
        """On the step's gradient. Adam's step is bounded anyway, so it gets back what was cut."""
        if self.linear:
            return self.state.guard.factor
        return min(cut, self.allowance) if cut > 1 else 1


class Pricing:
    """Args: the optimizer's, and its settings of the queue, where they apply."""

    def __init__(
        self,
        margin: float = MARGIN,
        reuse: int = REUSE,
        second_pass: bool = True,
        queue: dict[str, Any] | None = None,
    ) -> None:
        if not isinstance(second_pass, bool):
            raise TypeError(f"second_pass must be True or False, got {second_pass!r}")
        margin = check_number("margin", margin, zero=True)
        self.settings = Settings(margin, check_count("reuse", reuse), second_pass)
        self.state: State | None = None
        self.scaling = LossScale()
        self.linear = True  # the base's step grows with the gradient
        self._queue = {} if queue is None else queue
        self._inherited: dict[str, Any] = {}  # from format 1, for constraints not yet seen again
        self._sketch: Sketch | None = None
        self._warned: set[str] = set()

    def sketch(self, weights: Weights) -> Sketch:
        if self._sketch is None or not self._sketch.fits(weights):
            self._sketch = Sketch(weights)
        return self._sketch

    def _cheap(self, sketch: Sketch) -> bool:
        """Whether one turn can refresh all the rows."""
        return self.settings.second_pass and (sketch.whole or self.settings.reuse == 1)

    def quote(
        self,
        specs: dict[str, Spec],
        own: list[Team],
        weights: Weights,
        earlier: Quote | None,
        orders: Callable[[dict[str, Spec]], Orders],
    ) -> Quote | None:
        """The prices for a step with these constraints, if any are tracked. It changes nothing.

        Args:
            own: Without a second pass, the constraints that have a graph of their own.
            earlier: The quote for this step's previous micro-batch.
            orders: Of all the constraints that are being tracked.
        """
        sketch, (margin, reuse, second_pass) = self.sketch(weights), self.settings
        state = self.state
        if state is None or state.identity != sketch.identity:
            state = states.start(metric.start(np.zeros(len(sketch.counts))), sketch.identity, state)
        state = states.admit(state, specs)
        if not state.table.specs:
            return None
        for name in self._inherited.keys() & specs.keys():
            state = states.inherit(state, name, self._inherited[name])
        base, spans = metric.describe(weights, sketch, self.linear), state.table.rows
        wait = reuse if self._cheap(sketch) else _SPARING * reuse * len(state.rows)
        with one_blas_thread():
            planned = plan(state, base, margin, self._queue, orders(state.table.specs), wait)
        paused = state.metric.loss_age >= _PAUSE - 1
        charged, turns = [0.0] * len(state.rows) if paused else planned.prices, Turns()
        if second_pass:
            wanted = {
                name: [
                    n for n, r in enumerate(state.rows[spans[name]]) if reuse == 1 or r.due(True)
                ]
                for name in specs
            }
        else:
            turns = choose(state.table, state.rows, specs, own, earlier.turns if earlier else None)
            wanted = {name: turns.wanted(name) for name in specs}
            charged = turns.charged(state.table, charged)
        unit = np.array(
            [
                base.sign * c / (r.usual or math.inf)
                for c, r in zip(charged, state.rows, strict=True)
            ]
        )
        prices = {name: unit[spans[name]] for name in specs}
        return Quote(state, planned, charged, prices, wanted, turns, base.linear)

    def tracked(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """A sampled constraint's values and errors, if it is being tracked."""
        if self.state is None or name not in self.state.table.specs:
            return None
        entries = self.state.table.reported(self.state.rows)[self.state.table.entries[name]]
        values = [entry.value if entry.sightings else math.nan for entry in entries]
        return np.array(values), np.array([entry.error for entry in entries])

    def position(self, quote: Quote | None, weights: Weights, ranks: Ranks) -> np.ndarray | None:
        """The sketched weights as last seen, or None if there is nothing to track."""
        if quote is None:
            return None
        sketch = self.sketch(weights)
        if self.state and self.state.identity == sketch.identity:
            return self.state.metric.position
        (position,) = fetch([sketch.take(weights.params)])
        return ranks.sum(position) if ranks.sharded else position

    def guarded(
        self, quote: Quote | None, means: dict[str, Mean], gradient: np.ndarray, weights: Weights
    ) -> Quote | None:
        """The quote, once its guard has seen the step's gradient."""
        if quote is None or not quote.linear:
            return quote
        state, counts = quote.state, self.sketch(weights).counts
        applied = sum(map(abs, _applied(quote, track.collect(state, means))))
        if quote.idle or not applied:
            new = state.guard._replace(factor=1.0)
        else:  # a rare group's term is long by design, in the few steps that have it
            square = counts @ gradient**2 / max(applied / sum(map(abs, quote.charged)), 1) ** 2
            earlier = state.metric.momentum
            lengths = math.sqrt(gradient.dot(gradient) * earlier.dot(earlier))
            cosine = gradient.dot(earlier) / (lengths or 1)
            new = guard.advance(
                state.guard, float(square), counts @ state.metric.loss_square, cosine
            )
        return quote._replace(state=state._replace(guard=new))

    def advance(
        self,
        quote: Quote | None,
        means: dict[str, Mean],
        gradient: np.ndarray,
        before: np.ndarray | None,
        after: np.ndarray | None,
        weights: Weights,
    ) -> tuple[State | None, dict[str, _Standing]]:
        """The state after a step from `before` to `after`, and how things stood at its start."""
        if quote is None or before is None or after is None:
            return None, {}
        sketch, reuse = self.sketch(weights), self.settings.reuse
        state = quote.state._replace(duals=quote.plan.duals)
        cheap = self._cheap(sketch)
        free = sketch.whole and not set(state.table.specs).difference(*quote.turns.own)
        interval = reuse if cheap or free else _SPARING * reuse
        move = track.Move(
            after, after - before, sketch, metric.describe(weights, sketch, self.linear)
        )
        state, sample = _learn(state, quote, track.collect(state, means), move, gradient)
        if sample.fresh or state.countdown % interval == 0:
            state = track.refresh(state, sample, move, reuse)
        state = track.observe(state, sample)
        standings = _standings(state, quote.plan, means, move.base)
        if quote.idle:
            state = state._replace(metric=state.metric._replace(position=before))
        else:
            state = track.follow(state, move, quote.charged, quote.plan.lags, reuse)
        return track.take_turns(state, quote.plan.near, interval, cheap), standings

    def warnings(self, quote: Quote | None, weights: Weights, cut: float) -> list[str]:
        """Of setups that pricing serves badly. Each is given once."""
        found = {}
        if quote and not self.settings.second_pass:
            found["crowd"] = crowding(
                quote.turns, quote.state.table, not self.sketch(weights).whole
            )
        if quote and quote.state.countdown == 1 and any(quote.charged):
            found["sparse"] = metric.sparse_momentum(weights)
        if quote and quote.linear and not quote.idle:
            found["clipped"] = clipping.warning(cut)
        fresh = {kind: text for kind, text in found.items() if text and kind not in self._warned}
        self._warned |= fresh.keys()
        return list(fresh.values())

    def commit(self, state: State | None, scaling: LossScale) -> None:
        self.state, self.scaling = state, scaling
        for name in self._inherited.keys() & state.table.specs.keys() if state else ():
            del self._inherited[name]

    def state_dict(self) -> dict[str, Any]:
        return {
            "settings": {"margin": self.settings.margin, "reuse": self.settings.reuse},
            "scaling": self.scaling._asdict(),
            "state": self.state and states.to_dict(self.state),
            "inherited": self._inherited,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.settings = self.settings._replace(**saved["settings"])
        self.scaling, self._inherited = LossScale(**saved["scaling"]), saved["inherited"]
        self.state = saved["state"] and states.from_dict(saved["state"])


def _applied(quote: Quote, sample: track.Sample) -> list[float]:
    """Each row's factor in the step's gradient."""
    columns = zip(quote.charged, sample.weights, quote.state.rows, strict=True)
    return [price * weight / (row.usual or math.inf) for price, weight, row in columns]


def _learn(
    state: State, quote: Quote, sample: track.Sample, move: track.Move, gradient: np.ndarray
) -> tuple[State, track.Sample]:
    """Put the step's gradient to use: in the metric, or as the row that the pass was spent on."""
    gradient, rows = gradient if move.base.sign > 0 else -gradient, list(state.rows)
    applied = _applied(quote, sample)
    for name, offset in quote.turns.taken:
        row = rows[index := state.table.rows[name].start + offset]
        rows[index] = row._replace(gradient=row.gradient._replace(tried=True, turn=False))
    if quote.idle:
        if applied[index := quote.charged.index(1.0)]:
            sample = sample._replace(fresh=sample.fresh | {index: gradient / applied[index]})
        return state._replace(rows=rows), sample
    own = track.own_gradient(gradient, applied, sample)
    learned = metric.learn(state.metric, move.step, gradient, own, move.base)
    return state._replace(rows=rows, metric=learned), sample


def _standings(
    state: State, planned: Plan, means: dict[str, Mean], base: metric.Base
) -> dict[str, _Standing]:
    def against(start: int, entry: int) -> tuple[str, int] | None:
        means = np.array([dual.mean for dual in planned.duals])
        return opponent(planned.gram, means, state.table.entries, start + entry)

    entries, standings = state.table.reported(state.rows), {}
    for name in means:
        span, first = state.table.entries[name], state.table.rows[name].start
        gradient = state.rows[first].gradient
        standings[name] = _Standing(
            values=[e.value if e.sightings else math.nan for e in entries[span]],
            errors=[e.error if e.sightings > 1 else math.nan for e in entries[span]],
            multipliers=[dual.multiplier for dual in planned.duals[span]],
            queues=np.array([(dual.lower, dual.upper) for dual in planned.duals[span]]).T,
            slopes=[max(e.slope, e.units) for e in entries[span]],
            opponent=partial(against, span.start),
            response=Response(
                square=0.0 if gradient.age else gradient.square,
                energy=float(state.energies[first]),
                rate=base.rate,
                beta=base.beta,
                linear=base.linear,
                caution=state.guard.caution,
                calm=state.guard.calm,
            ),
            spent=planned.spent[span],
            clumped=any(row.order.clumped for row in state.rows[state.table.rows[name]]),
        )
    return standings
