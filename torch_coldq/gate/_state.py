"""All that a gate remembers, and how a batch changes it. Nothing is changed in place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arrays import SIGNS
from ._budget import keep_within
from ._days import Days
from ._feedback import LabelCoverage, exploring, labelled_actions, without_stale
from ._forecast import forecast_labelled, forecast_served
from ._limits import Outline, TabulatedBatch
from ._prices import make_plan, prices_on_rows, solve_prices
from ._records import MAX_WINDOW, Cases, Entries, Sums, Window
from ._scores import allowed_only, ruled_out

_STALE = 16  # At most this many cases are served before the prices are chosen afresh.
_TIE = 1e-7  # Costs differ by up to this share, so that a price can part equal scores.
_RARE_COUNT, _RARE_SHARE = 10, 0.1  # A rare group has fewer of a period's cases than both of these.
_PERIODS = 5  # A group's frequency is its mean over about this many periods.


@dataclass(frozen=True)
class Clock:
    period: int  # The gate was made with this period, where 0 stands for None.
    length: int  # The current period has this many cases, or 0 if there is none.
    automatic: bool = True  # The period ends by its count, and not at `begin`.
    seen: int = 0  # So many cases have come in this period.

    @property
    def full(self) -> bool:
        return self.automatic and 0 < self.length <= self.seen


@dataclass(frozen=True)
class State:
    outline: Outline
    entries: Entries
    per_case: np.ndarray  # These entries have always been means over all the cases alike.
    frequency: np.ndarray  # This share of the cases counts in each row.
    served: Window
    labelled: Window  # It has only the cases that count in some limit.
    days: Days
    stream: Sums
    this_period: Sums
    bounds_changed: np.ndarray  # These entries had their limits changed in this period.
    worst: np.ndarray  # This is the figure of the finished period that had the largest excess.
    worst_excess: np.ndarray
    debt: np.ndarray  # These are the queues, in the units of the entries' totals: (2, entries).
    debt_capped: np.ndarray  # The debt of these entries has reached its upper bound.
    held_back: np.ndarray  # Each entry has held back so many usual actions since it all but shut.
    prices: np.ndarray
    row_prices: np.ndarray
    served_count: int = 0
    labelled_count: int = 0
    outdated: bool = True  # The prices must be chosen afresh.
    weighted: bool = False  # The latest cases were served with sample weights.

    @classmethod
    def first(cls, outline: Outline, entries: Entries) -> "State":
        size, rows = len(entries.needs_labels), entries.rows
        none = Cases.empty(*outline.layout.shape, rows)
        return cls(
            outline=outline,
            entries=entries,
            per_case=np.ones(size, bool),
            frequency=np.zeros(rows),
            served=Window.like(none),
            labelled=Window.like(none),
            days=Days(Window.like(none), none),
            stream=Sums.empty(rows),
            this_period=Sums.empty(rows),
            bounds_changed=np.zeros(size, bool),
            worst=np.full(size, np.nan),
            worst_excess=np.full(size, -np.inf),
            debt=np.zeros((2, size)),
            debt_capped=np.zeros(size, bool),
            held_back=np.zeros(size),
            prices=np.zeros(size),
            row_prices=np.zeros(rows),
        )

    @property
    def outstanding(self) -> int:
        return max(self.served_count - self.labelled_count, 0)

    def rare_rows(self, clock: Clock) -> np.ndarray:
        return (self.frequency * clock.length < _RARE_COUNT) & (self.frequency < _RARE_SHARE)

    def hard(self, clock: Clock) -> np.ndarray:
        """The entries that must hold in every period. The others hold over the stream.

        One case moves a rare group's rate so far that the other groups could not follow it.
        """
        entries = self.entries
        if not clock.length or entries.is_mean.all():
            return ~entries.needs_labels & bool(clock.length)
        return ~entries.needs_labels & (entries.is_mean | ~entries.using(self.rare_rows(clock)))


@dataclass(frozen=True)
class Memory:
    """All that a gate keeps. A call builds a new one, and swaps it in when nothing can fail."""

    clock: Clock
    state: State | None = None  # There is none until the first cases come.
    coverage: LabelCoverage = LabelCoverage()
    warned: frozenset[str] = frozenset()

    @property
    def outline(self) -> Outline | None:
        return None if self.state is None else self.state.outline


def admit(state: State | None, batch: TabulatedBatch) -> State:
    """With the batch's bounds, if its limits are otherwise the same."""
    if state is None:
        return State.first(batch.outline, batch.entries)
    old, new = state.entries, batch.entries
    if old is new:
        return state
    forms = [np.sort(entries.top * (1 + entries.picks)).tolist() for entries in (old, new)]
    if (
        state.outline != batch.outline
        or forms[0] != forms[1]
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
    """The new state, the priced scores, and the actions. The batch lies within one period."""
    barred = ruled_out(batch.cases.scores, state.served.cases.scores)
    cases = allowed_only(_untied(batch.cases, state.served_count), barred)
    count, remaining = state.served_count + len(cases), clock.length - clock.seen - len(cases)
    remaining = max(remaining, 0)
    rate = min(len(cases) / min(count, _PERIODS * clock.length or count), 1)
    state = replace(
        state,
        per_case=state.per_case & batch.per_case,
        frequency=state.frequency + rate * ((cases.weights > 0).mean(0) - state.frequency),
        served=state.served.add(cases),
        days=state.days.add(cases, clock.seen, clock.length),
        served_count=count,
    )
    # Prices are chosen afresh more often while cases are few, and as the period runs out.
    patience = min(_STALE, len(state.served.cases) / 4, remaining / 4 if clock.length else _STALE)
    hard = state.hard(clock)
    if state.outdated or len(state.served.waiting) >= patience:
        state = _repriced(state, cases, hard, remaining, clock.length, coverage)
    scores = cases.priced(state.row_prices)
    actions = scores.argmax(2)
    if hard.any():
        actions = keep_within(
            state.entries,
            hard,
            cases,
            scores,
            window=state.served.cases,
            spent=state.this_period,
            per_case=state.per_case,
            length=clock.length,
            remaining=remaining,
        )
    state = _counted(state, cases.sums(actions).only(~state.entries.rows_needing_labels), ~hard)
    if barred.any():  # A barred action stood for the best one, and gets its own score back.
        chose_barred = np.take_along_axis(barred, actions[..., None], 2)[..., 0]
        actions = np.where(chose_barred, batch.cases.scores.argmax(2), actions)
        scores = np.where(barred, batch.cases.scores, scores)
    return state, scores, actions


def learn(state: State, batch: TabulatedBatch, actions: np.ndarray) -> State:
    """From cases with their labels, and the actions that were served."""
    cases, late = _untied(batch.cases, state.labelled_count), state.entries.rows_needing_labels
    counts = cases.weights[:, late].any(1) | cases.effects[..., late].any((1, 2, 3))
    allowed = allowed_only(cases, ruled_out(cases.scores, state.served.cases.scores))
    labelled = state.labelled.add(allowed[counts].as_one_batch())
    due = len(labelled.waiting) >= _STALE
    return _counted(
        state,
        cases.sums(actions).only(late),
        state.entries.needs_labels,
        labelled=labelled.merged() if due else labelled,
        labelled_count=state.labelled_count + len(cases),
        outdated=state.outdated or due,
    )


def worst_period(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's worst figure and its excess, with the current period counted as finished."""
    figures = state.entries.figures(state.this_period)
    excess = (SIGNS * (figures - state.entries.limits)).max(0)
    worse = excess > state.worst_excess
    return np.where(worse, figures, state.worst), np.where(worse, excess, state.worst_excess)


def next_period(state: State, ended: Clock, counts: bool = True) -> State:
    """Start a new period. With `counts=False`, leave the last one out of the worst."""
    worst, worst_excess = worst_period(state) if counts else (state.worst, state.worst_excess)
    return replace(
        state,
        days=state.days.next(counts),
        this_period=Sums.empty(state.entries.rows),
        bounds_changed=np.zeros_like(state.bounds_changed),
        worst=worst,
        worst_excess=worst_excess,
        debt=state.debt
        * ~state.hard(ended)
        * (state.entries.needs_labels | ~state.entries.is_mean),
        outdated=True,
    )


def budget_left(state: State, clock: Clock) -> np.ndarray:
    """Of each side of each entry, in the units of its total. Negative if the period is over it."""
    entries = state.entries
    unseen = (clock.length - clock.seen) * state.per_case
    left = entries.signs * entries.finite_bounds * unseen - entries.excess(state.this_period)
    return np.where(entries.signs * state.hard(clock), left, np.inf)


def _repriced(
    state: State,
    batch: Cases,
    hard: np.ndarray,
    remaining: int,
    length: int,
    coverage: LabelCoverage,
) -> State:
    entries, labelled, forecasts = state.entries, state.labelled.merged(), []
    reviewed, fresh, outstanding = coverage.reviewed, state.served.waiting, state.outstanding
    if reviewed is not None:
        shut_rows = entries.picks[state.held_back > 0, 0]
        labelled = replace(labelled, cases=without_stale(labelled.cases, shut_rows))
        outstanding = max(reviewed - coverage.count, 0) // fresh.scores.shape[1]
    served, days = state.served.merged(), replace(state.days, today=state.days.today.merged())
    state = replace(state, served=served, labelled=labelled, days=days, outdated=False)
    if len(labelled.cases):
        weight = entries.scaled(state.stream.weights)[0]
        waiting = weight * min(outstanding, MAX_WINDOW) / state.labelled_count
        forecasts.append(forecast_labelled(entries, labelled.cases, waiting))
    queued = ~hard & ~entries.needs_labels
    if queued.any():
        forecasts.append(forecast_served(entries, queued, served.cases, batch, 0, 0))
    if hard.any():  # These come last, so that they have the final say.
        recent = forecast_served(entries, hard, served.cases, batch, remaining, length)
        forecasts.append(days.blend(recent, remaining, length))
    if not forecasts:
        return state
    due = np.where(hard, entries.excess(state.this_period), state.debt)
    plans = [make_plan(some, due) for some in forecasts]
    chosen = solve_prices(plans, state.prices)
    revised = [some.after_incidents(chosen, prices_on_rows(plans, chosen)) for some in forecasts]
    if any(new is not old for new, old in zip(revised, forecasts, strict=True)):
        plans = [make_plan(some, due) for some in revised]
        chosen = solve_prices(plans, chosen)
    if reviewed is not None and plans[0].needs_labels:
        actions = labelled_actions(entries, state.stream, labelled.cases)
        usual = np.minimum(actions, coverage.count) / state.served_count
        chosen, missed = exploring(plans, chosen, state.prices, served.cases, usual)
        state = replace(state, held_back=(missed > 0) * (state.held_back + missed * len(fresh)))
    debt = state.debt.copy()
    for plan in plans[: len(plans) - int(hard.any())]:
        debt[:, plan.numbers] = plan.debt
    debt_capped = state.debt_capped | (debt < state.debt).any(0)
    row_prices = prices_on_rows(plans, chosen)
    return replace(state, debt=debt, debt_capped=debt_capped, prices=chosen, row_prices=row_prices)


def _counted(state: State, sums: Sums, queued: np.ndarray, **changes: Any) -> State:
    """A gap's debt follows the gap of the whole stream, which is no sum over batches."""
    entries, stream, debt = state.entries, state.stream + sums, state.debt
    if (queued & entries.using(sums.weights > 0)).any():
        debt = debt + queued * (entries.excess(stream) - entries.excess(state.stream))
    return replace(state, stream=stream, this_period=state.this_period + sums, debt=debt, **changes)


def _untied(cases: Cases, start: int) -> Cases:
    places = cases.scores[..., 0].size
    spread = (np.arange(places) + start * cases.scores.shape[1]) * (5**0.5 - 1) / 2 % 1
    return replace(cases, costs=cases.costs * (1 + _TIE * spread).reshape(len(cases), -1, 1, 1))
