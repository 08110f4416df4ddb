"""Keeping a period within its budgets, whatever the prices foresaw."""

import heapq

import numpy as np
from scipy.optimize import linprog

from .._core.arrays import SIGNS, divide
from ._records import Cases, Entries, SparseMatrix, Sums, at_actions, extremes

# Where not all can be kept, these give way to the budgets, a gap first.
_JOINT, _GAP = 1e-3, 1e-6
_ROUNDING = 1e-10
_RECENT = 512  # So many cases show what the cheapest actions cost.


def keep_within(
    entries: Entries,
    hard: np.ndarray,
    batch: Cases,
    scores: np.ndarray,
    *,
    window: Cases,
    spent: Sums,
    per_case: np.ndarray,
    length: int,
    remaining: int,
) -> np.ndarray:
    """The actions with the best of these priced scores that leave the period within its limits.

    A mean over all the cases has a known budget, and may spend ahead. For any other, the weight
    still to come is unknown, so it must hold after every batch. A gap is let off that in the first
    half of the period, where a few cases would swing it.

    Args:
        hard: The entries that must hold in every period.
        spent: In this period, before the batch.
        per_case: The entries that are means over all the cases.
        length, remaining: The period's cases, and those that come after the batch.
    """
    weight, matrix = entries.scaled(spent.weights + batch.weights.sum(0))
    side, entry = np.nonzero(np.isfinite(entries.bounds) & hard & (weight > 0))
    if not len(entry):
        return scores.argmax(2)
    sign, fixed, plain = SIGNS[side, 0], per_case[entry], entries.is_mean[entry]
    matrix = SparseMatrix(matrix.picks[entry], sign[:, None] * matrix.factors[entry])
    bound, early = sign * entries.bounds[side, entry], max(2 * remaining / length - 1, 0) ** 2
    room = np.where(fixed, bound * length, (bound + early * ~plain) * weight[entry])
    room += _ROUNDING * np.abs(room) - matrix.times(spent.effects)
    usage, priority = matrix.along(batch.effects), np.where(plain, 1, _GAP)
    if remaining and fixed.any():
        recent, bound = matrix.some(fixed).times(window.effects[-_RECENT:]), bound[fixed]
        blend = _tightest_blend(recent, bound)
        if blend is not None:
            usage = np.concatenate([usage, usage[..., fixed] @ blend[:, None]], -1)
            recent = np.concatenate([recent, recent @ blend[:, None]], -1)
            bound, room = np.append(bound, blend @ bound), np.append(room, blend @ room[fixed])
            fixed, priority = np.append(fixed, True), np.append(priority, _JOINT)
        room[fixed] -= _reserve(recent, bound, remaining, len(batch))
    actions = _repair(scores.reshape(-1, scores.shape[2]), usage, room, priority)
    return actions.reshape(scores.shape[:2])


def _reserve(recent: np.ndarray, bound: np.ndarray, remaining: int, size: int) -> np.ndarray:
    """What the rest of the period will cost at the least, with a margin where that varies."""
    cheapest = extremes(recent.reshape(-1, *recent.shape[2:]))[0]
    if not cheapest.any():
        return remaining * np.minimum(0, bound)
    cheapest = cheapest.reshape(len(recent), -1, len(bound)).sum(1)
    worst = cheapest.max(0)
    margin = 2 * (worst - cheapest.mean(0)) * np.sqrt(size * min(remaining, size))
    return remaining * np.minimum(worst, bound) + margin


def _tightest_blend(recent: np.ndarray, bound: np.ndarray) -> np.ndarray | None:
    """Weights on the budgets whose sum is hardest to meet, if no action is cheapest for them all.

    With a cap on the cheap model's share and another on the cost, using up the first early would
    leave only dear models for the end. Reserving for the blend prevents that.
    """
    if len(bound) < 2:
        return None
    usage = recent.mean((0, 1))  # (actions, budgets)
    if (usage == usage.min(0)).all(1).any():
        return None
    scale = divide(1.0, np.ptp(usage, axis=0))
    excess = (usage - bound / recent.shape[1]) * scale
    # Maximise the least that any action's blended excess is.
    found = linprog(
        np.append(np.zeros(len(bound)), -1),
        A_ub=np.column_stack([-excess, np.ones(len(excess))]),
        b_ub=np.zeros(len(excess)),
        A_eq=[np.append(scale > 0, 0)],
        b_eq=[1],
        bounds=[(0, None)] * len(bound) + [(None, None)],
    )
    return found.x[:-1] * scale if found.success else None


def _repair(
    scores: np.ndarray, usage: np.ndarray, room: np.ndarray, priority: np.ndarray
) -> np.ndarray:
    """From the best actions, switch those that lose least for the excess they remove."""
    actions = scores.argmax(1)
    beyond = at_actions(usage, actions).sum(0) - room
    if (beyond <= 0).all():
        return actions
    penalty = divide(priority, np.ptp(usage, axis=1).max(0))

    def best_switches(decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each decision, the least score lost for a unit of excess, and the action."""
        now = decisions, actions[decisions], None
        excess = beyond.clip(0) @ penalty
        removed = excess - (beyond + usage[decisions] - usage[now]).clip(0) @ penalty
        lost, ranks = scores[now] - scores[decisions], np.full(removed.shape, np.inf)
        np.divide(lost, removed, out=ranks, where=removed > 1e-9 * excess)
        return ranks.min(1), ranks.argmin(1)

    # A switch changes few other ranks, so each is checked only when it comes to the front.
    switched = True
    while switched and beyond.max() > 0:
        ranks, switched = best_switches(np.arange(len(scores)))[0].tolist(), False
        queue = sorted((rank, decision) for decision, rank in enumerate(ranks) if rank < np.inf)
        while queue and beyond.max() > 0:
            decision = heapq.heappop(queue)[1]
            [rank], [action] = best_switches(np.array([decision]))
            if queue and queue[0][0] < rank < np.inf:
                heapq.heappush(queue, (rank, decision))
            elif rank < np.inf:
                beyond += usage[decision, action] - usage[decision, actions[decision]]
                actions[decision], switched = action, True
                heapq.heappush(queue, (rank, decision))
    return actions
