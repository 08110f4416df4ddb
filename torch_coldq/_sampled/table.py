"""Where each sampled constraint's rows and entries lie among them all."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import spans
from .._reading import Spec
from .rows import Row

_EMPTY = 30  # batches with nothing in a ratio's denominator, after which it is 0 and has no price


class Entry(NamedTuple):
    """One entry, as its rows show it."""

    value: float
    error: float
    sightings: int  # of its rarest row
    live: bool
    sketched: bool  # all its rows have a J̄
    steps: int
    slope: float
    units: float
    interval: float
    trust: float
    least: float  # of its figures so far
    most: float
    defined: bool = True  # a ratio is not, while its denominator is 0


class Table(NamedTuple):
    """The constraints in the order of their names, so that a dict's order changes nothing."""

    specs: dict[str, Spec]
    rows: dict[str, slice]
    entries: dict[str, slice]

    @staticmethod
    def of(specs: dict[str, Spec]) -> "Table":
        specs = dict(sorted(specs.items()))
        rows = spans((name, spec.rows) for name, spec in specs.items())
        return Table(specs, rows, spans((name, spec.size) for name, spec in specs.items()))

    def matches(self, name: str, spec: Spec) -> bool:
        old = self.specs.get(name)
        return old is not None and (old.rows, old.size) == (spec.rows, spec.size)

    def limits(self, aims: dict[str, np.ndarray]) -> list[list[float]]:
        """(lower, upper) for each entry."""
        return [
            pair for n, spec in self.specs.items() for pair in aims.get(n, spec.limits).T.tolist()
        ]

    def teams(self) -> list[tuple[str, int]]:
        """A label for each row, shared by the rows that are mixed into one constraint."""
        specs = self.specs.items()
        return [(name, row * (s.mix is None)) for name, s in specs for row in range(s.rows)]

    def linearise(self, rows: list[Row]) -> tuple[list[Entry], np.ndarray | None]:
        """The entries, and M = ∂entries/∂rows, unless each entry is a row."""
        own = [
            Entry(
                e.value,
                e.variance**0.5,
                e.sightings,
                r.live,
                r.gradient.samples > 0,
                r.steps,
                e.slope,
                e.units,
                r.interval,
                e.trust,
                e.least,
                e.most,
            )
            for r in rows
            for e in [r.estimate]
        ]
        if all(spec.mix is None for spec in self.specs.values()):
            return own, None
        value, error, sightings, live, sketched, *rest, low, high, _ = np.array(own, dtype=float).T
        least = np.array([1 / (1 + min(r.estimate.samples, 20 * r.usual) / r.each) for r in rows])
        size = sum(spec.size for spec in self.specs.values())
        values, slopes = np.empty(size), np.zeros((size, len(rows)))
        ranges, defined = np.repeat([[0.0], [1.0]], size, 1), np.ones(size)
        for name, span in self.rows.items():
            spec, where = self.specs[name], self.entries[name]
            values[where] = spec.entries(value[span])
            slopes[where, span] = spec.slopes(value[span], least[span])
            if spec.mix is None:
                ranges[:, where] = low[span], high[span]
            elif spec.mix.denominator is not None:
                seen = np.array([row.zeros < _EMPTY for row in rows[span]])[spec.mix.picks]
                defined[where] = (seen * spec.mix.denominator).any(1)
                values[where] *= defined[where]
        squares = slopes**2
        lowest = np.where(squares > 0, np.array([sightings, live, sketched])[:, None], np.inf).min(
            2
        )
        means = np.array(rest) @ squares.T / squares.sum(1)
        columns = np.vstack([values, np.sqrt(squares @ error**2), lowest, means, ranges, defined])
        return [Entry(*numbers) for numbers in columns.T.tolist()], slopes

    def reported(self, rows: list[Row]) -> list[Entry]:
        """The entries, with errors that allow for batches which are not independent."""

        def widened(row: Row) -> Row:
            variance = row.estimate.variance + row.order.variance
            return row._replace(estimate=row.estimate._replace(variance=variance))

        return self.linearise([widened(row) if row.order.clumped else row for row in rows])[0]

    def sources(self, old: "Table", entries: bool = False) -> list[int | None]:
        """Where each row, or entry, lay in an older table, and None for a new one."""
        mine, theirs = (self.entries, old.entries) if entries else (self.rows, old.rows)
        return [
            theirs[name].start + index if old.matches(name, self.specs[name]) else None
            for name, span in mine.items()
            for index in range(span.stop - span.start)
        ]

    def state_dict(self) -> dict[str, Any]:
        return {name: spec.to_dict() for name, spec in self.specs.items()}

    @staticmethod
    def from_state_dict(saved: dict[str, Any]) -> "Table":
        return Table.of({name: Spec.from_dict(fields) for name, fields in saved.items()})
