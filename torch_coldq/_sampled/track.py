"""Moving the pricing's state on by one step. Each function returns a new state."""

from typing import NamedTuple

import numpy as np

from .._arrays import divide
from .._torch.pool import Mean
from . import metric, rows
from .filter import check
from .metric import Base
from .sketch import Sketch
from .state import State

_LEAST = 0.01  # what a tensor counts for in E, if only one of the row and the loss reaches it


class Sample(NamedTuple):
    """One step's sampled constraints, row by row in the table's order."""

    given: list[bool]
    figures: list[float]
    weights: list[float]
    samples: list[float]
    fresh: dict[int, np.ndarray]  # the gradients of the rows that were differentiated


class Move(NamedTuple):
    """One step, on the sketch."""

    after: np.ndarray
    step: np.ndarray  # Δx
    sketch: Sketch
    base: Base


def collect(state: State, means: dict[str, Mean]) -> Sample:
    count = len(state.rows)
    sample = Sample([False] * count, [0.0] * count, [0.0] * count, [0.0] * count, {})
    for name, mean in means.items():
        span = state.table.rows[name]
        sample.given[span] = [True] * mean.spec.rows
        sample.figures[span], sample.weights[span] = mean.figure.tolist(), mean.weight.tolist()
        sample.samples[span] = mean.samples.tolist()
        sample.fresh.update({span.start + n: row.gradient for n, row in mean.rows.items()})
    return sample


def own_gradient(gradient: np.ndarray, applied: list[float], sample: Sample) -> np.ndarray | None:
    """The loss's part of the gradient, if every row with a term in it was differentiated too."""
    priced = [row for row, factor in enumerate(applied) if factor]
    if not all(row in sample.fresh for row in priced):
        return None
    return gradient - sum(applied[row] * sample.fresh[row] for row in priced)


def refresh(state: State, sample: Sample, move: Move, reuse: int) -> State:
    """Blend the fresh rows into J̄, and work out G and E again."""
    sizes = metric.step_sizes(state.metric, move.base, move.sketch.counts)
    means, new = state.means.copy() if sample.fresh else state.means, list(state.rows)
    for index, fresh in sample.fresh.items():
        row, difference, weight = new[index], fresh - means[index], sample.weights[index]
        estimate, steps = row.estimate, min(row.gradient.age, reuse)
        if row.gradient.samples:
            estimate = check(estimate, float(difference @ state.metric.trail), steps, row.usual)
        gradient = rows.add_sample(row.gradient, weight, float(difference**2 @ sizes))
        gradient = gradient._replace(square=float(fresh**2 @ sizes))
        means[index] += weight / gradient.weight * difference
        new[index] = row._replace(estimate=estimate, gradient=gradient)
    scaled, starts = means * np.sqrt(sizes), move.sketch.starts
    loss = np.add.reduceat(state.metric.loss_square * sizes, starts)
    gram = scaled @ scaled.T
    energies = _energies(loss, np.add.reduceat(np.square(scaled, out=scaled), starts, axis=1))
    return state._replace(rows=new, means=means, gram=gram, energies=energies)


def _energies(loss: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """E for each row, such that E / G compares the loss with the row in the tensors they share.

    Both arguments are squared lengths, tensor by tensor. Over the whole model, the loss's gradient
    in a late layer would let a limit on an early one drown out the loss there. And a limit's
    gradient in a decoder that no loss reaches would leave it too weak in the encoder.
    """
    loss = np.where(rows > 0, loss, _LEAST * loss)
    total = loss.sum(1)
    overlap = divide(np.sqrt(loss * rows).sum(1) ** 2, total * rows.sum(1))
    return total / np.maximum(overlap, _LEAST)


def observe(state: State, sample: Sample) -> State:
    """Take in the step's figures."""
    specs = [spec for spec in state.table.specs.values() for _ in range(spec.rows)]
    custom = [not (spec.smooth or spec.kind) for spec in specs]
    columns = state.rows, sample.given, sample.figures, sample.weights, sample.samples, custom
    return state._replace(rows=list(map(rows.observe, *columns)))


def follow(state: State, move: Move, prices: list[float], lags: list[float], reuse: int) -> State:
    """Follow the weights to x_{t+1}, where `prices` helped send them."""
    step = move.step if move.sketch.whole else move.sketch.counts * move.step
    hard = [not spec.smooth for spec in state.table.specs.values() for _ in range(spec.rows)]
    new = [
        rows.follow(state.rows[n], velocity, prices[n], lags[n], move.base.beta, hard[n])
        for n, velocity in enumerate(state.means.dot(step).tolist())
    ]
    trail = state.metric.trail + 2 / (reuse + 1) * (step - state.metric.trail)
    return state._replace(rows=new, metric=state.metric._replace(position=move.after, trail=trail))


def take_turns(state: State, near: list[bool], interval: int, cheap: bool) -> State:
    """Count a step, and every `interval` steps for each pass, choose the rows to refresh."""
    new = list(map(rows.wait, state.rows, near))
    if state.countdown > 1:
        return state._replace(rows=new, countdown=state.countdown - 1)
    new = rows.give_turn(new, state.table.teams(), cheap)
    passes = 1 if cheap else max(sum(row.gradient.turn for row in new), 1)
    return state._replace(rows=new, countdown=interval * passes)
