"""Keeping a period within its budgets, whatever the prices foresaw."""

import numpy as np
from scipy.optimize import linprog

from .._arrays import SIGNS, divide
from .records import Cases, Entries, Sums, along, extremes, picked

# Where not all can be kept, these give way to the budgets, a gap first.
_JOINT, _GAP = 1e-3, 1e-6
_ROUNDING = 1e-10
_RECENT = 512  # cases that show what the cheapest actions cost


def keep_within(
    entries: Entries,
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
        spent: In this period, before the batch.
        per_case: The entries that are means over all the cases.
        length, remaining: The period's cases, and those that come after the batch.
    """
    weight, matrix = entries.scaled(spent.weights + batch.weights.sum(0))
    side, entry = np.nonzero(np.isfinite(entries.bounds) & ~entries.late & (weight > 0))
    if not len(entry):
        return scores.argmax(2)
    sign, fixed, plain = SIGNS[side, 0], per_case[entry], entries.plain[entry]
    matrix, bound = sign[:, None] * matrix[entry], sign * entries.bounds[side, entry]
    early = max(2 * remaining / length - 1, 0) ** 2
    room = np.where(fixed, bound * length, (bound + early * ~plain) * weight[entry])
    room += _ROUNDING * np.abs(room) - matrix @ spent.effects
    priority = np.where(plain, 1, _GAP)
    if remaining and fixed.any():
        blend = _tightest_blend(window, matrix[fixed], bound[fixed])
        if blend is not None:
            matrix = np.vstack([matrix, blend @ matrix[fixed]])
            bound, room = (np.append(a, blend @ a[fixed]) for a in (bound, room))
            fixed, priority = np.append(fixed, True), np.append(priority, _JOINT)
        room[fixed] -= _reserve(window, matrix[fixed], bound[fixed], remaining, len(batch))
    usage = along(batch.effects, matrix)
    actions = _repair(scores.reshape(-1, scores.shape[2]), usage, room, priority)
    return actions.reshape(scores.shape[:2])


def _reserve(
    window: Cases, matrix: np.ndarray, bound: np.ndarray, remaining: int, size: int
) -> np.ndarray:
    """What the rest of the period will cost at the least, with a margin where that varies."""
    recent = window.effects[-_RECENT:]
    cheapest = extremes(along(recent, matrix))[0]
    if not cheapest.any():
        return remaining * np.minimum(0, bound)
    cheapest = cheapest.reshape(len(recent), -1, len(bound)).sum(1)
    worst = cheapest.max(0)
    margin = 2 * (worst - cheapest.mean(0)) * np.sqrt(size * min(remaining, size))
    return remaining * np.minimum(worst, bound) + margin


def _tightest_blend(window: Cases, matrix: np.ndarray, bound: np.ndarray) -> np.ndarray | None:
    """Weights on the budgets whose sum is hardest to meet, if no action is cheapest for them all.

    With a cap on the cheap model's share and another on the cost, using up the first early would
    leave only dear models for the end. Reserving for the blend prevents that.
    """
    if len(bound) < 2:
        return None
    usage = window.effects[-_RECENT:].mean((0, 1)) @ matrix.T  # (actions, budgets)
    if (usage == usage.min(0)).all(1).any():
        return None
    scale = divide(1.0, np.ptp(usage, axis=0))
    excess = (usage - bound / window.effects.shape[1]) * scale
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
    beyond = picked(usage, actions).sum(0) - room
    if (beyond <= 0).all():
        return actions
    penalty = divide(priority, np.ptp(usage, axis=1).max(0))
    while (excess := beyond.clip(0) @ penalty) > 0:
        changes = usage - picked(usage, actions)[:, None]
        removed = excess - (beyond + changes).clip(0) @ penalty
        helps = removed > 1e-9 * excess
        if not helps.any():
            break
        lost = picked(scores, actions)[:, None] - scores
        rank = np.divide(lost, removed, out=np.full(lost.shape, np.inf), where=helps)
        decision, action = np.unravel_index(rank.argmin(), rank.shape)
        actions[decision], beyond = action, beyond + changes[decision, action]
    return actions
