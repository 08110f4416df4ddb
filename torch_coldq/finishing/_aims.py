"""Where the held-out values have to lie: inside their limits, by their margins."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import SIGNS
from ..evaluation import _margins
from ._point import Point

_EXACT = 0.01  # An exact value has no error, so its unit is this share of its limit.
_EQUAL = 0.2  # A value within this many units of an equality meets it.


@dataclass(frozen=True)
class Aims:
    """The limits of all the entries, end to end. Distances from them are counted in `units`."""

    limits: np.ndarray  # (2, entries): lower, then upper
    confidence: float
    units: np.ndarray  # the standard errors at one point

    @staticmethod
    def of(point: Point, limits: np.ndarray, confidence: float) -> "Aims":
        sizes = abs(np.where(np.isinf(limits), 0, limits)).max(0)
        sizes = np.where(sizes > 0, sizes, abs(point.values))
        least = _EXACT * np.where(sizes > 0, sizes, 1)
        units = np.where(point.errors > 0, np.maximum(point.errors, least / 10), least)
        return Aims(limits=limits, confidence=confidence, units=units)

    def at(self, point: Point) -> "Aims":
        """The same aims, in units of the errors at another point."""
        return Aims.of(point, self.limits, self.confidence)

    @property
    def bare(self) -> "Aims":
        """The limits with no margins."""
        return replace(self, confidence=0.5)

    def scores(self, point: Point) -> np.ndarray:
        return _margins.scores(point.values, self.limits, point.spreads)

    def margins(self, point: Point) -> np.ndarray:
        return _margins.quantile(self.scores(point), self.confidence) * point.spreads

    def room(self, point: Point) -> np.ndarray:
        return _margins.room(point.extremes, self.limits)

    def cramped(self, point: Point) -> np.ndarray:
        return _margins.lacks_room(point.values, self.limits, self.margins(point), self.room(point))

    def ends(self, point: Point) -> np.ndarray:
        """(2, entries): what the values are to lie between."""
        margins, room, width = self.margins(point), self.room(point), np.ptp(self.limits, axis=0)
        # Where a margin is far too wide, driving a handful of samples to 0 would only fit noise.
        hopeless = np.isinf(width) & (margins > room)
        fitting = np.divide(room, margins, out=np.ones_like(margins), where=hopeless)
        margins = np.minimum(margins, _margins.MOST_MARGIN * room * fitting**2)
        return self.limits - SIGNS * np.where(width > 0, margins, -_EQUAL * self.units)

    def sides(self, point: Point) -> np.ndarray:
        """(2, entries): how far beyond each aim the value is, or −∞ if it has no samples."""
        beyond = SIGNS * (point.values - self.ends(point)) / self.units
        return np.where(np.isnan(beyond), -np.inf, beyond)

    def excess(self, point: Point) -> np.ndarray:
        """How far beyond its aims each entry is. It is negative within them."""
        return self.sides(point).max(0)

    def beyond(self, point: Point) -> float:
        return float(self.excess(point).clip(0).sum())

    def met(self, point: Point) -> bool:
        return not self.beyond(point)
