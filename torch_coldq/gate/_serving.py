"""How a batch of cases, or of their labels, changes a gate's state."""

from dataclasses import replace
from typing import Any

import numpy as np

from ._batch import TabulatedBatch
from ._budget import keep_within_budgets
from ._feedback import LabelCoverage, clip_for_exploration, labelled_actions, without_stale
from ._forecast import forecast_labelled, forecast_served
from ._prices import make_plan, prices_on_rows, solve_prices
from ._records import MAX_WINDOW, Cases, Sums
from ._scores import allowed_only, ruled_out
from ._state import Clock, State

_REPRICE_EVERY = 16  # The prices are solved for again after at most this many cases.
_TIE_BREAK = 1e-7  # Costs are raised by up to this share, so that a price can split equal scores.
_FREQUENCY_PERIODS = 5  # A group's frequency is averaged over about this many periods.


def adopt_bounds(state: State | None, batch: TabulatedBatch) -> State:
    """The state with the batch's bounds. Nothing else about the limits may have changed."""
    if state is None:
        return State.initial(batch.outline, batch.entries)
    old, new = state.entries, batch.entries
    if old is new:
        return state
    # The terms are sorted, because a checkpoint of format 1 does not keep their order.
    old_terms, new_terms = (np.sort(e.top * (1 + e.picks)).tolist() for e in (old, new))
    if (
        state.outline != batch.outline
        or old_terms != new_terms
        or (old.needs_labels != new.needs_labels).any()
    ):
        raise ValueError(
            f"the limits have changed from {state.outline} to {batch.outline}. Only bounds may "
            "change. Give the same columns each time, and list all the groups in num_groups or "
            "categories. Other limits need a new gate"
        )
    changed = (old.limits != new.limits).any(0)
    bounds_changed = state.bounds_changed | (changed & state.this_period.weights.any())
    outdated = state.outdated or bool(changed.any())
    return replace(state, entries=new, bounds_changed=bounds_changed, outdated=outdated)


def serve(
    state: State, batch: TabulatedBatch, clock: Clock, coverage: LabelCoverage
) -> tuple[State, np.ndarray, np.ndarray]:
    """Decide a batch, and return the new state, the priced scores and the actions.

    The batch lies within one period, and `clock` has already counted it.
    """
    masked = ruled_out(batch.cases.scores, state.served.cases.scores)
    cases = allowed_only(_break_ties(batch.cases, state.served_count), masked)
    count = state.served_count + len(cases)
    averaged_over = min(count, _FREQUENCY_PERIODS * clock.length) if clock.length else count
    rate = min(len(cases) / averaged_over, 1)
    state = replace(
        state,
        per_case=state.per_case & batch.per_case,
        frequency=state.frequency + rate * ((cases.weights > 0).mean(0) - state.frequency),
        served=state.served.add(cases),
        days=state.days.add(cases, clock.seen - len(cases), clock.length),
        served_count=count,
    )

    # The prices are solved for more often while cases are few, and as the period runs out.
    interval = min(_REPRICE_EVERY, len(state.served.cases) / 4)
    if clock.length:
        interval = min(interval, clock.remaining / 4)
    hard = state.hard(clock)
    if state.outdated or len(state.served.waiting) >= interval:
        state = _reprice(state, clock, hard, cases, coverage)

    scores = cases.priced(state.row_prices)
    if hard.any():
        actions = keep_within_budgets(state, clock, hard, cases, scores)
    else:
        actions = scores.argmax(2)
    state = _add_sums(state, cases.sums(actions, ~state.entries.rows_needing_labels), ~hard)

    if masked.any():  # Undo `allowed_only`, which made each masked action a copy of the best one.
        chose_masked = np.take_along_axis(masked, actions[..., None], 2)[..., 0]
        actions = np.where(chose_masked, batch.cases.scores.argmax(2), actions)
        scores = np.where(masked, batch.cases.scores, scores)
    return state, scores, actions


def add_labels(state: State, batch: TabulatedBatch, actions: np.ndarray) -> State:
    """Count cases whose labels have come, given the actions that were served."""
    cases = _break_ties(batch.cases, state.labelled_count)
    rows = state.entries.rows_needing_labels
    relevant = cases.weights[:, rows].any(1) | cases.effects[..., rows].any((1, 2, 3))
    allowed = allowed_only(cases, ruled_out(cases.scores, state.served.cases.scores))
    labelled = state.labelled.add(allowed[relevant].as_one_batch())
    due = len(labelled.waiting) >= _REPRICE_EVERY
    return _add_sums(
        state,
        cases.sums(actions, rows),
        state.entries.needs_labels,
        labelled=labelled.merged() if due else labelled,
        labelled_count=state.labelled_count + len(cases),
        outdated=state.outdated or due,
    )


def _reprice(
    state: State, clock: Clock, hard: np.ndarray, batch: Cases, coverage: LabelCoverage
) -> State:
    """Forecast the cases to come, and solve for the prices at which they would meet the limits."""
    entries = state.entries
    new_cases = state.served.waiting
    served, labelled = state.served.merged(), state.labelled.merged()
    days = replace(state.days, today=state.days.today.merged())
    outstanding, selected = state.outstanding, coverage.selected
    if selected is not None:
        shut_rows = entries.picks[state.held_back > 0, 0]
        labelled = replace(labelled, cases=without_stale(labelled.cases, shut_rows))
        outstanding = max(selected - coverage.count, 0) // new_cases.scores.shape[1]
    state = replace(state, served=served, labelled=labelled, days=days, outdated=False)

    # Each kind of entry has its own forecast. The hard ones come last, to have the final say.
    forecasts = []
    if len(labelled.cases):
        weight = entries.weigh(state.stream.weights)[0]
        outstanding_weight = weight * min(outstanding, MAX_WINDOW) / state.labelled_count
        forecasts.append(forecast_labelled(entries, labelled.cases, outstanding_weight))
    over_stream = ~hard & ~entries.needs_labels
    if over_stream.any():
        forecasts.append(forecast_served(entries, over_stream, served.cases, batch))
    if hard.any():
        recent = forecast_served(entries, hard, served.cases, batch, clock.remaining, clock.length)
        forecasts.append(days.blend(recent, clock.remaining, clock.length))
    if not forecasts:
        return state

    owed = np.where(hard, entries.excess(state.this_period), state.debt)
    plans = [make_plan(forecast, owed) for forecast in forecasts]
    prices = solve_prices(plans, state.prices)
    row_prices = prices_on_rows(plans, prices)
    revised = [forecast.without_past_incidents(prices, row_prices) for forecast in forecasts]
    if any(new is not old for new, old in zip(revised, forecasts, strict=True)):
        plans = [make_plan(forecast, owed) for forecast in revised]
        prices = solve_prices(plans, prices)
    if selected is not None and plans[0].needs_labels:
        actions = labelled_actions(entries, state.stream, labelled.cases)
        usual_share = np.minimum(actions, coverage.count) / state.served_count
        prices, missed = clip_for_exploration(
            plans, prices, state.prices, served.cases, usual_share
        )
        state = replace(state, held_back=(missed > 0) * (state.held_back + missed * len(new_cases)))

    debt = state.debt.copy()
    for plan in plans[:-1] if hard.any() else plans:  # The hard entries have no debt.
        debt[:, plan.indices] = plan.debt
    debt_capped = state.debt_capped | (debt < state.debt).any(0)
    row_prices = prices_on_rows(plans, prices)
    return replace(state, debt=debt, debt_capped=debt_capped, prices=prices, row_prices=row_prices)


def _add_sums(state: State, sums: Sums, with_debt: np.ndarray, **changes: Any) -> State:
    """Add a batch's sums to the stream's and the period's, and update the marked entries' debts."""
    entries, debt = state.entries, state.debt
    stream = state.stream + sums
    if (with_debt & entries.using(sums.weights > 0)).any():
        # A gap is no sum over batches, so a debt grows by the change in the whole stream's excess.
        debt = debt + with_debt * (entries.excess(stream) - entries.excess(state.stream))
    return replace(state, stream=stream, this_period=state.this_period + sums, debt=debt, **changes)


def _break_ties(cases: Cases, cases_before: int) -> Cases:
    """Raise each decision's costs by its own tiny share, from the golden-ratio sequence."""
    count, decisions = cases.scores.shape[:2]
    positions = np.arange(count * decisions) + cases_before * decisions
    jitter = positions * (5**0.5 - 1) / 2 % 1
    return replace(cases, costs=cases.costs * (1 + _TIE_BREAK * jitter).reshape(count, -1, 1, 1))
