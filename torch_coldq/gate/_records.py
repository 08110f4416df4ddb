"""What a gate knows of its limits, and of the cases that it has seen.

A case holds one *decision*, or one for each label. A decision picks one of some *actions*: no or
yes, or a class. As in `_reading`, a limit's *entries* are made from its *rows*, which are means
over the cases. An action's *effect* is what it adds to the sum behind a row. All the limits' rows,
and all their entries, are laid end to end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import SIGNS, divide

MAX_WINDOW, _MIN_WINDOW = 8192, 256  # A window holds between these numbers of cases.
_MOST_EFFECTS = 2**19  # A window is shortened to hold no more effects than this.


@dataclass(frozen=True)
class Sums:
    """Some cases' totals, row by row."""

    effects: np.ndarray
    weights: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "Sums":
        return cls(effects=np.zeros(rows), weights=np.zeros(rows))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(effects=self.effects + other.effects, weights=self.weights + other.weights)

    def only(self, rows: np.ndarray) -> "Sums":
        return Sums(effects=self.effects * rows, weights=self.weights * rows)


@dataclass(frozen=True)
class Cases:
    """Cases in the order they came, with what each action would have done."""

    scores: np.ndarray  # (cases, decisions, actions)
    effects: np.ndarray  # (cases, decisions, actions, rows)
    costs: np.ndarray  # Prices go on these: the effects as far as they are known without labels.
    weights: np.ndarray  # (cases, rows)
    ages: np.ndarray  # Age is counted in cases, and is equal within a batch.

    @classmethod
    def empty(cls, decisions: int, actions: int, rows: int) -> "Cases":
        effects = np.zeros((0, decisions, actions, rows))
        return cls(effects[..., 0], effects, effects, effects[:, 0, 0], np.zeros(0))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, index: Any) -> "Cases":
        return Cases(**{name: array[index] for name, array in vars(self).items()})

    def as_one_batch(self) -> "Cases":
        return replace(self, ages=np.full(len(self), len(self) / 2))

    def then(self, later: "Cases") -> "Cases":
        earlier = vars(self) | {"ages": self.ages + len(later)}
        return Cases(**{k: np.concatenate([earlier[k], new]) for k, new in vars(later).items()})

    def priced(self, row_prices: np.ndarray) -> np.ndarray:
        """The scores less the prices of what each action costs."""
        charges = np.dot(self.costs.reshape(-1, len(row_prices)), row_prices)
        return self.scores - charges.reshape(self.scores.shape)

    def sums(self, actions: np.ndarray) -> Sums:
        effects = at_actions(self.effects.reshape(-1, *self.effects.shape[2:]), actions.ravel())
        return Sums(effects=effects.sum(0), weights=self.weights.sum(0))


@dataclass(frozen=True)
class Window:
    """The recent cases. New ones wait in a short list, so that one case copies little."""

    cases: Cases
    waiting: Cases

    @classmethod
    def like(cls, cases: Cases) -> "Window":
        """An empty window for cases of this shape."""
        return cls(cases[np.arange(0)], cases[np.arange(0)])

    @property
    def capacity(self) -> int:
        decisions, actions, rows = self.cases.effects.shape[1:]
        return max(min(MAX_WINDOW, _MOST_EFFECTS // (actions * rows)) // decisions, _MIN_WINDOW)

    def add(self, cases: Cases) -> "Window":
        return Window(cases=self.cases, waiting=self.waiting.then(cases))

    def merged(self) -> "Window":
        if not len(self.waiting):
            return self
        cases = self.cases.then(self.waiting[-self.capacity :])[-self.capacity :]
        return Window(cases=cases, waiting=self.waiting[np.arange(0)])


class SparseMatrix(NamedTuple):
    """A sparse matrix of shape (entries, rows), so that work grows only in step with the groups."""

    picks: np.ndarray  # Each entry is made from these rows: (entries, a few).
    factors: np.ndarray

    def some(self, entries: Any) -> "SparseMatrix":
        return SparseMatrix(self.picks[entries], self.factors[entries])

    def times(self, values: np.ndarray) -> np.ndarray:
        """From (..., rows) to (..., entries)."""
        total = values.take(self.picks[..., 0], -1) * self.factors[..., 0]
        for place in range(1, self.picks.shape[-1]):
            total += values.take(self.picks[..., place], -1) * self.factors[..., place]
        return total

    def along(self, effects: np.ndarray) -> np.ndarray:
        """From (cases, decisions, actions, rows) to (all the decisions, actions, entries)."""
        return self.times(effects.reshape(-1, *effects.shape[2:]))

    def on_rows(self, prices: np.ndarray, rows: int) -> np.ndarray:
        return np.bincount(self.picks.ravel(), (prices[:, None] * self.factors).ravel(), rows)


@dataclass(frozen=True)
class Entries:
    """Each entry is a sum of `top` times some rows' means, divided for a ratio by `bottom`'s."""

    picks: np.ndarray  # These are the rows: (entries, a few). An unused place has factors of 0.
    top: np.ndarray
    bottom: np.ndarray
    limits: np.ndarray  # The lower limits come before the upper ones: (2, entries).
    needs_labels: np.ndarray  # These entries need labels.
    rows: int

    @classmethod
    def blank(cls, size: int, most: int, rows: int) -> "Entries":
        top, bottom = np.zeros((2, size, most))
        return cls(top.astype(int), top, bottom, np.zeros((2, size)), np.zeros(size, bool), rows)

    def __getitem__(self, numbers: np.ndarray) -> "Entries":
        arrays = {
            key: getattr(self, key)[numbers] for key in ("picks", "top", "bottom", "needs_labels")
        }
        return replace(self, limits=self.limits[:, numbers], **arrays)

    @cached_property
    def is_ratio(self) -> np.ndarray:
        return np.count_nonzero(self.bottom, 1) > 0

    @cached_property
    def used(self) -> np.ndarray:
        return (self.top != 0) | (self.bottom != 0)

    @cached_property
    def is_mean(self) -> np.ndarray:
        """It is one mean, and no gap or ratio."""
        return self.used.sum(1) == 1

    @cached_property
    def rows_needing_labels(self) -> np.ndarray:
        return SparseMatrix(self.picks, self.used).on_rows(self.needs_labels, self.rows) > 0

    @cached_property
    def bounds(self) -> np.ndarray:
        """The limits of the linear form. A floor b on a ratio is top − b·bottom ≥ 0."""
        return np.where(self.is_ratio, np.array([[0], [np.inf]]), self.limits)

    @cached_property
    def signs(self) -> np.ndarray:
        """−1 at a lower bound, 1 at an upper one, and 0 where there is none."""
        return SIGNS * np.isfinite(self.bounds)

    @cached_property
    def finite_bounds(self) -> np.ndarray:
        return np.where(self.signs, self.bounds, 0)

    @cached_property
    def linear(self) -> np.ndarray:
        return self.top - np.where(self.is_ratio, self.limits[0], 0)[:, None] * self.bottom

    def using(self, rows: np.ndarray) -> np.ndarray:
        """The entries that are made from any of the marked rows."""
        return (rows[self.picks] & self.used).any(1)

    def figures(self, sums: Sums) -> np.ndarray:
        """In the units of the limits. NaN where a row has had no case."""
        means = divide(sums.effects, sums.weights)[self.picks]
        top, bottom = (self.top * means).sum(1), (self.bottom * means).sum(1)
        figures = np.where(self.is_ratio, divide(top, bottom), top)
        return np.where(self.using(sums.weights == 0), np.nan, figures)

    def scaled(self, weights: np.ndarray) -> tuple[np.ndarray, SparseMatrix]:
        """The weight behind each entry, and the matrix from rows' sums to the entries' totals.

        A total is the linear form times that weight: for a mean, simply its sum. `weights` has
        one for each row, or the shape of `picks`.
        """
        weights = weights[self.picks] if weights.ndim == 1 else weights
        inverse = self.used / np.maximum(weights, 1e-200)
        total = inverse.sum(1)
        weight = (total < 1e150) / total  # 0 if a row has had no case
        return weight, SparseMatrix(self.picks, self.linear * inverse * weight[:, None])

    def excess(self, sums: Sums) -> np.ndarray:
        """How far each total is beyond each bound, of shape (2, entries). 0 with no bound."""
        weight, matrix = self.scaled(sums.weights)
        return (matrix.times(sums.effects) - self.finite_bounds * weight) * self.signs


def at_actions(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """From (decisions, actions, ...), each decision's values at one action."""
    return values[np.arange(len(values)), actions]


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (decisions, actions, ...), the least and the most. NumPy is slow along a short axis."""
    by_action = np.ascontiguousarray(values.swapaxes(0, 1))
    return by_action.min(0), by_action.max(0)
