"""Inferring the table of a user's own function, by calling it on made-up logits.

Candidate tables are built in a few ways, the cheapest first. One is accepted if it predicts the
function's figures on other logits.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from .._core.arrays import divide, to_host
from .._core.reading import Reading
from .._predictions.batch import as_array
from ..constraint import Constraint
from ._limits import SATURATED, LimitCall
from ._records import Table

_ROUNDING = 1e-6  # A figure that was computed in float32 may have this relative error.


def infer_table(limit: LimitCall, logits: np.ndarray, reading: Reading) -> Table:
    """The table of a function that gave `reading` on the real `logits`."""
    candidates = _candidates(limit, reading.spec.rows)
    table = next((table for table in candidates if predicts_figures(limit, table)), None)
    if table is None or _costs_depend_on_scores(limit, table, logits, reading):
        raise ValueError(
            f"limit {limit.name!r} is not a mean over the cases of what each decision costs, so "
            "a gate cannot price it. If a cost depends on the scores, work it out first and "
            "pass it as a column, as in budgets.expected_cost(costs=). Take a ratio from rates "
            "or fairness. To limit the scores themselves, as a loss does, use COLDQOptimizer"
        )
    return table


def saturated_logits(limit: LimitCall, actions: np.ndarray) -> np.ndarray:
    """Logits that give each of these actions a probability of 1."""
    one_hot = actions[..., None] == np.arange(limit.layout.shape[1])
    return limit.layout.logits(SATURATED * one_hot)


def _candidates(limit: LimitCall, rows: int) -> Iterator[Table]:
    count, decisions, choices = limit.shape
    # With only one or two actions to try, trying each takes the fewest calls.
    if count * decisions * (choices - 1) > 2:
        # A function need not run under vmap, have a gradient, or have columns that can be sorted.
        unsupported = suppress(RuntimeError, TypeError, ValueError, IndexError)
        with unsupported:
            yield _by_vmap(limit, rows)
        with unsupported:
            yield _by_gradient(limit)
        with unsupported:
            yield _by_trial(limit, kinds=_kinds_of_case(limit))
    yield _by_trial(limit, kinds=np.arange(count))


def _by_vmap(limit: LimitCall, rows: int) -> Table:
    """Treat each case as a batch of its own, so that one call for each action covers them all."""
    count, decisions, choices = limit.shape
    case_columns = {
        name: values[:, None]
        for name, values in limit.columns.items()
        if isinstance(values, Tensor) and values.shape[:1] == (count,)
    }

    def one_case(logits: Tensor, columns: dict[str, Tensor]) -> Tensor:
        result = limit.function(logits, **limit.columns | columns)
        constraint: Any = result if isinstance(result, Constraint) else Constraint(result)
        figure = constraint.value if constraint.measured is None else constraint.measured
        weight = 1 if constraint.weight is None else constraint.weight
        weight = torch.ones_like(constraint.value) * weight
        return torch.stack([(weight * figure).where(weight > 0, 0), weight]).reshape(2, rows)

    def sums_and_weights(decision: int, action: int) -> np.ndarray:
        actions = np.zeros((count, decisions), int)
        actions[:, decision] = action
        logits = limit.tensor(saturated_logits(limit, actions))[:, None]
        return to_host(torch.vmap(one_case, out_dims=1)(logits, case_columns))

    base, weights = sums_and_weights(0, 0)
    effects = np.zeros((*limit.shape, rows))
    for decision, action in product(range(decisions), range(1, choices)):
        effects[:, decision, action] = sums_and_weights(decision, action)[0] - base
    return Table(effects=effects + base[:, None, None] / decisions, weights=weights)


def _by_gradient(limit: LimitCall) -> Table:
    """Use the gradient at logits of 0, which for a mean of probabilities is ∝ the effects."""
    logits = limit.tensor(np.zeros_like(limit.host_logits)).requires_grad_()
    gradients = [
        torch.autograd.grad(row, logits, retain_graph=True, materialize_grads=True)[0]
        for row in limit.read(logits).value.flatten()
    ]
    effects = np.stack([limit.layout.scores(to_host(gradient)) for gradient in gradients], -1)
    effects -= effects[:, :, :1]

    # Fit the factor of proportion by least squares, on the actions that change the rows most.
    total = effects @ np.arange(1, len(gradients) + 1)
    actions = total.argmax(2) if total.max() > -total.min() else total.argmin(2)
    base = limit.read(saturated_logits(limit, np.zeros_like(actions)))
    moved = limit.read(saturated_logits(limit, actions))
    expected = np.take_along_axis(effects, actions[..., None, None], 2).sum((0, 1, 2))
    factor = divide((moved.figure - base.figure) * base.weight @ expected, expected @ expected)
    return _from_changes(base, effects * factor)


def _by_trial(limit: LimitCall, kinds: np.ndarray) -> Table:
    """Try each action on all the cases of one kind at once, taking them to cost the same."""
    count, decisions, choices = limit.shape
    actions = np.zeros((count, decisions), int)
    base = limit.read(saturated_logits(limit, actions))
    effects = np.zeros((*limit.shape, len(base.figure)))
    for kind, decision, action in product(np.unique(kinds), range(decisions), range(1, choices)):
        cases = kinds == kind
        actions[cases, decision] = action
        change = limit.read(saturated_logits(limit, actions)).figure - base.figure
        effects[cases, decision, action] = change * base.weight / cases.sum()
        actions[cases, decision] = 0
    return _from_changes(base, effects)


def _kinds_of_case(limit: LimitCall) -> np.ndarray:
    """A number for each case, which is shared by the cases that are equal in every column."""
    count = len(limit.host_logits)
    kinds = np.zeros(count, int)
    for values in limit.columns.values():
        values = to_host(values) if isinstance(values, Tensor) else as_array(values)
        if values.shape[:1] == (count,):
            for column in values.reshape(count, -1).T:
                codes = np.unique(column, return_inverse=True)[1]
                kinds = np.unique(kinds * count + codes, return_inverse=True)[1]
    return kinds


def _from_changes(base: Reading, changes: np.ndarray) -> Table:
    """Build a table from the reading at action 0, and what each other action changes."""
    # Give each decision's cheapest action no effect, and spread what remains of the sums evenly.
    least = changes.min(2, keepdims=True)
    effects = changes - least
    ranges = effects.max(2).sum(1)
    rest = base.figure * base.weight + least.sum((0, 1, 2))
    rest[np.abs(rest) <= _ROUNDING * np.abs(changes).sum((0, 1, 2))] = 0
    effects += rest / least[..., 0].size

    whole = effects.round()  # A count must be exact, or a budget of 50 would allow only 49.
    effects = np.where(np.abs(effects - whole) <= _ROUNDING * np.abs(whole), whole, effects)

    # In a rate, a case's weight is the range of its effects. Otherwise all cases weigh the same.
    is_rate = np.abs(ranges.sum(0) - base.weight) <= _ROUNDING * base.weight
    return Table(effects=effects, weights=np.where(is_rate, ranges, base.weight / len(effects)))


def predicts_figures(limit: LimitCall, table: Table) -> bool:
    """Whether the table predicts the function's figures and weights for three patterns of actions.

    Two patterns are fixed. The third acts on the better half of the real scores, whose cases may
    cost more than the rest.
    """
    count, decisions, choices = limit.shape
    positions = np.arange(count * decisions).reshape(count, decisions)
    mixed = positions % 3 + positions % 5
    scores = limit.layout.scores(limit.finite_logits())
    better_half = (scores - np.median(scores, 0)).argmax(2)
    patterns = [(mixed + 1) % choices, (mixed + 2) % choices, better_half]
    for actions in patterns[: positions.size]:
        # The logits differ in size from those that built the table, which must not matter.
        offset = 3 * SATURATED * limit.layout.exclusive
        reading = limit.read(2 * saturated_logits(limit, actions) + offset)
        same_weight = np.allclose(table.weights.sum(0), reading.weight, rtol=10 * _ROUNDING, atol=0)
        if not same_weight or not _adds_up(table, np.eye(choices)[actions], reading):
            return False
    return True


def _costs_depend_on_scores(
    limit: LimitCall, table: Table, logits: np.ndarray, reading: Reading
) -> bool:
    """Whether the function's costs depend on the scores, which saturated logits cannot show."""
    scores, effects = limit.layout.scores(logits), table.effects
    one_hot = np.eye(scores.shape[2])[scores.argmax(2)]
    if _adds_up(table, one_hot, reading) or _adds_up(table, softmax(scores, 2), reading):
        return False

    # The function may use another smooth stand-in for the decisions. If so, its sums lie between
    # those of the cheapest actions and those of the most costly.
    total, tolerance = reading.figure * reading.weight, _tolerance(table)
    least, most = effects.min(2).sum((0, 1)), effects.max(2).sum((0, 1))
    if ((total < least - tolerance) | (total > most + tolerance)).any():
        return True

    # A stand-in's gradient also agrees with a finite difference around 0. That is not so for a
    # factor that is detached from the graph, or for a comparison times a score.
    factors = np.arange(1, len(total) + 1) * reading.weight
    direction = 1e-6 * saturated_logits(limit, (effects @ factors).argmax(2))
    figures, slopes = [], []
    for position in (-1.0, 0.0, 1.0):
        step = limit.tensor(np.array(position)).requires_grad_()
        nearby = limit.read(step * limit.tensor(direction))
        if not (nearby.spec.smooth and nearby.value.requires_grad):
            return True
        grad_output = limit.tensor(factors).view_as(nearby.value)
        figures.append(nearby.figure @ factors)
        slopes.append(float(torch.autograd.grad(nearby.value, step, grad_output)[0]))
    difference = (figures[2] - figures[0]) / 2
    margin = 0.1 * abs(difference) + divide(tolerance, reading.weight) @ factors / 10
    return not min(slopes) - margin <= difference <= max(slopes) + margin


def _adds_up(table: Table, probabilities: np.ndarray, reading: Reading) -> bool:
    """Whether the table gives the reading's figures, when the actions have these probabilities."""
    expected = np.einsum("cda,cdar->r", probabilities, table.effects)
    return bool((np.abs(reading.figure * reading.weight - expected) <= _tolerance(table)).all())


def _tolerance(table: Table) -> np.ndarray:
    """The rounding error that is allowed in each row's sum."""
    return 100 * _ROUNDING * np.abs(table.effects).max(2).sum((0, 1))
