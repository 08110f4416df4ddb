"""All that a gate remembers, and how a batch changes it. Nothing is changed in place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import SIGNS
from . import prices
from .budget import keep_within
from .limits import Batch, Outline
from .records import LONGEST, Cases, Entries, Sums, Window

_STALE = 16  # cases served at one set of prices
_TIE = 1e-7  # costs differ by up to this share, so that a price can part equal scores


@dataclass(frozen=True)
class Clock:
    length: int  # the cases in this period, or 0 with no period
    automatic: bool  # the period ends by its count, and not at `begin`
    seen: int = 0  # in this period

    @property
    def full(self) -> bool:
        return self.automatic and 0 < self.length <= self.seen


@dataclass(frozen=True)
class State:
    outline: Outline
    entries: Entries
    per_case: np.ndarray  # the entries that have been means over all the cases alike
    served: Window
    labelled: Window  # only those that count in some limit
    stream: Sums
    period: Sums
    rebounded: np.ndarray  # the entries whose limits changed in this period
    worst: np.ndarray  # the figure of the finished period that came nearest its limit, or passed it
    worst_excess: np.ndarray
    debt: np.ndarray  # (2, entries): the queues, in the units of the entries' totals
    forgiven: np.ndarray  # the entries whose debt has reached its upper bound
    prices: np.ndarray
    row_prices: np.ndarray
    served_count: int
    labelled_count: int
    outdated: bool  # the prices must be chosen afresh

    @classmethod
    def first(cls, batch: Batch) -> "State":
        size, rows = batch.entries.top.shape
        return cls(
            outline=batch.outline,
            entries=batch.entries,
            per_case=batch.per_case,
            served=Window.empty(batch.cases),
            labelled=Window.empty(batch.cases),
            stream=Sums.empty(rows),
            period=Sums.empty(rows),
            rebounded=np.zeros(size, bool),
            worst=np.full(size, np.nan),
            worst_excess=np.full(size, -np.inf),
            debt=np.zeros((2, size)),
            forgiven=np.zeros(size, bool),
            prices=np.zeros(size),
            row_prices=np.zeros(rows),
            served_count=0,
            labelled_count=0,
            outdated=True,
        )

    @property
    def outstanding(self) -> int:
        return max(self.served_count - self.labelled_count, 0)


def admit(state: State | None, batch: Batch) -> State:
    """With the batch's bounds, if its limits are otherwise the same."""
    if state is None:
        return State.first(batch)
    old, new = state.entries, batch.entries
    if old is new:
        return state
    if state.outline != batch.outline or not (
        np.array_equal(old.top, new.top) and np.array_equal(old.late, new.late)
    ):
        raise ValueError(
            f"the limits have changed from {state.outline} to {batch.outline}. Only bounds may "
            "change. Give the same columns each time, and list all the groups in num_groups or "
            "categories. Other limits need a new gate"
        )
    changed = (old.limits != new.limits).any(0)
    rebounded = state.rebounded | (changed & state.period.weights.any())
    outdated = state.outdated or bool(changed.any())
    return replace(state, entries=new, rebounded=rebounded, outdated=outdated)


def serve(state: State, batch: Batch, clock: Clock) -> tuple[State, np.ndarray, np.ndarray]:
    """The new state, the priced scores, and the actions. The batch lies within one period."""
    cases, served = _untied(batch.cases, state.served_count), state.served
    remaining = max(clock.length - clock.seen - len(cases), 0) if clock.length else None
    # Prices are chosen afresh more often while cases are few, and as the period runs out.
    patience = min(_STALE, len(served.cases) / 4, _STALE if remaining is None else remaining / 4)
    served = served.add(cases)
    if state.outdated or len(served.waiting) >= patience:
        served = served.merged()
        state = _repriced(state, served.cases, cases, remaining)
    scores = cases.scores - cases.costs @ state.row_prices
    per_case = state.per_case & batch.per_case
    if remaining is None:
        actions = scores.argmax(2)
    else:
        actions = keep_within(
            state.entries,
            cases,
            scores,
            window=served.cases,
            spent=state.period,
            per_case=per_case,
            length=clock.length,
            remaining=remaining,
        )
    sums, count = (
        cases.sums(actions).only(~state.entries.late_rows),
        state.served_count + len(cases),
    )
    state = _counted(state, sums, clock, served=served, served_count=count, per_case=per_case)
    return state, scores, actions


def learn(state: State, batch: Batch, actions: np.ndarray, clock: Clock) -> State:
    """From cases with their labels, and the actions that were served."""
    cases, late = _untied(batch.cases, state.labelled_count), state.entries.late_rows
    counting = cases[cases.weights[:, late].any(1) | cases.effects[..., late].any((1, 2, 3))]
    labelled = state.labelled.add(counting.as_one_batch())
    due = len(labelled.waiting) >= _STALE
    return _counted(
        state,
        cases.sums(actions).only(late),
        clock,
        labelled=labelled.merged() if due else labelled,
        labelled_count=state.labelled_count + len(cases),
        outdated=state.outdated or due,
    )


def next_period(state: State, counts: bool = True) -> State:
    """Unless it `counts`, what has ended was no period."""
    figures = state.entries.figures(state.period)
    excess = (SIGNS * (figures - state.entries.limits)).max(0)
    worse = (excess > state.worst_excess) & counts
    return replace(
        state,
        period=Sums.empty(len(state.row_prices)),
        rebounded=np.zeros_like(state.rebounded),
        worst=np.where(worse, figures, state.worst),
        worst_excess=np.where(worse, excess, state.worst_excess),
        debt=state.debt * state.entries.late,
        outdated=True,
    )


def budget_left(state: State, clock: Clock) -> np.ndarray:
    """Of each side of each entry, in the units of its total. Negative if the period is over it."""
    entries = state.entries
    unseen = (clock.length - clock.seen) * state.per_case
    left = entries.signs * entries.finite_bounds * unseen - entries.excess(state.period)
    return np.where(entries.signs * ~entries.late, left, np.inf)


def _repriced(state: State, served: Cases, batch: Cases, remaining: int | None) -> State:
    entries, labelled, plans = state.entries, state.labelled.merged(), []
    if len(labelled.cases):
        weight = entries.scaled(state.stream.weights)[0]
        waiting = weight * min(state.outstanding, LONGEST) / state.labelled_count
        plans.append(prices.plan_labelled(entries, labelled.cases, state.debt, waiting))
    if not entries.late.all():  # last, so that these have the final say
        debt = state.debt if remaining is None else entries.excess(state.period)
        plans.append(prices.plan_served(entries, served, batch, debt, remaining))
    if not plans:
        return replace(state, outdated=False)
    debt, forgiven = state.debt.copy(), state.forgiven.copy()
    for plan in plans:
        if plan.late or remaining is None:
            forgiven[plan.numbers] |= (plan.debt < debt[:, plan.numbers]).any(0)
            debt[:, plan.numbers] = plan.debt
    chosen, row_prices = prices.solve(plans, state.prices)
    return replace(
        state,
        debt=debt,
        forgiven=forgiven,
        prices=chosen,
        row_prices=row_prices,
        labelled=labelled,
        outdated=False,
    )


def _counted(state: State, sums: Sums, clock: Clock, **changes: Any) -> State:
    """A gap's debt follows the gap of the whole stream, which is no sum over batches."""
    entries, stream = state.entries, state.stream + sums
    debt, queued = state.debt, entries.late | (not clock.length)
    if (queued & (entries.used @ (sums.weights > 0))).any():
        debt = debt + queued * (entries.excess(stream) - entries.excess(state.stream))
    return replace(state, stream=stream, period=state.period + sums, debt=debt, **changes)


def _untied(cases: Cases, start: int) -> Cases:
    places = cases.scores[..., 0].size
    spread = (np.arange(places) + start * cases.scores.shape[1]) * (5**0.5 - 1) / 2 % 1
    return replace(cases, costs=cases.costs * (1 + _TIE * spread).reshape(len(cases), -1, 1, 1))
