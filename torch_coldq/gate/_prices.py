"""Solving for the least prices at which the forecast cases would meet the limits and repay debts.

The method is coordinate descent. Each entry's price is found exactly with the others held fixed.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import SIGNS, divide
from ._forecast import Forecast
from ._records import Cases, SparseMatrix, at_actions, extremes

_MAX_SLACK = 0.5  # Saved slack is at most about this share of the room in a forecast's cases.
# A debt is at most _MAX_DEBT times the reach of a forecast's cases and _EXTRA_CASES more.
_MAX_DEBT = 2
_EXTRA_CASES = 250
_MAX_SPENDING = 0.1  # Saved slack may move a target outside its bound by this share of the room.
_MAX_SWEEPS = 4  # Coordinate descent passes over the entries at most this many times.
_MAX_CHARGE = 1e4  # A typical charge is at most this many times the range of the scores.


@dataclass(frozen=True)
class GatePlan:
    """The targets that some entries' totals must meet, over the cases of a forecast."""

    indices: np.ndarray  # These are the positions of the entries among all of the gate's.
    needs_labels: bool
    cases: Cases
    totals: np.ndarray  # Each action adds this to the totals: (decisions, actions, entries).
    matrix: SparseMatrix  # This maps the rows' costs to what each entry's price is charged on.
    targets: np.ndarray  # Each total must lie between these two: (2, entries).
    debt: np.ndarray  # This is the debt after clipping to its bounds: (2, entries).


def make_plan(forecast: Forecast, debt: np.ndarray) -> GatePlan:
    """Set each target to the entry's bound, tightened by as much of its debt as is due."""
    entries, cases, scale = forecast.entries, forecast.cases, forecast.scale
    in_batch = np.arange(len(cases)) >= len(cases) - forecast.batch_size
    counts = forecast.counts + in_batch[:, None]
    weight, matrix = entries.weigh(np.einsum("ce,cet->et", counts, cases.weights[:, entries.picks]))

    debt = debt[:, forecast.indices]
    if scale is None:
        due = debt
    else:
        max_slack = _MAX_SLACK * scale.room * np.sqrt(weight * scale.weight * scale.horizon)
        extra_weight = (_EXTRA_CASES + forecast.delay) * scale.weight
        max_debt = _MAX_DEBT * scale.reach * (weight + extra_weight)
        max_debt = np.where(max_debt, max_debt, np.inf)
        debt = np.where(weight > 0, np.clip(debt, -max_slack, max_debt), debt)
        # The last of the room costs the most gain, so the repayment only tends to all of it.
        room = scale.room * weight
        repayment = room * (1 - (1 + divide(debt.clip(0), 3 * room)) ** -3)
        half_width = np.diff(entries.bounds, axis=0) / 2
        max_spending = _MAX_SPENDING * np.minimum(scale.room, half_width) * weight
        due = np.where((room > 0) & (debt > 0), repayment, np.maximum(debt, -max_spending))

    targets = entries.finite_bounds * weight - SIGNS * due
    targets = np.where(entries.signs * weight, targets, SIGNS * np.inf)
    crossed = targets[0] > targets[1]
    targets[:, crossed] = targets[:, crossed].mean(0)
    totals = matrix.by_decision(cases.effects) * counts.repeat(cases.scores.shape[1], 0)[:, None]
    needs_labels = bool(entries.needs_labels.all())
    if needs_labels:  # Costs from made-up labels have no units, so the price takes the scores'.
        widest = _ranges(matrix.by_decision(cases.costs)).max(0)
        matrix = matrix._replace(factors=divide(matrix.factors, widest[:, None]))
    return GatePlan(forecast.indices, needs_labels, cases, totals, matrix, targets, debt)


def solve_prices(plans: list[GatePlan], start: np.ndarray) -> np.ndarray:
    """The prices of all the entries, starting the search from `start`."""
    prices = np.zeros_like(start)
    for plan in plans:
        prices[plan.indices] = start[plan.indices] * plan.matrix.factors.any(1)
    for _ in range(_MAX_SWEEPS if len(prices) > 1 else 1):
        before = prices.copy()
        for plan in plans:
            _sweep(plan, plans, prices)
        if np.allclose(prices, before, rtol=1e-3, atol=0):
            break
    return prices


def prices_on_rows(plans: list[GatePlan], prices: np.ndarray) -> np.ndarray:
    """The price of a unit of cost in each row, given the entries' prices."""
    rows = plans[0].cases.weights.shape[1]
    return np.sum([plan.matrix.transposed_times(prices[plan.indices], rows) for plan in plans], 0)


def _sweep(plan: GatePlan, plans: list[GatePlan], prices: np.ndarray) -> None:
    """Solve for the price of each of `plan`'s entries in turn, and write it into `prices`."""

    def priced_scores() -> np.ndarray:
        return plan.cases.priced(prices_on_rows(plans, prices)).reshape(plan.totals.shape[:2])

    scores = priced_scores()
    actions = scores.argmax(1)
    typical_score = np.median(np.abs(plan.cases.scores[-64:]).max(2))
    for column, entry in enumerate(plan.indices):
        low, high = plan.targets[:, column]
        if not prices[entry] and low <= at_actions(plan.totals[..., column], actions).sum() <= high:
            continue
        costs = plan.matrix.select(column).by_decision(plan.cases.costs)
        charges = prices[entry] * costs
        prices[entry] = 0
        # Adding back a huge charge would not restore the scores that it has rounded away.
        is_huge = np.abs(charges).max() > 1e6 * typical_score > 0
        scores = priced_scores() if is_huge else scores + charges
        prices[entry] = _solve_price(plan, column, scores, costs)
        scores = scores - prices[entry] * costs
        actions = scores.argmax(1)


def _solve_price(plan: GatePlan, column: int, scores: np.ndarray, costs: np.ndarray) -> float:
    """The price nearest 0 that brings one entry's total between its targets, or nearest to them."""
    low, high = plan.targets[:, column]
    totals = plan.totals[..., column]
    actions = scores.argmax(1)
    total = at_actions(totals, actions).sum()
    if low <= total <= high:
        return 0.0
    ranges = _ranges(costs)
    if not ranges.any():
        return 0.0
    side, target = (1, high) if total > high else (-1, low)
    excess, tolerance = side * (total - target), 1e-9 * abs(target)
    score_range = np.ptp(plan.cases.scores - plan.cases.scores[..., :1]) or 1.0
    max_price = (2 if plan.needs_labels else _MAX_CHARGE) * score_range / ranges[ranges > 0].mean()

    options = [(excess, 0.0, 0)]  # Each has the excess that would be left, a price and its sign.
    # Without a case's label, it is not known whether a higher threshold helps or a lower one.
    for sign in (side, -side) if plan.needs_labels else (side,):
        points, changes = breakpoints(scores, sign * costs, side * totals, actions)
        points = points[: np.searchsorted(points, max_price)]
        if not len(points):
            continue
        # The candidate prices lie midway between one breakpoint and the next.
        next_points = np.append(points[1:], points[-1] + 1e-3 * score_range / ranges.max())
        left = excess + changes[: len(points)].cumsum()
        left = np.where(next_points > points, np.maximum(left, tolerance), np.inf)
        best = left.argmin()
        options.append((left[best], (points[best] + next_points[best]) / 2, sign))
        if left[best] <= tolerance:
            break
    _, price, sign = min(options)
    return sign * price


def breakpoints(
    scores: np.ndarray, costs: np.ndarray, totals: np.ndarray, actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted prices at which a decision moves to a cheaper action, and the total's changes."""
    points, changes = [], []
    for _ in range(scores.shape[1] - 1):
        saved = at_actions(costs, actions)[:, None] - costs
        lost = at_actions(scores, actions)[:, None] - scores
        break_even = np.divide(lost, saved, out=np.full(saved.shape, np.inf), where=saved > 0)
        cheaper = break_even.argmin(1)
        point = at_actions(break_even, cheaper)
        moves = np.flatnonzero(point < np.inf)
        points.append(point[moves])
        changes.append((at_actions(totals, cheaper) - at_actions(totals, actions))[moves])
        scores, costs, totals, actions = scores[moves], costs[moves], totals[moves], cheaper[moves]
        if not len(moves):
            break
    all_points = np.concatenate(points)
    order = np.argsort(all_points)
    return all_points[order], np.concatenate(changes)[order]


def _ranges(values: np.ndarray) -> np.ndarray:
    least, most = extremes(values)
    return most - least
