"""Keeping a period within its budgets, even where the prices came from a wrong forecast."""

import heapq

import numpy as np
from scipy.optimize import linprog

from .._core.arrays import SIGNS, divide
from ._records import Cases, SparseMatrix, at_actions, extremes
from ._state import Clock, State

# Where not all the limits can be kept, these weigh their excess against a budget's, which has 1.
_BLEND_PRIORITY = 1e-3
_GAP_PRIORITY = 1e-6
_ROUNDING = 1e-10  # A budget may be exceeded by this share, so that all of it can be spent.
_RECENT = 512  # The cost of the cheapest actions is estimated from this many recent cases.


def budget_left(state: State, clock: Clock) -> np.ndarray:
    """What is left at each bound of each hard entry, in the units of its total."""
    entries = state.entries
    weight_to_come = (clock.length - clock.seen) * state.per_case
    allowance = entries.signs * entries.finite_bounds * weight_to_come
    left = allowance - entries.excess(state.this_period)
    return np.where(entries.signs * state.hard(clock), left, np.inf)


def keep_within_budgets(
    state: State, clock: Clock, hard: np.ndarray, batch: Cases, scores: np.ndarray
) -> np.ndarray:
    """The actions with the best priced `scores` that keep the period within the `hard` entries.

    A mean over all the cases has a known budget, and may spend ahead. For any other entry, the
    weight still to come is unknown, so it must hold after every batch. The bound of a gap or a
    ratio is relaxed in the first half of the period, where a few cases would swing it.
    """
    entries, spent, remaining = state.entries, state.this_period, clock.remaining
    weight, matrix = entries.weigh(spent.weights + batch.weights.sum(0))
    side, entry = np.nonzero(np.isfinite(entries.bounds) & hard & (weight > 0))
    if not len(entry):
        return scores.argmax(2)

    # Write each bound as an upper one, of the form: the sum of `usage` is at most `room`.
    sign = SIGNS[side, 0]
    matrix = SparseMatrix(matrix.picks[entry], sign[:, None] * matrix.factors[entry])
    bound = sign * entries.bounds[side, entry]
    known, is_mean = state.per_case[entry], entries.is_mean[entry]
    relaxation = max(2 * remaining / clock.length - 1, 0) ** 2
    room = np.where(known, bound * clock.length, (bound + relaxation * ~is_mean) * weight[entry])
    room += _ROUNDING * np.abs(room) - matrix.times(spent.effects)
    usage = matrix.by_decision(batch.effects)
    priority = np.where(is_mean, 1, _GAP_PRIORITY)

    # Hold back from each known budget what the rest of the period will need.
    if remaining and known.any():
        recent = matrix.select(known).times(state.served.cases.effects[-_RECENT:])
        bound = bound[known]
        blend = _tightest_blend(recent, bound)
        if blend is not None:  # The blend becomes one more budget.
            usage = np.concatenate([usage, usage[..., known] @ blend[:, None]], -1)
            recent = np.concatenate([recent, recent @ blend[:, None]], -1)
            bound = np.append(bound, blend @ bound)
            room = np.append(room, blend @ room[known])
            known = np.append(known, True)
            priority = np.append(priority, _BLEND_PRIORITY)
        room[known] -= _reserve(recent, bound, remaining, len(batch))
    actions = _repair(scores.reshape(-1, scores.shape[2]), usage, room, priority)
    return actions.reshape(scores.shape[:2])


def _reserve(recent: np.ndarray, bound: np.ndarray, remaining: int, batch_size: int) -> np.ndarray:
    """What the rest of the period will cost at its cheapest, with a margin where that varies."""
    cheapest = extremes(recent.reshape(-1, *recent.shape[2:]))[0]
    if not cheapest.any():
        return remaining * np.minimum(0, bound)
    cheapest = cheapest.reshape(len(recent), -1, len(bound)).sum(1)
    worst = cheapest.max(0)
    margin = 2 * (worst - cheapest.mean(0)) * np.sqrt(batch_size * min(remaining, batch_size))
    return remaining * np.minimum(worst, bound) + margin


def _tightest_blend(recent: np.ndarray, bound: np.ndarray) -> np.ndarray | None:
    """The weighting of the budgets that is hardest to meet. None if one action is cheapest in all.

    With a cap on the cheap model's share and another on the cost, using up the first early would
    leave only costly models for the end. A reserve for the blend prevents that.
    """
    if len(bound) < 2:
        return None
    usage = recent.mean((0, 1))  # (actions, budgets)
    if (usage == usage.min(0)).all(1).any():
        return None
    scale = divide(1.0, np.ptp(usage, axis=0))
    excess = (usage - bound / recent.shape[1]) * scale
    # The variables are the weights, which sum to 1, and the least blended excess of any action.
    # The program maximises that last one.
    result = linprog(
        np.append(np.zeros(len(bound)), -1),
        A_ub=np.column_stack([-excess, np.ones(len(excess))]),
        b_ub=np.zeros(len(excess)),
        A_eq=[np.append(scale > 0, 0)],
        b_eq=[1],
        bounds=[(0, None)] * len(bound) + [(None, None)],
    )
    return result.x[:-1] * scale if result.success else None


def _repair(
    scores: np.ndarray, usage: np.ndarray, room: np.ndarray, priority: np.ndarray
) -> np.ndarray:
    """Start from the best actions, and greedily switch those that remove excess most cheaply."""
    actions = scores.argmax(1)
    beyond = at_actions(usage, actions).sum(0) - room
    if (beyond <= 0).all():
        return actions
    penalty = divide(priority, np.ptp(usage, axis=1).max(0))

    def best_switches(decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each decision, the least score lost for a unit of excess removed, and that action."""
        current = decisions, actions[decisions], None
        excess = beyond.clip(0) @ penalty
        removed = excess - (beyond + usage[decisions] - usage[current]).clip(0) @ penalty
        lost = scores[current] - scores[decisions]
        ratios = np.full(removed.shape, np.inf)
        np.divide(lost, removed, out=ratios, where=removed > 1e-9 * excess)
        return ratios.min(1), ratios.argmin(1)

    # A switch changes few other ratios, so each is recomputed only when it reaches the heap's top.
    switched = True
    while switched and beyond.max() > 0:
        switched = False
        ratios = best_switches(np.arange(len(scores)))[0].tolist()
        heap = sorted((ratio, decision) for decision, ratio in enumerate(ratios) if ratio < np.inf)
        while heap and beyond.max() > 0:
            decision = heapq.heappop(heap)[1]
            [ratio], [action] = best_switches(np.array([decision]))
            if ratio < np.inf:
                if not heap or ratio <= heap[0][0]:
                    beyond += usage[decision, action] - usage[decision, actions[decision]]
                    actions[decision] = action
                    switched = True
                heapq.heappush(heap, (ratio, decision))
    return actions
