"""The dual of P_t without a domain: a quadratic program with one unknown for each entry."""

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

    An active-set method. Each λ lies in [−Q_lower, 0] or [0, Q_upper], and is either held at an
    end or free to put v on the limit. The bookkeeping is on lists, which beat arrays at this size.
    """
    (lower, upper), (below, above) = limits.tolist(), queues.tolist()
    if len(lower) == 1:
        (value,), ((square,),) = free_values.tolist(), gram.tolist()
        push = (value - min(max(value, lower[0]), upper[0])) / square
        return np.array([min(max(push, -below[0]), above[0])]), True
    slack, reach = tolerance.tolist(), np.sqrt(gram.diagonal()).tolist()
    entries = range(len(lower))
    lam = [min(max(x, -below[n]), above[n]) for n, x in enumerate(guess.tolist())]

    def segment(n: int, positive: bool) -> tuple[float, float, float]:
        return (0.0, above[n], upper[n]) if positive else (-below[n], 0.0, lower[n])

    free = {n: segment(n, lam[n] > 0) for n in entries if lam[n] and -below[n] < lam[n] < above[n]}
    values = (free_values - gram.dot(lam)).tolist()
    for _ in range(20 + 20 * len(lam)):
        if free:
            index = list(free)
            excess = [values[n] - free[n][2] for n in index]
            if len(index) == 1:
                moves = [excess[0] / reach[index[0]] ** 2]
            else:
                moves = np.linalg.solve(gram.take(index, 0).take(index, 1), excess).tolist()
            length, blocked = 1.0, None
            for n, move in zip(index, moves, strict=True):
                end = free[n][move > 0]
                if abs(end - lam[n]) < length * abs(move):
                    length, blocked = (end - lam[n]) / move, (n, end)
            for n, move in zip(index, moves, strict=True):
                lam[n] += length * move
            if blocked:
                n, lam[n] = blocked[0], blocked[1]
                del free[n]
            values = (free_values - gram.dot(lam)).tolist()
            if blocked:
                continue
        worst, entering = 0.0, None
        for n in entries:
            if n in free:
                continue
            rise = values[n] - (lower[n] if lam[n] < 0 else upper[n]) if lam[n] < above[n] else 0
            fall = (upper[n] if lam[n] > 0 else lower[n]) - values[n] if lam[n] > -below[n] else 0
            pull = max(rise, fall)
            if pull > slack[n] and pull > worst * reach[n]:
                worst, entering = pull / reach[n], (n, lam[n] > 0 or (lam[n] == 0 and rise > fall))
        if entering is None:
            return np.array(lam), True
        free[entering[0]] = segment(*entering)
    return np.array(lam), False
