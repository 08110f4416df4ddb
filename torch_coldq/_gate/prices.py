"""Choosing the prices: the least at which the cases to come would meet the limits, less the debt.

The cases to come are taken to be like the recent ones. Each entry's price is found exactly, with
the others held still, and that is repeated until none moves.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import SIGNS, divide
from .records import LONGEST, Cases, Entries, along, extremes, picked

# Spans of time are counted in events, so that they fit any rate. An event is a case with the
# rarer outcome: a flag under a cap of 1%, or a miss under a floor of 99%.
_EVENTS = 10  # in a horizon
_LOOK_BACK = 0.25  # of the rest of a period
_UNHURRIED = 3  # horizons to repay a debt in, where the batch at hand can be priced exactly
# Late labels show a price's effect late, so a debt is repaid over these multiples of the delay.
# Between two limits an overshoot is an excess too, which calls for more patience.
_DELAYS, _DELAYS_IN_A_BAND = 0.4, 4
_MOST_SLACK, _MOST_DEBT = 0.5, 2  # the queue's bounds, as shares of a horizon's room and range
_LEAST_DEBT = 250  # cases that the upper bound allows for besides
_SPENDING = 0.1  # of the room inside a limit: how far outside it saved slack may lead
_FORGOTTEN = 30  # memories, after which a case has too small a share to matter
_SWEEPS = 4
_HIGHEST = 1e4  # of a price times a typical cost, over the range of the scores


@dataclass(frozen=True)
class Plan:
    """Some of the entries, over the cases that stand for those to come."""

    numbers: np.ndarray  # which entries
    late: bool
    scores: np.ndarray  # (decisions, actions)
    costs: np.ndarray  # as in `Cases`
    totals: np.ndarray  # (decisions, actions, entries): what each action would add
    matrix: np.ndarray  # (entries, rows): from a price on an entry to prices on the rows
    aims: np.ndarray  # (2, entries): for the sums of `totals`
    debt: np.ndarray  # (2, entries): within its bounds


def plan_served(
    entries: Entries, window: Cases, batch: Cases, debt: np.ndarray, remaining: int | None
) -> Plan:
    """For the entries that need no labels, over the batch at hand and the cases after it.

    Args:
        window: The recent cases, which end with the batch.
        debt: With a period, its excess so far.
        remaining: The cases of the period that come after the batch, if there is a period.
    """
    numbers = np.flatnonzero(~entries.late)
    entries, debt = entries[numbers], debt[:, numbers]
    cases = window if len(window) >= len(batch) else batch
    scale = _Scale.of(entries, cases)
    if remaining is None:
        memory = ahead = _UNHURRIED * scale.horizon
    else:
        memory, ahead = np.maximum(scale.horizon, _LOOK_BACK * remaining), np.array(remaining)
    cases, shares = _forecast(cases, memory, ahead)
    shares[-len(batch) :] += 1
    return _plan(numbers, entries, cases, shares, debt, scale if remaining is None else None)


def plan_labelled(entries: Entries, window: Cases, debt: np.ndarray, waiting: np.ndarray) -> Plan:
    """For the entries that need labels. `waiting` is the weight of the labels still to come."""
    numbers = np.flatnonzero(entries.late)
    entries, debt = entries[numbers], debt[:, numbers]
    scale = _Scale.of(entries, window)
    horizon = np.maximum(scale.horizon, 2 * window.ages[-1])  # no less than a batch
    delay = divide(waiting[numbers], scale.weight)
    ahead = horizon + delay * np.where(entries.signs.all(0), _DELAYS_IN_A_BAND, _DELAYS)
    cases, shares = _forecast(window, horizon + delay, ahead)
    return _plan(numbers, entries, cases, shares, debt, scale, delay)


@dataclass(frozen=True)
class _Scale:
    """What decisions can do to each entry, by the recent cases."""

    weight: np.ndarray  # of one case
    reach: np.ndarray  # from the least figure that they could give to the most
    room: np.ndarray  # (2, entries): how far inside each bound they could go
    horizon: np.ndarray  # in cases

    @classmethod
    def of(cls, entries: Entries, cases: Cases) -> "_Scale":
        weight, matrix = entries.scaled(cases.weights.sum(0))
        least, most = extremes(along(cases.effects, matrix))
        ends = divide(np.stack([most.sum(0), least.sum(0)]), weight)
        room, reach = entries.signs * (entries.finite_bounds - ends), ends[0] - ends[1]
        rarer = np.where(entries.signs, np.abs(np.minimum(room, reach - room)), np.inf).min(0)
        spans = most - least
        worth = divide(spans.sum(0) ** 2, (spans**2).sum(0))  # uneven effects count as fewer cases
        events = divide(np.minimum(rarer, reach / 2), reach) * worth / len(cases)
        horizon = _EVENTS / np.maximum(events, _EVENTS / LONGEST)
        return cls(weight=weight / len(cases), reach=reach, room=room.clip(0), horizon=horizon)


def _forecast(cases: Cases, memory: np.ndarray, ahead: np.ndarray) -> tuple[Cases, np.ndarray]:
    """How many of the cases `ahead` each recent one stands for. The long tail steadies that."""
    cases = cases[-np.count_nonzero(cases.ages <= cases.ages[-1] + _FORGOTTEN * memory.max()) :]
    shares = 1 / np.square(memory + cases.ages[:, None])
    return cases, shares * (ahead / shares.sum(0))


def _plan(
    numbers: np.ndarray,
    entries: Entries,
    cases: Cases,
    shares: np.ndarray,
    debt: np.ndarray,
    scale: _Scale | None,
    delay: np.ndarray | float = 0.0,
) -> Plan:
    """With a `scale`, the debt is a queue, bounded on both sides. Without, all of it is due."""
    weight, matrix = entries.scaled(shares.T @ cases.weights)
    due = debt
    if scale is not None:
        slack = _MOST_SLACK * scale.room * np.sqrt(weight * scale.weight * scale.horizon)
        most = _MOST_DEBT * scale.reach * (weight + (_LEAST_DEBT + delay) * scale.weight)
        debt = np.where(weight > 0, np.clip(debt, -slack, np.where(most, most, np.inf)), debt)
        # The last of the room costs the most gain, so only a deep debt comes near using it.
        room = scale.room * weight
        eased = room * (1 - (1 + divide(debt.clip(0), 3 * room)) ** -3)
        spare = _SPENDING * np.minimum(scale.room, np.diff(entries.bounds, axis=0) / 2) * weight
        due = np.where((room > 0) & (debt > 0), eased, np.maximum(debt, -spare))
    aims = entries.finite_bounds * weight - SIGNS * due
    aims = np.where(entries.signs * weight, aims, SIGNS * np.inf)
    crossed = aims[0] > aims[1]
    aims[:, crossed] = aims[:, crossed].mean(0)
    totals = along(cases.effects, matrix)
    totals *= shares.repeat(cases.scores.shape[1], 0)[:, None]
    if late := bool(entries.late.all()):  # made-up labels give no units: a price is a score's shift
        matrix = divide(matrix, _spans(along(cases.costs, matrix)).max(0)[:, None])
    return Plan(
        numbers=numbers,
        late=late,
        scores=cases.scores.reshape(totals.shape[:2]),
        costs=cases.costs,
        totals=totals,
        matrix=matrix,
        aims=aims,
        debt=debt,
    )


def solve(plans: list[Plan], prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the last prices: those of the entries, and what they come to on the rows."""
    matrix = np.zeros((len(prices), plans[0].matrix.shape[1]))
    for some in plans:
        matrix[some.numbers] = some.matrix
    prices = prices * matrix.any(1)
    for _ in range(_SWEEPS if len(prices) > 1 else 1):
        before = prices.copy()
        for some in plans:
            _sweep(some, matrix, prices)
        if np.allclose(prices, before, rtol=1e-3, atol=0):
            break
    return prices, prices @ matrix


def _sweep(some: Plan, matrix: np.ndarray, prices: np.ndarray) -> None:
    scores, sums = some.scores - along(some.costs, prices @ matrix), None
    for place, entry in enumerate(some.numbers):
        low, high = some.aims[:, place]
        if not prices[entry]:
            if sums is None:
                sums = picked(some.totals, scores.argmax(1)).sum(0)
            if low <= sums[place] <= high:
                continue
        costs = along(some.costs, matrix[entry])
        scores = scores + prices[entry] * costs
        prices[entry] = _price(scores, costs, some.totals[..., place], low, high, some)
        scores, sums = scores - prices[entry] * costs, None


def _price(
    scores: np.ndarray, costs: np.ndarray, totals: np.ndarray, low: float, high: float, some: Plan
) -> float:
    """The price nearest 0 that brings the sum between the aims, or else nearest to them."""
    actions = scores.argmax(1)
    start = picked(totals, actions).sum()
    if low <= start <= high:
        return 0.0
    side, aim = (1, high) if start > high else (-1, low)
    spans = _spans(costs)
    if not spans.any():
        return 0.0
    spread = np.ptp(some.scores) or 1.0
    highest = (2 if some.late else _HIGHEST) * spread / spans[spans > 0].mean()
    options, close = [(side * (start - aim), 0.0, 0)], 1e-9 * abs(aim)
    # Before the labels, it is not known whether a higher threshold helps or a lower one.
    for sign in (side, -side) if some.late else (side,):
        points, changes = _switches(scores, sign * costs, side * totals, actions)
        points = points[: np.searchsorted(points, highest)]
        if len(points):
            after = np.append(points[1:], points[-1] + 1e-3 * spread / spans.max())
            beyond = side * (start - aim) + changes[: len(points)].cumsum()
            beyond = np.where(after > points, np.maximum(beyond, close), np.inf)
            best = beyond.argmin()
            options.append((beyond[best], (points[best] + after[best]) / 2, sign))
            if beyond[best] <= close:
                break
    _, price, sign = min(options)
    return sign * price


def _switches(
    scores: np.ndarray, costs: np.ndarray, totals: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices at which a decision moves to a cheaper action, and what each adds to the sum."""
    points, changes = [], []
    for _ in range(scores.shape[1] - 1):
        saved = picked(costs, actions)[:, None] - costs
        lost = picked(scores, actions)[:, None] - scores
        at = np.divide(lost, saved, out=np.full(saved.shape, np.inf), where=saved > 0)
        cheaper = at.argmin(1)
        point = picked(at, cheaper)
        moves = np.flatnonzero(point < np.inf)
        points.append(point[moves])
        changes.append((picked(totals, cheaper) - picked(totals, actions))[moves])
        scores, costs, totals, actions = scores[moves], costs[moves], totals[moves], cheaper[moves]
        if not len(moves):
            break
    order = np.argsort(joined := np.concatenate(points))
    return joined[order], np.concatenate(changes)[order]


def _spans(values: np.ndarray) -> np.ndarray:
    least, most = extremes(values)
    return most - least
