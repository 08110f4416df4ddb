"""How far inside its limits each held-out value has to be, for all of them to hold on new data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from .._arrays import SIGNS
from .passes import Point

_MOST = 0.8  # of the room inside a limit, that its margin may take
_EXACT = 0.01  # of an exact value's limit: the unit that it has in place of an error
_EQUAL = 0.2  # units, within which a value counts as meeting an equality
_SPARED = 0.25  # of the room inside a limit: a margin that small is worth finding samples for


@dataclass(frozen=True)
class Aims:
    """The limits of all the entries, end to end."""

    limits: np.ndarray  # (2, entries): lower, then upper
    confidence: float
    units: np.ndarray  # the standard errors at the start, to compare entries by
    shares: np.ndarray  # the entries that lie between 0 and 1

    @staticmethod
    def of(start: Point, limits: np.ndarray, confidence: float) -> "Aims":
        sizes = abs(np.where(np.isinf(limits), 0, limits)).max(0)
        sizes = np.where(sizes > 0, sizes, abs(start.values))
        least = _EXACT * np.where(sizes > 0, sizes, 1)
        units = np.where(start.errors > 0, np.maximum(start.errors, least / 10), least)
        return Aims(limits=limits, confidence=confidence, units=units, shares=start.shares)

    @property
    def bare(self) -> "Aims":
        """With no margins."""
        return replace(self, confidence=0.5)

    @property
    def half_width(self) -> np.ndarray:
        return (self.limits[1] - self.limits[0]) / 2

    @property
    def rooms(self) -> np.ndarray:
        """(2, entries): how far inside each limit a value can be at all."""
        ways = np.where(self.shares, SIGNS * (self.limits - [[1], [0]]), np.inf)
        return np.minimum(ways, self.half_width).clip(0)

    def margins(self, point: Point) -> np.ndarray:
        """z standard errors for each side, where the sides' chances multiply to `confidence`.

        So an entry that is far inside its limits costs the others nothing.
        """
        spreads = np.where((point.spreads > 0) & (self.half_width > 0), point.spreads, np.nan)
        scores = SIGNS * (self.limits - point.values) / spreads
        scores = scores[np.isfinite(scores)]

        def surplus(z: float) -> float:
            return special.log_ndtr(np.maximum(scores, z)).sum() - np.log(self.confidence)

        z = special.ndtri(self.confidence)
        if z and surplus(z) < 0:
            z = optimize.brentq(surplus, z, z + 10)
        return z * point.spreads

    def cramped(self, point: Point) -> np.ndarray:
        """The entries with too few samples for their margins to fit."""
        return (self.half_width > 0) & (self.margins(point) > _MOST * self.rooms).any(0)

    def ends(self, point: Point) -> np.ndarray:
        """(2, entries): what the values are to lie between."""
        margins, most = self.margins(point), _MOST * self.rooms
        # Where a margin is far too wide, driving a handful of samples to 0 would only fit noise.
        hopeless = np.isinf(self.half_width) & (margins > self.rooms)
        fitting = np.divide(self.rooms, margins, out=np.ones_like(most), where=hopeless)
        margins = np.minimum(margins, most * fitting**2)
        return self.limits - SIGNS * np.where(self.half_width > 0, margins, -_EQUAL * self.units)

    def excess(self, point: Point) -> np.ndarray:
        """For each entry, in units. It is negative within the aims, and −∞ with no samples."""
        beyond = (SIGNS * (point.values - self.ends(point))).max(0) / self.units
        return np.where(np.isnan(beyond), -np.inf, beyond)

    def beyond(self, point: Point) -> float:
        return float(self.excess(point).clip(0).sum())

    def changes(self, point: Point, inset: np.ndarray) -> np.ndarray:
        """(2, entries): the changes, in units, that would end so far within the aims."""
        ends = (self.ends(point) - point.values) / self.units
        ends = np.where(np.isnan(ends), SIGNS * np.inf, ends)
        return ends - SIGNS * np.minimum(inset, (ends[1] - ends[0]) / 2)

    def met(self, point: Point) -> bool:
        return bool(self.excess(point).max() <= 0)

    def shortage(self, point: Point) -> np.ndarray:
        """By what factor the held-out data would have to grow, for a margin to be small.

        Where the room has no end, the limit's own size stands for it.
        """
        rooms = np.where(np.isinf(self.rooms), abs(self.limits), self.rooms)
        return (self.margins(point) / np.where(rooms > 0, _SPARED * rooms, np.nan)).max(0) ** 2
