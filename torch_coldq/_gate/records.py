"""What a gate knows of its limits, and of the cases that it has seen.

A case holds one *decision*, or one for each label. A decision picks one of some *actions*: no or
yes, or a class. As in `_reading`, a limit's *entries* are made from its *rows*, which are means
over the cases. An action's *effect* is what it adds to the sum behind a row. All the limits' rows,
and all their entries, are laid end to end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import SIGNS, divide

LONGEST, _SHORTEST = 8192, 256  # cases in a window
_MOST_EFFECTS = 2**19  # in a window that is longer than the shortest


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
    costs: np.ndarray  # the effects as far as they are known before the labels. Prices go on these
    weights: np.ndarray  # (cases, rows)
    ages: np.ndarray  # in cases, and equal within a batch

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, index: Any) -> "Cases":
        return Cases(**{name: array[index] for name, array in vars(self).items()})

    def as_one_batch(self) -> "Cases":
        return replace(self, ages=np.full(len(self), len(self) / 2))

    def then(self, later: "Cases") -> "Cases":
        return Cases(
            scores=np.concatenate([self.scores, later.scores]),
            effects=np.concatenate([self.effects, later.effects]),
            costs=np.concatenate([self.costs, later.costs]),
            weights=np.concatenate([self.weights, later.weights]),
            ages=np.concatenate([self.ages + len(later), later.ages]),
        )

    def sums(self, actions: np.ndarray) -> Sums:
        effects = picked(self.effects.reshape(-1, *self.effects.shape[2:]), actions.ravel())
        return Sums(effects=effects.sum(0), weights=self.weights.sum(0))


@dataclass(frozen=True)
class Window:
    """The recent cases. New ones wait in a short list, so that one case copies little."""

    cases: Cases
    waiting: Cases

    @classmethod
    def empty(cls, like: Cases) -> "Window":
        return cls(cases=like[np.arange(0)], waiting=like[np.arange(0)])

    def add(self, cases: Cases) -> "Window":
        return Window(cases=self.cases, waiting=self.waiting.then(cases))

    def merged(self) -> "Window":
        if not len(self.waiting):
            return self
        decisions, size = self.waiting.scores.shape[1], self.waiting.effects[0].size
        most = max(min(LONGEST // decisions, _MOST_EFFECTS // size), _SHORTEST)
        cases = self.cases.then(self.waiting[-most:])[-most:]
        return Window(cases=cases, waiting=self.waiting[np.arange(0)])


@dataclass(frozen=True)
class Entries:
    """Each entry is top @ means, or for a ratio that over bottom @ means."""

    top: np.ndarray  # (entries, rows)
    bottom: np.ndarray
    limits: np.ndarray  # (2, entries): lower, then upper
    late: np.ndarray  # it needs labels

    def __getitem__(self, numbers: np.ndarray) -> "Entries":
        return Entries(
            top=self.top[numbers],
            bottom=self.bottom[numbers],
            limits=self.limits[:, numbers],
            late=self.late[numbers],
        )

    @cached_property
    def ratio(self) -> np.ndarray:
        return np.count_nonzero(self.bottom, 1) > 0

    @cached_property
    def used(self) -> np.ndarray:
        """Which rows each entry is made from."""
        return (self.top != 0) | (self.bottom != 0)

    @cached_property
    def plain(self) -> np.ndarray:
        """It is one mean, and no gap or ratio."""
        return self.used.sum(1) == 1

    @cached_property
    def late_rows(self) -> np.ndarray:
        return self.late @ self.used

    @cached_property
    def bounds(self) -> np.ndarray:
        """The limits of the linear form. A floor b on a ratio is top − b·bottom ≥ 0."""
        return np.where(self.ratio, np.array([[0], [np.inf]]), self.limits)

    @cached_property
    def signs(self) -> np.ndarray:
        """−1 at a lower bound, 1 at an upper one, and 0 where there is none."""
        return SIGNS * np.isfinite(self.bounds)

    @cached_property
    def finite_bounds(self) -> np.ndarray:
        return np.where(self.signs, self.bounds, 0)

    @cached_property
    def linear(self) -> np.ndarray:
        return self.top - np.where(self.ratio, self.limits[0], 0)[:, None] * self.bottom

    def figures(self, sums: Sums) -> np.ndarray:
        """In the units of the limits. NaN where a row has had no case."""
        means = divide(sums.effects, sums.weights)
        figures = np.where(
            self.ratio, divide(self.top @ means, self.bottom @ means), self.top @ means
        )
        return np.where(self.used @ (sums.weights == 0), np.nan, figures)

    def scaled(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weight behind each entry, and the matrix from rows' sums to the entries' totals.

        A total is the linear form times that weight: for a mean, simply its sum. `weights` has
        one for each row, or for each entry and row.
        """
        inverse = self.used / np.maximum(weights, 1e-200)
        total = inverse.sum(1)
        weight = (total < 1e150) / total  # 0 if a row has had no case
        return weight, self.linear * inverse * weight[:, None]

    def excess(self, sums: Sums) -> np.ndarray:
        """How far each total is beyond each bound, of shape (2, entries). 0 with no bound."""
        weight, matrix = self.scaled(sums.weights)
        return (matrix @ sums.effects - self.finite_bounds * weight) * self.signs


def picked(values: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """From (decisions, actions, ...), each decision's values at one action."""
    return values[np.arange(len(values)), actions]


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (decisions, actions, ...), the least and the most. NumPy is slow along a short axis."""
    by_action = np.ascontiguousarray(values.swapaxes(0, 1))
    return by_action.min(0), by_action.max(0)


def along(effects: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """From (..., actions, rows), to (decisions, actions) and each of the matrix's lines."""
    actions, rows = effects.shape[-2:]
    return np.dot(effects.reshape(-1, rows), matrix.T).reshape(-1, actions, *matrix.shape[:-1])
