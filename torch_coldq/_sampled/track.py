"""Moving the pricing's state on by one step."""

from typing import NamedTuple

import numpy as np

from .._arrays import divide
from .._torch.pool import Mean
from . import metric
from .metric import Base
from .rows import give_turn
from .sketch import Sketch
from .state import State

_LEAST = 0.01  # what a tensor counts for in E, if only one of the row and the loss reaches it


class Sample(NamedTuple):
    """One step's sampled constraints, row by row in the table's order."""

    given: list[bool]
    figures: list[float]
    weights: list[float]
    fresh: dict[int, np.ndarray]  # the gradients of the rows that were differentiated


class Move(NamedTuple):
    """One step, on the sketch."""

    before: np.ndarray
    after: np.ndarray
    sketch: Sketch
    base: Base


def collect(state: State, means: dict[str, Mean]) -> Sample:
    count = len(state.rows)
    sample = Sample([False] * count, [0.0] * count, [0.0] * count, {})
    for name, mean in means.items():
        span = state.table.rows[name]
        sample.given[span] = [True] * mean.spec.rows
        sample.figures[span], sample.weights[span] = mean.figure.tolist(), mean.weight.tolist()
        sample.fresh.update({span.start + n: row.gradient for n, row in mean.rows.items()})
    return sample


def own_gradient(gradient: np.ndarray, applied: list[float], sample: Sample) -> np.ndarray | None:
    """The loss's part of the gradient, if every row with a term in it was differentiated too."""
    priced = [row for row, factor in enumerate(applied) if factor]
    if not all(row in sample.fresh for row in priced):
        return None
    return gradient - sum(applied[row] * sample.fresh[row] for row in priced)


def refresh(state: State, sample: Sample, move: Move, reuse: int) -> State:
    """Blend the fresh rows into J̄, and work out G and E again. It changes `state.rows`."""
    sizes, means = metric.step_sizes(state.metric, move.base, move.sketch.counts), state.means
    if sample.fresh:
        means = means.copy()
    for index, fresh in sample.fresh.items():
        row, difference = state.rows[index], fresh - means[index]
        if row.gradient.samples:
            row.estimate.check(float(difference @ state.metric.trail), min(row.gradient.age, reuse))
        share = row.gradient.add(sample.weights[index], float(difference**2 @ sizes))
        means[index] += share * difference
    scaled, starts = means * np.sqrt(sizes), move.sketch.starts
    loss = np.add.reduceat(state.metric.loss_square * sizes, starts)
    energies = _energies(loss, np.add.reduceat(scaled**2, starts, axis=1))
    return state._replace(means=means, gram=scaled @ scaled.T, energies=energies)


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


def follow(state: State, move: Move, prices: list[float], lags: list[float], reuse: int) -> State:
    """Follow the weights to x_{t+1}, where `prices` helped send them. It changes `state.rows`."""
    step = move.sketch.counts * (move.after - move.before)
    hard = [not spec.smooth for spec in state.table.specs.values() for _ in range(spec.rows)]
    for n, speed in enumerate(state.means.dot(step).tolist()):
        state.rows[n].follow(speed, prices[n], move.base.beta, hard[n], lags[n])
    trail = state.metric.trail + 2 / (reuse + 1) * (step - state.metric.trail)
    return state._replace(metric=state.metric._replace(position=move.after, trail=trail))


def take_turns(state: State, near: list[bool], interval: int, cheap: bool) -> int:
    """Count a step, and every `interval` steps for each pass, choose the rows to refresh.

    It changes `state.rows`, and returns the new countdown.
    """
    for row, close in zip(state.rows, near, strict=True):
        row.wait(close)
    if state.countdown > 1:
        return state.countdown - 1
    return interval * give_turn(state.rows, state.table.teams(), cheap)
