"""The held-out values at some weights, and where they should be: inside their limits by a margin.

The arrays hold the entries of all the constraints, end to end. Those of shape (2, entries) have the
lower side first, and then the upper.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.arrays import SIGNS, spans
from ..evaluation import Evaluation, _margins
from ..evaluation._evidence import Evidence

_EXACT_UNIT = 0.01  # An exact value has no error, so its unit is this share of its limit.
_EQUALITY_TOLERANCE = 0.2  # A value within this many units of an equality meets it.


@dataclass(frozen=True, eq=False)
class Point:
    """What one pass over the held-out data measured.

    Attributes:
        position: The coordinates of the weights, in the subspace that was being searched.
        gradient: The loss's gradient by those coordinates. Both are empty for the first pass.
    """

    evaluation: Evaluation
    loss: float
    position: np.ndarray
    gradient: np.ndarray

    @property
    def entries(self) -> dict[str, slice]:
        """Where each constraint's entries lie in the arrays."""
        return spans((name, finding.value.numel()) for name, finding in self.evaluation.items())

    @property
    def evidence(self) -> list[Evidence]:
        return [finding._evidence for finding in self.evaluation.values()]

    @property
    def limits(self) -> np.ndarray:
        return np.hstack([finding._limits for finding in self.evaluation.values()])

    @cached_property
    def values(self) -> np.ndarray:
        return np.hstack([finding._values for finding in self.evaluation.values()])

    @cached_property
    def errors(self) -> np.ndarray:
        return np.hstack([finding._errors for finding in self.evaluation.values()])

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.hstack([_margins.spreads(finding) for finding in self.evaluation.values()])

    @cached_property
    def extremes(self) -> np.ndarray:
        return np.hstack([_margins.extremes(finding) for finding in self.evaluation.values()])


@dataclass(frozen=True)
class Aims:
    """The limits, moved inward by the margins that a point's errors call for.

    Attributes:
        units: The length in which each entry's distance from its aims is counted. It is the
            standard error at one point, so that all the entries are on one scale.
    """

    limits: np.ndarray
    confidence: float
    units: np.ndarray

    @staticmethod
    def of(point: Point, limits: np.ndarray, confidence: float) -> "Aims":
        sizes = abs(np.where(np.isinf(limits), 0, limits)).max(0)
        sizes = np.where(sizes > 0, sizes, abs(point.values))
        exact = _EXACT_UNIT * np.where(sizes > 0, sizes, 1)
        units = np.where(point.errors > 0, np.maximum(point.errors, exact / 10), exact)
        return Aims(limits=limits, confidence=confidence, units=units)

    def in_units_of(self, point: Point) -> "Aims":
        return Aims.of(point, self.limits, self.confidence)

    @property
    def without_margins(self) -> "Aims":
        return replace(self, confidence=0.5)

    def scores(self, point: Point) -> np.ndarray:
        return _margins.scores(point.values, self.limits, point.spreads)

    def margins(self, point: Point) -> np.ndarray:
        return _margins.quantile(self.scores(point), self.confidence) * point.spreads

    def room(self, point: Point) -> np.ndarray:
        return _margins.room(point.extremes, self.limits)

    def lacks_room(self, point: Point) -> np.ndarray:
        return _margins.lacks_room(point.values, self.limits, self.margins(point), self.room(point))

    def excess_by_side(self, point: Point) -> np.ndarray:
        """How many units beyond each of its two aims each entry is, or −∞ if it has no samples."""
        margins = self.margins(point)
        room = self.room(point)
        width = np.ptp(self.limits, axis=0)
        # The further a one-sided limit's margin exceeds its room, the less of it is taken, since
        # driving a handful of samples to 0 would only fit noise.
        too_wide = np.isinf(width) & (margins > room)
        fraction = np.divide(room, margins, out=np.ones_like(margins), where=too_wide)
        margins = np.minimum(margins, _margins.MOST_MARGIN * room * fraction**2)
        margins = np.where(width > 0, margins, -_EQUALITY_TOLERANCE * self.units)
        aims = self.limits - SIGNS * margins
        excess = SIGNS * (point.values - aims) / self.units
        return np.where(np.isnan(excess), -np.inf, excess)

    def excess(self, point: Point) -> np.ndarray:
        """How many units beyond its aims each entry is. It is negative within them."""
        return self.excess_by_side(point).max(0)

    def violation(self, point: Point) -> float:
        """The total excess of the entries that are beyond their aims."""
        return float(self.excess(point).clip(0).sum())

    def met(self, point: Point) -> bool:
        return not self.violation(point)

    def limits_hold(self, point: Point) -> bool:
        """Whether the point is within the limits, with or without its margins."""
        return self.without_margins.met(point)
