"""The checks and the pooling on either side of a step's move."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._core.arrays import LARGEST, fetch
from ..._core.indexed import KIND, Visits
from ..._torch.pool import Mean, pack, unpack
from ..._torch.protocols import Scaling
from ..._torch.ranks import Ranks
from ..._torch.replay import Replay
from ..._torch.term import LossScale, loss_scale
from ..._torch.weights import Weights, not_finite
from ...constraint import Constraints
from .._pricing.plan import Plan
from .._pricing.sketch import Sketch
from .._solving.closure import Closure, precision
from .._solving.round import Outcome, Round
from .batch import Batch, Gatherer

_NOTICED = 1.01  # a smaller cut by clipping may be rounding


class Settled(NamedTuple):
    """The same on every rank."""

    means: dict[str, Mean]
    exact: dict[str, Mean]
    sampled: dict[str, Mean]
    gradient: np.ndarray  # of the loss and the terms, on the sketch: unscaled and unclipped
    term: Tensor | None  # the gradient that has yet to be added to `.grad`
    scaling: LossScale
    visits: tuple[tuple[str, Visits], ...]
    cut: float  # by clipping, in a step with an occasional constraint's term. Otherwise 1


def with_closure(
    gatherer: Gatherer,
    constraints: Callable[[], Constraints] | None,
    replay: Replay,
    weights: Weights,
) -> tuple[Batch, Closure | None]:
    """The step's whole batch, and the means to call its closure of constraints again."""
    if constraints is None:
        return gatherer.batch, None
    with gatherer.ranks(weights).together():
        given, again = replay.first(constraints)
    batch, added = gatherer.add(gatherer.batch, given, weights, None)
    if twice := gatherer.batch.means.keys() & added.readings.keys():
        raise ValueError(f"constraint {min(twice)!r} was given to both observe() and step()")
    curved = [name for name, r in added.readings.items() if r.spec.smooth and not r.spec.sampled]
    if not added.agreed and len(set(map(tuple, added.passes.ranks.gather(curved)))) > 1:
        raise ValueError(
            "every rank's closure must return the same constraints in the same order. Give "
            f"weight=0 to what a rank has not seen; this one has {curved}"
        )
    eps = precision(weights, added.readings, replay.autocast)
    return batch, Closure(again, curved, eps, added.passes)


def settle(
    batch: Batch,
    scaling: LossScale,
    scaler: Scaling | None,
    weights: Weights,
    ranks: Ranks,
    check: Callable[[Batch, Weights], None],
) -> Settled:
    """Check and unscale the gradients, and pool the batch: one wait, and one small collective."""
    given = scaler.scale if scaler else None
    reads, missed = [weights.gradient_norms()], any(r.gradient is None for r in batch.backwards)
    occasional = bool(batch.plan and batch.backwards and batch.plan.allowance > 1)
    if batch.plan is not None and batch.layout == weights.layout:
        sketch = batch.plan.sketch
        last = max(batch.backwards, key=lambda backward: backward.order, default=None)
        kept = None if last is None else last.gradient
        reads.append(sketch.take([p.grad for p in weights.params]) if kept is None else kept)
        reads += [r.upstream for r in batch.backwards if r.upstream is not None]
        reads += [] if batch.term is None else [sketch.take(weights.split(batch.term))]
        reads += [sketch.take([p.grad for p in weights.params])] if occasional else []
    norms, *numbers = fetch(reads)

    gradient, products = np.zeros(0), np.zeros(2)
    if numbers:
        clipped = numbers.pop() if occasional else None
        owed = 0 if batch.term is None else numbers.pop()
        scale = given or 1.0
        if upstream := [number.item() for number in numbers[1:]]:
            scale, scaling = loss_scale(upstream, scaler is not None, given)
        if clipped is not None:
            clipped = clipped / (given or 1)  # the gradient as the step found it
            products = np.array([clipped @ (numbers[0] / scale), clipped @ clipped])
        gradient = numbers[0] if scale == 1 and batch.term is None else numbers[0] / scale + owed
        if ranks.count > 1 and not ranks.sharded:
            gradient = gradient / ranks.count

    sums = gradient
    if ranks.count > 1:
        sums = np.hstack([products, gradient, *pack(batch.means, len(gradient))])
    with ranks.together(sums) as meeting:
        check(batch, weights)
        if missed:
            raise RuntimeError(
                "a loss that constrain() returned was never backpropagated, so its constraints "
                "would have no effect. Call backward() on what it returns, not on what it was given"
            )
        weights.check_gradients(norms)
        if not gradient.dot(gradient) < 1e120:
            raise ValueError("the loss's gradient was not finite when backward() ended")
    if given:
        for param in weights.params:
            if param.grad is not None:
                param.grad.div_(given)
    means, term = batch.means, batch.term
    if ranks.count > 1:
        products, gradient, sums = np.split(meeting.numbers, [2, 2 + len(gradient)])
        means = unpack(means, sums, len(gradient), weights, ranks)
        if term is not None and not ranks.sharded:
            term = ranks.sum_(term / ranks.count)
    exact = {name: mean for name, mean in means.items() if not mean.spec.sampled}
    sampled = {name: mean for name, mean in means.items() if mean.spec.sampled}
    indexed = any(mean.spec.kind == KIND for mean in sampled.values())
    visits = [pair for own in ranks.gather(batch.visits) for pair in own] if indexed else []
    mixed, square = products.tolist()  # weights that were masked do not count in them
    return Settled(
        means=means,
        exact=exact,
        sampled=sampled,
        gradient=gradient,
        term=term,
        scaling=scaling,
        visits=tuple(visits),
        cut=mixed / square if mixed > _NOTICED * square > 0 else 1.0,
    )


def position(plan: Plan, weights: Weights, ranks: Ranks) -> np.ndarray:
    """The sketched weights, as they were last seen."""
    if plan.placed:
        return plan.shared.metric.position
    (found,) = fetch([plan.sketch.take(weights.params)])
    return ranks.sum(found) if ranks.sharded else found


def check_weights(
    round: Round, outcome: Outcome, sketch: Sketch | None, mover: str
) -> np.ndarray | None:
    """Raise unless the new weights are finite. Returns those on the sketch, from the same wait."""
    weights, ranks = round.weights, round.ranks
    if sketch is None and outcome.solution.point is not None:
        return None  # it was checked before it was written
    position = [sketch.take(weights.params)] if sketch else []
    if sketch and sketch.whole:
        norms = abs((numbers := fetch(position))[0])
    else:
        norms, *numbers = fetch([weights.norms(weights.params), *position])
    with ranks.together(np.hstack([[], *numbers])) if ranks.sharded else nullcontext() as meeting:
        if not norms.max() < LARGEST:
            raise not_finite(f"{mover}'s step")
    return None if sketch is None else meeting.numbers if meeting else numbers[0]
