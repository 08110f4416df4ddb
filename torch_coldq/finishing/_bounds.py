"""One constraint's limits as a single number that can be varied."""

import math
from collections.abc import Iterable

import numpy as np

from ._point import Point


class Bound:
    """A ceiling, a floor, or the half-width of a band, for each entry that has such limits."""

    def __init__(self, start: Point, name: str | None) -> None:
        if name is None and len(start.entries) == 1:
            (name,) = start.entries
        if name is None or name not in start.entries:
            raise ValueError(f"name must be one of {list(start.entries)}, got {name!r}")
        self.name, self._limits = name, start.limits
        entries = np.arange(len(start.values))[start.entries[name]]
        sides = np.isfinite(start.limits[:, entries])
        self.entries = entries[sides.any(0) & ~np.isnan(start.values[entries])]
        if len(kinds := np.unique(np.isfinite(start.limits[:, self.entries]), axis=1).T) != 1:
            raise ValueError(
                f"constraint {name!r} needs held-out samples, and limits of one kind for all its "
                "entries: ceilings, floors or bands. Give each kind a name of its own"
            )
        self._lower, self._upper = kinds[0]
        self._band, self._sign = kinds[0].all(), 1 if self._upper else -1
        self._centre = start.limits[:, self.entries].mean(0) if self._band else 0.0

    def limits(self, bound: float) -> np.ndarray:
        """Of all the constraints, with this one's at `bound`."""
        if not math.isfinite(bound) or (self._band and bound < 0):
            raise ValueError(f"{bound} is no bound for constraint {self.name!r}")
        limits = self._limits.copy()
        if self._lower:
            limits[0, self.entries] = self._centre - bound if self._band else bound
        if self._upper:
            limits[1, self.entries] = self._centre + bound
        return limits

    def worst(self, point: Point) -> tuple[float, float]:
        """The value that is to be compared with a bound, and its error."""
        values = point.values[self.entries] - self._centre
        values = abs(values) if self._band else values
        entry = np.argmax(self._sign * values)
        return float(values[entry]), float(point.errors[self.entries][entry])

    def around(self, start: Point) -> Iterable[float]:
        """Five round bounds, which take in the stated one and reach toward the present value."""
        stated = self._limits[int(self._upper), self.entries] - self._centre
        stated, (value, error) = float(np.median(stated)), self.worst(start)
        share = 0 < stated < 1 and 0 <= value <= 1
        size = min(stated, 1 - stated) if share else abs(stated)
        step = float(
            f"{np.nanmax([abs(value - stated) / 3, min(2 * error, size / 2), size / 5]):.1g}"
        )
        toward = math.copysign(step or 1, value - stated)
        first = -1 if abs(value - stated) > 2 * step else -2
        bounds = sorted(float(f"{stated + toward * n:.6g}") for n in range(first, first + 5))
        least = 0 if stated > 0 or self._band else -math.inf
        return [
            b
            for b in bounds
            if b == float(f"{stated:.6g}") or least < b < (1 if share else math.inf)
        ]
