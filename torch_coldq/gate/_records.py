"""The records in which a gate keeps its limits and its cases, and the terms that its code uses.

A *case* holds one *decision*, or one for each label. A decision picks an *action*: no or yes, or
a class. A limit has *entries*, each with its own bounds. They are made from *rows*, which are
weighted means over the cases, so a gap between two groups is one entry made from two rows. An
action's *effect* is what it adds to the sum behind a row. The rows of all the limits are
concatenated, and so are their entries.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from .._core.arrays import SIGNS, divide
from .._core.records import SavedAs

# A window has room for MAX_WINDOW decisions, or fewer if they would have more than
# _MAX_WINDOW_EFFECTS effects in all. It always has room for _MIN_WINDOW cases.
MAX_WINDOW = 8192
_MAX_WINDOW_EFFECTS = 2**19
_MIN_WINDOW = 256


@dataclass(frozen=True)
class Layout:
    """How a case's logits stand for decisions."""

    tail: tuple[int, ...]  # This is the shape of one case's logits.
    exclusive: bool  # If True, the largest logit is chosen. If False, each positive one is.

    @property
    def width(self) -> int:
        return self.tail[0] if self.tail else 1

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of decisions in a case, and of actions in a decision."""
        return (1, self.width) if self.exclusive else (self.width, 2)

    def scores(self, logits: np.ndarray) -> np.ndarray:
        """The logits as scores of shape (cases, decisions, actions), where "no" scores 0."""
        logits = logits.reshape(len(logits), self.width)
        return logits[:, None] if self.exclusive else np.where([0, 1], logits[..., None], 0.0)

    def logits(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of `scores`."""
        logits = scores if self.exclusive else scores[..., 1] - scores[..., 0]
        return logits.reshape(len(scores), *self.tail)


class LimitOutline(NamedTuple):
    name: str
    shape: tuple[int, ...]
    entry_names: Annotated[tuple[str, ...] | None, SavedAs("names")]


@dataclass(frozen=True)
class Outline:
    """The shapes and names of the logits and the limits, which every batch must share."""

    layout: Layout
    limits: tuple[LimitOutline, ...]

    @cached_property
    def limit_names(self) -> list[str]:
        return [limit.name for limit in self.limits]

    @property
    def owners(self) -> np.ndarray:
        """The name of each entry's limit."""
        return np.repeat(self.limit_names, [math.prod(limit.shape) for limit in self.limits])

    def limits_with(self, marked: np.ndarray) -> list[str]:
        """The names of the limits that have any of the marked entries."""
        return list(dict.fromkeys(self.owners[marked].tolist())) if marked.any() else []

    def __str__(self) -> str:
        return str({limit.name: limit.entry_names or limit.shape for limit in self.limits})


class Table(NamedTuple):
    """What each action would add to one limit, for each case of a batch."""

    effects: np.ndarray  # (cases, decisions, actions, rows)
    weights: np.ndarray  # (cases, rows)
    everyone: bool = False  # Every case has a weight of 1, in this batch and in any other.


@dataclass(frozen=True)
class Sums:
    """For each row, the sums of some cases' effects and of their weights."""

    effects: np.ndarray
    weights: np.ndarray

    @classmethod
    def empty(cls, rows: int) -> "Sums":
        return cls(effects=np.zeros(rows), weights=np.zeros(rows))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(effects=self.effects + other.effects, weights=self.weights + other.weights)


@dataclass(frozen=True)
class Cases:
    """Cases in the order in which they came, with the tables of all the limits."""

    scores: np.ndarray  # (cases, decisions, actions)
    effects: np.ndarray  # (cases, decisions, actions, rows)
    costs: np.ndarray  # Prices are charged on these, which are the effects as known without labels.
    weights: np.ndarray  # (cases, rows)
    ages: np.ndarray  # A case's age is the number of cases since the middle of its batch.

    @classmethod
    def empty(cls, decisions: int, actions: int, rows: int) -> "Cases":
        effects = np.zeros((0, decisions, actions, rows))
        return cls(effects[..., 0], effects, effects, np.zeros((0, rows)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, index: Any) -> "Cases":
        return Cases(**{name: array[index] for name, array in vars(self).items()})

    def as_one_batch(self) -> "Cases":
        return replace(self, ages=np.full(len(self), len(self) / 2))

    def followed_by(self, later: "Cases") -> "Cases":
        earlier = vars(self) | {"ages": self.ages + len(later)}
        return Cases(**{k: np.concatenate([earlier[k], new]) for k, new in vars(later).items()})

    def priced(self, row_prices: np.ndarray) -> np.ndarray:
        """The scores less the charge for each action's costs."""
        charges = np.dot(self.costs.reshape(-1, len(row_prices)), row_prices)
        return self.scores - charges.reshape(self.scores.shape)

    def sums(self, actions: np.ndarray, rows: np.ndarray) -> Sums:
        """What taking these actions adds to the marked rows."""
        effects = at_actions(self.effects.reshape(-1, *self.effects.shape[2:]), actions.ravel())
        return Sums(effects=effects.sum(0) * rows, weights=self.weights.sum(0) * rows)


@dataclass(frozen=True)
class Window:
    """The recent cases. New ones wait in a buffer, so that adding one does not copy them all."""

    cases: Cases
    waiting: Cases

    @classmethod
    def empty_like(cls, cases: Cases) -> "Window":
        none = cases[np.arange(0)]  # A slice would keep the whole arrays alive.
        return cls(cases=none, waiting=none)

    @property
    def capacity(self) -> int:
        decisions, actions, rows = self.cases.effects.shape[1:]
        max_decisions = min(MAX_WINDOW, _MAX_WINDOW_EFFECTS // (actions * rows))
        return max(max_decisions // decisions, _MIN_WINDOW)

    def add(self, cases: Cases) -> "Window":
        return Window(cases=self.cases, waiting=self.waiting.followed_by(cases))

    def merged(self) -> "Window":
        """The window with its buffer moved into `cases`, and the oldest cases dropped."""
        if not len(self.waiting):
            return self
        cases = self.cases.followed_by(self.waiting[-self.capacity :])[-self.capacity :]
        return Window(cases=cases, waiting=self.waiting[np.arange(0)])


class SparseMatrix(NamedTuple):
    """A matrix of shape (entries, rows), with a few nonzero terms for each entry.

    A gap has an entry for each pair of groups, so a dense matrix would be slow with many groups.
    """

    picks: np.ndarray  # These are the rows of each entry's terms, of shape (entries, terms).
    factors: np.ndarray

    def select(self, entries: Any) -> "SparseMatrix":
        return SparseMatrix(self.picks[entries], self.factors[entries])

    def times(self, values: np.ndarray) -> np.ndarray:
        """Map values of shape (..., rows) to (..., entries)."""
        total = values.take(self.picks[..., 0], -1) * self.factors[..., 0]
        for term in range(1, self.picks.shape[-1]):
            total += values.take(self.picks[..., term], -1) * self.factors[..., term]
        return total

    def by_decision(self, effects: np.ndarray) -> np.ndarray:
        """Map (cases, decisions, actions, rows) to (cases × decisions, actions, entries)."""
        return self.times(effects.reshape(-1, *effects.shape[2:]))

    def transposed_times(self, values: np.ndarray, rows: int) -> np.ndarray:
        """Map values of shape (entries,) to (rows,)."""
        return np.bincount(self.picks.ravel(), (values[:, None] * self.factors).ravel(), rows)


@dataclass(frozen=True)
class Entries:
    """How each entry is made from the rows' means, and its limits.

    An entry is the sum of `top * means[picks]`, divided for a ratio by that of `bottom *
    means[picks]`. Its *linear form* is the entry itself, or `top - floor * bottom` for a ratio,
    which must then be at least 0. Its *total* is the linear form times the weight behind it, which
    for a single mean is simply the sum of the effects.
    """

    picks: np.ndarray  # The shape is (entries, terms). An unused term has factors of 0.
    top: np.ndarray
    bottom: np.ndarray
    limits: np.ndarray  # The shape is (2, entries), with the lower limits first.
    needs_labels: Annotated[np.ndarray, SavedAs("late")]
    rows: int

    @classmethod
    def blank(cls, size: int, terms: int, rows: int) -> "Entries":
        top, bottom = np.zeros((2, size, terms))
        return cls(top.astype(int), top, bottom, np.zeros((2, size)), np.zeros(size, bool), rows)

    def __getitem__(self, index: np.ndarray) -> "Entries":
        picks, top, bottom = self.picks[index], self.top[index], self.bottom[index]
        limits = self.limits[:, index]
        return Entries(picks, top, bottom, limits, self.needs_labels[index], self.rows)

    @cached_property
    def used(self) -> np.ndarray:
        return (self.top != 0) | (self.bottom != 0)

    @cached_property
    def is_ratio(self) -> np.ndarray:
        return np.count_nonzero(self.bottom, 1) > 0

    @cached_property
    def is_mean(self) -> np.ndarray:
        """Which entries are a single mean, and not a gap or a ratio."""
        return self.used.sum(1) == 1

    @cached_property
    def rows_needing_labels(self) -> np.ndarray:
        uses = SparseMatrix(self.picks, self.used)
        return uses.transposed_times(self.needs_labels, self.rows) > 0

    @cached_property
    def linear(self) -> np.ndarray:
        """The factors of the linear form."""
        return self.top - np.where(self.is_ratio, self.limits[0], 0)[:, None] * self.bottom

    @cached_property
    def bounds(self) -> np.ndarray:
        """The limits of the linear form."""
        return np.where(self.is_ratio, np.array([[0], [np.inf]]), self.limits)

    @cached_property
    def signs(self) -> np.ndarray:
        """−1 at a lower bound, 1 at an upper one, and 0 where there is none."""
        return SIGNS * np.isfinite(self.bounds)

    @cached_property
    def finite_bounds(self) -> np.ndarray:
        return np.where(self.signs, self.bounds, 0)

    def using(self, rows: np.ndarray) -> np.ndarray:
        """Which entries are made from any of the marked rows."""
        return (rows[self.picks] & self.used).any(1)

    def figures(self, sums: Sums) -> np.ndarray:
        """The entries' values, which are NaN where one of their rows has had no case."""
        means = divide(sums.effects, sums.weights)[self.picks]
        top, bottom = (self.top * means).sum(1), (self.bottom * means).sum(1)
        figures = np.where(self.is_ratio, divide(top, bottom), top)
        return np.where(self.using(sums.weights == 0), np.nan, figures)

    def weigh(self, weights: np.ndarray) -> tuple[np.ndarray, SparseMatrix]:
        """The weight behind each entry, and the matrix from the rows' sums to the entries' totals.

        An entry's weight is 1 / Σ(1 / w) over its rows' weights w, or 0 if a row has had no case.
        `weights` has one number for each row, or the shape of `picks`.
        """
        weights = weights[self.picks] if weights.ndim == 1 else weights
        inverse = self.used / np.maximum(weights, 1e-200)
        inverse_sum = inverse.sum(1)
        weight = (inverse_sum < 1e150) / inverse_sum
        return weight, SparseMatrix(self.picks, self.linear * inverse * weight[:, None])

    def excess(self, sums: Sums) -> np.ndarray:
        """How far each total is beyond each bound, of shape (2, entries). It is 0 with no bound."""
        weight, matrix = self.weigh(sums.weights)
        return (matrix.times(sums.effects) - self.finite_bounds * weight) * self.signs


def at_actions(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Each decision's values at its action, from values of shape (decisions, actions, ...)."""
    return values[np.arange(len(values)), actions]


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most over the actions, from values of shape (decisions, actions, ...)."""
    by_action = np.ascontiguousarray(values.swapaxes(0, 1))  # NumPy is slow along a short axis.
    return by_action.min(0), by_action.max(0)
