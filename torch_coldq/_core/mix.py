"""Gaps and ratios, which are worked out from several means."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import divide
from .records import from_plain


class Mix(NamedTuple):
    """Entries that are each a linear combination of a few means, or a ratio of two such.

    A gap between groups, or a precision, is not itself a mean over the batch. So the means, which
    are called *rows*, are pooled and tracked, and the entries are worked out from them afterwards.

    Attributes:
        rows: The number of means.
        picks: The rows that each entry is made from, of shape (entries, rows per entry).
        numerator: The coefficients of the picked rows, broadcast against `picks`.
        denominator: Their coefficients in a ratio's denominator, or None if there is no ratio.
    """

    rows: int
    picks: np.ndarray
    numerator: np.ndarray
    denominator: np.ndarray | None = None

    @property
    def is_ratio(self) -> bool:
        return self.denominator is not None

    def entries(self, means: np.ndarray) -> np.ndarray:
        """The value of each entry. A ratio whose denominator is 0 counts as 0."""
        picked = means[self.picks]
        numerators = (picked * self.numerator).sum(1)
        if self.denominator is None:
            return numerators
        return divide(numerators, (picked * self.denominator).sum(1))

    def tensor_entries(self, picked: Tensor) -> Tensor:
        """`entries` with a graph, from `means[picks]`. All must have the same coefficients."""

        def combination(coefficients: np.ndarray) -> Tensor:
            pairs = zip(coefficients.tolist(), picked.unbind(1), strict=True)
            terms = (means if factor == 1 else factor * means for factor, means in pairs if factor)
            return functools.reduce(torch.add, terms)

        if self.denominator is None:
            return combination(self.numerator)
        return combination(self.numerator) / combination(self.denominator).clamp(min=1e-12)

    def own_slopes(self, means: np.ndarray, least: float | np.ndarray = 1e-6) -> np.ndarray:
        """The derivatives of each entry by the rows that it picks, in the shape of `picks`.

        A mean below `least` is raised to that, so that no ratio divides by 0.
        """
        if self.denominator is None:
            return np.broadcast_to(self.numerator, self.picks.shape)
        means = np.maximum(means, least)
        denominators = (means[self.picks] * self.denominator).sum(1, keepdims=True)
        return (self.numerator - self.entries(means)[:, None] * self.denominator) / denominators

    def slopes(self, means: np.ndarray, least: float | np.ndarray = 1e-6) -> np.ndarray:
        """`own_slopes` as a full Jacobian, of shape (entries, rows)."""
        jacobian = np.zeros((len(self.picks), self.rows))
        np.put_along_axis(jacobian, self.picks, self.own_slopes(means, least), 1)
        return jacobian

    def all_of(self, rows: np.ndarray) -> np.ndarray:
        """From a mask of the rows, a mask of the entries that pick only such rows."""
        return rows[self.picks].all(1)

    @staticmethod
    def from_matrices(numerator: np.ndarray, denominator: np.ndarray | None = None) -> "Mix":
        """The mix from a coefficient for each entry and row, as old checkpoints have them."""
        used = numerator != 0 if denominator is None else (numerator != 0) | (denominator != 0)
        picks = (~used).argsort(1, kind="stable")[:, : used.sum(1).max()]
        if denominator is not None:
            denominator = np.take_along_axis(denominator, picks, 1)
        return Mix(numerator.shape[1], picks, np.take_along_axis(numerator, picks, 1), denominator)

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Mix":
        """A checkpoint keeps every array as floats."""
        return from_plain(Mix, saved, picks=saved["picks"].astype(int))
