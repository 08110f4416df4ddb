"""Sharing out the passes when each graph survives only one. A pass that gives a row does no more.

The loss's graph then gives a row at the cost of a batch. Constraints with a graph of their own give
one at the cost of that step's other terms, and if they have only one row, at no cost.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .rows import Row
from .table import Table

Team = tuple[str, ...]  # the constraints that come from one forward pass of their own
Place = tuple[str, int]  # a constraint, and one of its rows
MOST_ROWS = 12  # for one graph. Beyond it, a row's gradient is about a hundred steps old
_MOST_LARGE = 6  # the same for a model beyond the sketch, whose rows are noisier too
_SPARED = 4  # sightings, of which an occasional constraint spends one on its rows


class Turns(NamedTuple):
    spent_on: Place | None = None  # the row that the loss's pass is to give, if any
    own: dict[Team, Place | None] = {}  # the same for each other graph

    @property
    def taken(self) -> list[Place]:
        return [self.spent_on] if self.spent_on else list(filter(None, self.own.values()))

    def wanted(self, name: str) -> list[int]:
        """The rows to take from a constraint's own graph."""
        return [] if self.spent_on else [row for owner, row in self.taken if owner == name]

    def charged(self, table: Table, prices: list[float]) -> list[float]:
        places = _places(table, table.specs)
        if self.spent_on:
            return [float(place == self.spent_on) for place in places]
        busy = {name for team, chosen in self.own.items() if chosen for name in team}
        pairs = zip(places, prices, strict=True)
        return [price * (place[0] not in busy or place in self.taken) for place, price in pairs]


def choose(
    table: Table, rows: list[Row], given: Iterable[str], teams: list[Team], earlier: Turns | None
) -> Turns:
    """For a micro-batch with these constraints. What was chosen `earlier` in the step stands."""

    def first_due(places: list[Place], free: bool = False) -> Place | None:
        each = {(name, n): rows[table.rows[name].start + n] for name, n in places}
        due = [p for p, row in each.items() if row.due(free) and (free or spares(p[0], row))]
        return max(due, key=lambda p: each[p].occasional * each[p].gradient.age, default=None)

    def spares(name: str, row: Row) -> bool:
        """Turns come by the step, and could take every sighting of an occasional constraint."""
        if not (row.occasional and row.gradient.tried):
            return True
        return max(other.estimate.sightings for other in rows[table.rows[name]]) % _SPARED == 0

    each = {team: _places(table, team) for team in teams}
    own = {team: first_due(places, free=len(places) == 1) for team, places in each.items()}
    if earlier is not None:
        return Turns(earlier.spent_on, own | earlier.own)
    return Turns(first_due(_places(table, set(given).difference(*teams))), own)


def crowding(turns: Turns, table: Table, large: bool) -> str | None:
    """A warning, if one graph has more rows than its passes can serve."""
    rest = set(table.specs).difference(*turns.own)
    crowd = max((_places(table, names) for names in [*turns.own, rest]), key=len)
    if len(crowd) <= (most := _MOST_LARGE if large else MOST_ROWS):
        return None
    return (
        f"constraint {crowd[len(crowd) // 2][0]!r} is among {len(crowd)} rows that take turns at "
        f"one backward pass, and second_pass=False serves {most} at most. The limits may not "
        "hold, or cost far more loss. Combine entries, or allow a second pass"
    )


def _places(table: Table, names: Iterable[str]) -> list[Place]:
    return [(name, row) for name in sorted(names) for row in range(table.specs[name].rows)]
