"""The dual of P_t without a domain: a quadratic program with one unknown for each entry.

The bookkeeping is on lists, which are faster than arrays at this size.
"""

from collections.abc import Container

import numpy as np


def solve_box_qp(
    gram: np.ndarray,
    free_values: np.ndarray,
    limits: np.ndarray,
    queues: np.ndarray,
    guess: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """The multipliers λ at which v = free_values − gram @ λ is optimal, and whether it finished.

    That is: v is within its limits where λ = 0, on a limit where λ is strictly between 0 and that
    side's queue, and beyond it only where λ equals the queue. `gram` is positive definite.

    This is an active-set method. Each λ lies in [−Q_lower, 0] or in [0, Q_upper], and is either
    held at an end of that interval or free to put v on the limit.
    """
    sides = limits.tolist() + queues.tolist()
    lower, upper, lower_queue, upper_queue = sides
    if len(lower) == 1:
        value = free_values.item()
        needed = (value - min(max(value, lower[0]), upper[0])) / gram.item()
        return np.array([min(max(needed, -lower_queue[0]), upper_queue[0])]), True

    def side(n: int, is_upper: bool) -> tuple[float, float, float]:
        """The two ends of a free multiplier's interval, and the limit that it puts its value on."""
        return (0.0, upper_queue[n], upper[n]) if is_upper else (-lower_queue[n], 0.0, lower[n])

    tolerances = tolerance.tolist()
    norms = np.sqrt(gram.diagonal()).tolist()
    lam = [min(max(x, -lower_queue[n]), upper_queue[n]) for n, x in enumerate(guess.tolist())]
    free = {
        n: side(n, x > 0) for n, x in enumerate(lam) if x and -lower_queue[n] < x < upper_queue[n]
    }
    values = (free_values - gram.dot(lam)).tolist()
    for _ in range(20 + 20 * len(lam)):
        if free:
            # Find the moves of the free multipliers that put all their values on their limits.
            index = list(free)
            excess = [values[n] - free[n][2] for n in index]
            if len(index) == 1:
                moves = [excess[0] / norms[index[0]] ** 2]
            else:
                moves = np.linalg.solve(gram.take(index, 0).take(index, 1), excess).tolist()
            # Stop where the first of them reaches an end of its interval, and hold that one there.
            length, blocked, blocked_at = 1.0, None, 0.0
            for n, move in zip(index, moves, strict=True):
                end = free[n][1] if move > 0 else free[n][0]
                if abs(end - lam[n]) < length * abs(move):
                    length, blocked, blocked_at = (end - lam[n]) / move, n, end
            for n, move in zip(index, moves, strict=True):
                lam[n] += length * move
            if blocked is not None:
                lam[blocked] = blocked_at
                del free[blocked]
            values = (free_values - gram.dot(lam)).tolist()
            if blocked is not None:
                continue

        # Free the held multiplier along which the dual rises most steeply. If none, λ is optimal.
        steepest, entering, is_upper = 0.0, None, False
        for n, up, down in improvable(lam, values, sides, tolerances, skip=free):
            slope = max(up, down)
            if slope > steepest * norms[n]:
                steepest, entering = slope / norms[n], n
                is_upper = lam[n] > 0 or (lam[n] == 0 and up > down)
        if entering is None:
            return np.array(lam), True
        free[entering] = side(entering, is_upper)
    return np.array(lam), False


def improvable(
    multipliers: list[float],
    values: list[float],
    sides: list[list[float]],
    tolerances: list[float],
    skip: Container[int] = (),
) -> list[tuple[int, float, float]]:
    """The multipliers that could raise the dual by moving. There are none at the optimum.

    Args:
        sides: The lower limits, the upper limits, the lower queues and the upper queues.
        skip: The indices that need no check.

    Returns:
        Each one's index, and the dual's slope as it moves up and as it moves down. A slope is 0 if
        a queue bars the way, and counts only if it is above its tolerance.
    """
    lower, upper, lower_queue, upper_queue = sides
    found = []
    for n, lam in enumerate(multipliers):
        if n in skip:
            continue
        up = values[n] - (lower[n] if lam < 0 else upper[n]) if lam < upper_queue[n] else 0
        down = (upper[n] if lam > 0 else lower[n]) - values[n] if lam > -lower_queue[n] else 0
        if up > tolerances[n] or down > tolerances[n]:
            found.append((n, up, down))
    return found
