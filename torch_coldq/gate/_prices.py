"""Choosing the prices: the least at which the cases to come would meet the limits, less the debt.

Each entry's price is found exactly, with the others held still, and that is repeated until none
moves.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import SIGNS, divide
from ._forecast import Forecast
from ._records import Cases, SparseMatrix, at_actions, extremes

_MOST_SLACK, _MOST_DEBT = 0.5, 2  # Debt is bounded by these shares of a horizon's room and reach.
_LEAST_DEBT = 250  # The upper bound allows for this many cases besides.
_SPENDING = 0.1  # Saved slack may lead outside a limit by this share of the room inside it.
_SWEEPS = 4
_HIGHEST = 1e4  # A typical charge is at most this many times the range of the scores.


@dataclass(frozen=True)
class Plan:
    """What some of the entries must come to, over the cases of a forecast."""

    numbers: np.ndarray  # These are the entries' places among all of the gate's.
    needs_labels: bool
    cases: Cases
    totals: np.ndarray  # Each action would add this much: (decisions, actions, entries).
    matrix: SparseMatrix  # It turns a price on an entry into prices on the rows.
    aims: np.ndarray  # The sums of `totals` must lie between these: (2, entries).
    debt: np.ndarray  # This is the debt, clipped to its bounds: (2, entries).


def make_plan(forecast: Forecast, debt: np.ndarray) -> Plan:
    """With a scale, the debt is a queue, bounded on both sides. Without, all of it is due."""
    entries, cases, scale = forecast.entries, forecast.cases, forecast.scale
    shares = forecast.shares + (np.arange(len(cases)) >= len(cases) - forecast.at_hand)[:, None]
    weight, matrix = entries.scaled(
        np.einsum("ce,cep->ep", shares, cases.weights[:, entries.picks])
    )
    due = debt = debt[:, forecast.numbers]
    if scale is not None:
        slack = _MOST_SLACK * scale.room * np.sqrt(weight * scale.weight * scale.horizon)
        most = _MOST_DEBT * scale.reach * (weight + (_LEAST_DEBT + forecast.delay) * scale.weight)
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
    totals = matrix.along(cases.effects) * shares.repeat(cases.scores.shape[1], 0)[:, None]
    late = bool(entries.needs_labels.all())
    if late:  # Made-up labels give no units, so the price is made a shift of the scores.
        widest = _spans(matrix.along(cases.costs)).max(0)
        matrix = matrix._replace(factors=divide(matrix.factors, widest[:, None]))
    return Plan(forecast.numbers, late, cases, totals, matrix, aims, debt)


def solve_prices(plans: list[Plan], last: np.ndarray) -> np.ndarray:
    """The entries' prices, starting from the last ones."""
    prices = np.zeros_like(last)
    for some in plans:
        prices[some.numbers] = last[some.numbers] * some.matrix.factors.any(1)
    for _ in range(_SWEEPS if len(prices) > 1 else 1):
        before = prices.copy()
        for some in plans:
            _sweep(some, plans, prices)
        if np.allclose(prices, before, rtol=1e-3, atol=0):
            break
    return prices


def prices_on_rows(plans: list[Plan], prices: np.ndarray) -> np.ndarray:
    """What the entries' prices come to on the rows."""
    rows = plans[0].cases.weights.shape[1]
    return np.sum([some.matrix.on_rows(prices[some.numbers], rows) for some in plans], 0)


def _sweep(some: Plan, plans: list[Plan], prices: np.ndarray) -> None:
    def priced() -> np.ndarray:
        return some.cases.priced(prices_on_rows(plans, prices)).reshape(some.totals.shape[:2])

    scores = priced()
    actions, typical = scores.argmax(1), np.median(np.abs(some.cases.scores[-64:]).max(2))
    for place, entry in enumerate(some.numbers):
        (low, high), totals = some.aims[:, place], some.totals[..., place]
        if prices[entry] or not low <= at_actions(totals, actions).sum() <= high:
            costs = some.matrix.some(place).along(some.cases.costs)
            charges, prices[entry] = prices[entry] * costs, 0
            # Adding back a huge charge would not restore the scores that it has rounded away.
            scores = priced() if np.abs(charges).max() > 1e6 * typical > 0 else scores + charges
            prices[entry] = _price(scores, costs, totals, low, high, some)
            scores = scores - prices[entry] * costs
            actions = scores.argmax(1)


def _price(
    scores: np.ndarray, costs: np.ndarray, totals: np.ndarray, low: float, high: float, some: Plan
) -> float:
    """The price nearest 0 that brings the sum between the aims, or else nearest to them."""
    actions = scores.argmax(1)
    start = at_actions(totals, actions).sum()
    if low <= start <= high:
        return 0.0
    side, aim = (1, high) if start > high else (-1, low)
    spans = _spans(costs)
    if not spans.any():
        return 0.0
    spread = np.ptp(some.cases.scores - some.cases.scores[..., :1]) or 1.0
    highest = (2 if some.needs_labels else _HIGHEST) * spread / spans[spans > 0].mean()
    options, close = [(side * (start - aim), 0.0, 0)], 1e-9 * abs(aim)
    # Before the labels, it is not known whether a higher threshold helps or a lower one.
    for sign in (side, -side) if some.needs_labels else (side,):
        points, changes = switches(scores, sign * costs, side * totals, actions)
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


def switches(
    scores: np.ndarray, costs: np.ndarray, totals: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prices at which a decision moves to a cheaper action, and what each adds to the sum."""
    points, changes = [], []
    for _ in range(scores.shape[1] - 1):
        saved = at_actions(costs, actions)[:, None] - costs
        lost = at_actions(scores, actions)[:, None] - scores
        at = np.divide(lost, saved, out=np.full(saved.shape, np.inf), where=saved > 0)
        cheaper = at.argmin(1)
        point = at_actions(at, cheaper)
        moves = np.flatnonzero(point < np.inf)
        points.append(point[moves])
        changes.append((at_actions(totals, cheaper) - at_actions(totals, actions))[moves])
        scores, costs, totals, actions = scores[moves], costs[moves], totals[moves], cheaper[moves]
        if not len(moves):
            break
    order = np.argsort(joined := np.concatenate(points))
    return joined[order], np.concatenate(changes)[order]


def _spans(values: np.ndarray) -> np.ndarray:
    least, most = extremes(values)
    return most - least
