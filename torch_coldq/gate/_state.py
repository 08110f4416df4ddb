"""All that a gate remembers. The records are immutable, so a call that fails changes nothing."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from .._core.arrays import excess_of
from .._core.records import SavedAs
from ._days import Days
from ._feedback import LabelCoverage
from ._records import Cases, Entries, Outline, Sums, Window

# A group is rare if a period has fewer of its cases than this count, and than this share.
_RARE_COUNT = 10
_RARE_SHARE = 0.1


@dataclass(frozen=True)
class Clock:
    """Where the gate is in its period. Lengths are in cases, and 0 means no period."""

    period: int  # This is the length that the gate was made with.
    length: int  # This is the current period's length, which `begin` may have set.
    automatic: bool = True  # The period ends when it is full, and not at the next `begin`.
    seen: int = 0  # This many cases have come in the current period.

    @property
    def full(self) -> bool:
        return self.automatic and 0 < self.length <= self.seen

    @property
    def remaining(self) -> int:
        return max(self.length - self.seen, 0)


@dataclass(frozen=True)
class State:
    """What a gate has learned from its cases. An array has a value for each entry, unless noted."""

    outline: Annotated[Outline, SavedAs(None)]  # The outline is saved in the checkpoint's header.
    entries: Entries
    per_case: np.ndarray  # This marks the entries in which every case has had a weight of 1.
    frequency: np.ndarray  # For each row, this is the recent share of cases that count in it.
    served: Window
    labelled: Window  # This window has only the cases that count in a limit that needs labels.
    days: Days
    stream: Sums
    this_period: Annotated[Sums, SavedAs("period")]
    bounds_changed: Annotated[np.ndarray, SavedAs("rebounded")]  # Each period resets this.
    worst: np.ndarray  # This is the figure of the finished period that had the largest excess.
    worst_excess: np.ndarray
    # The debt is the virtual queue: the excess still to be repaid, in the units of the entry's
    # total, of shape (2, entries). `debt_capped` marks where it has ever reached its upper bound.
    debt: np.ndarray
    debt_capped: Annotated[np.ndarray, SavedAs("forgiven")]
    # This estimates how many actions the entry has blocked since it nearly shut the gate.
    held_back: Annotated[np.ndarray, SavedAs("starved")]
    prices: np.ndarray  # The prices are the entries' Lagrange multipliers.
    row_prices: np.ndarray  # This is what the prices charge for a unit of cost in each row.
    served_count: int = 0
    labelled_count: int = 0
    outdated: bool = True  # The prices must be solved for again before the next case.
    weighted: bool = False  # The latest cases were served with sample weights.

    @classmethod
    def initial(cls, outline: Outline, entries: Entries) -> "State":
        size, rows = len(entries.picks), entries.rows
        no_cases = Cases.empty(*outline.layout.shape, rows)
        window = Window.empty_like(no_cases)
        return cls(
            outline=outline,
            entries=entries,
            per_case=np.ones(size, bool),
            frequency=np.zeros(rows),
            served=window,
            labelled=window,
            days=Days(today=window, yesterday=no_cases),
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
        """The number of served cases whose labels have not come."""
        return max(self.served_count - self.labelled_count, 0)

    def rare_rows(self, clock: Clock) -> np.ndarray:
        return (self.frequency * clock.length < _RARE_COUNT) & (self.frequency < _RARE_SHARE)

    def hard(self, clock: Clock) -> np.ndarray:
        """Which entries must hold in every period. The others hold over the stream.

        A gap or a ratio with a rare group is not hard, because one case moves that group's rate so
        far that the other groups could not follow it.
        """
        entries = self.entries
        if not clock.length or entries.is_mean.all():
            return ~entries.needs_labels & bool(clock.length)
        return ~entries.needs_labels & (entries.is_mean | ~entries.using(self.rare_rows(clock)))

    def worst_period(self) -> tuple[np.ndarray, np.ndarray]:
        """`worst` and `worst_excess` as they would be if the current period ended now."""
        figures = self.entries.figures(self.this_period)
        excess = excess_of(figures, self.entries.limits)
        worse = excess > self.worst_excess
        return np.where(worse, figures, self.worst), np.where(worse, excess, self.worst_excess)

    def next_period(self, ended: Clock, complete: bool = True) -> "State":
        """Start a new period. With `complete=False`, `worst` and `days` ignore the last one."""
        worst, worst_excess = self.worst_period() if complete else (self.worst, self.worst_excess)
        carries_debt = ~self.hard(ended) & (self.entries.needs_labels | ~self.entries.is_mean)
        return replace(
            self,
            days=self.days.next(complete),
            this_period=Sums.empty(self.entries.rows),
            bounds_changed=np.zeros_like(self.bounds_changed),
            worst=worst,
            worst_excess=worst_excess,
            debt=self.debt * carries_debt,
            outdated=True,
        )


@dataclass(frozen=True)
class Memory:
    """All that a gate keeps. A call builds a new one, and swaps it in when nothing can fail."""

    clock: Clock
    state: Annotated[State | None, SavedAs(None)] = None  # It is None until the first cases come.
    coverage: LabelCoverage = LabelCoverage()
    warned: frozenset[str] = frozenset()  # These are the keys of the warnings given so far.

    @property
    def outline(self) -> Outline | None:
        return None if self.state is None else self.state.outline
