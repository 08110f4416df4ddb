"""Which rows are differentiated when.

Where each graph survives only one backward pass, a pass that gives a row does no more. The loss's
graph then gives a row at the cost of a batch. Constraints with a graph of their own give one at the
cost of that step's other terms, and if they have only one row, at no cost.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .row import Row
from .sampled import Sampled

Graph = tuple[str, ...]  # the constraints that come from one forward pass of their own
Place = tuple[str, int]  # a constraint, and one of its rows

_FIRST = 3  # samples that a new row gets out of turn, and the steps between them
_NEAR = 4  # how many times as fast a row ages when it is near a limit
_MOST = 64  # rows in one turn, for a model so small that passes are cheap
_SPARED = 4  # observations, of which an occasional constraint spends one on its rows


def due(row: Row, free: bool = True) -> bool:
    """Unless a pass is `free`, an attempt costs a batch or its terms, so a new row gets one."""
    gradient, seen = row.gradient, row.estimate.observations > 0
    if not free:
        return gradient.turn or (seen and not gradient.tried)
    if not gradient.samples:
        return gradient.turn or seen or gradient.age < _FIRST
    return gradient.turn or (gradient.samples < _FIRST and gradient.age >= _FIRST)


def wait(rows: list[Row], near: list[bool]) -> None:
    for row, soon in zip(rows, near, strict=True):
        row.gradient.age += 1
        row.gradient.waited += _NEAR if soon else 1


def give_turn(tracked: dict[str, Sampled], cheap: bool) -> int:
    """Give a turn to the row that has waited longest. Returns how many rows now have one.

    The rows of a gap or a ratio go together: entries are their differences, so what they have in
    common must be equally fresh in all. Where passes are `cheap`, one turn serves many rows.
    """
    pairs = [
        (row, (name, 0 if one.spec and one.spec.mix else n))
        for name, one in tracked.items()
        for n, row in enumerate(one.rows)
    ]
    live = sorted((pair for pair in pairs if pair[0].live), key=lambda p: -p[0].gradient.waited)
    chosen = {place for _, place in live[: _MOST if cheap else 1]}
    for row, _ in pairs:
        row.gradient.turn &= row.occasional  # it may not have been given since
    for row, place in live:
        if place in chosen:
            row.gradient.turn, row.gradient.waited = True, 0
    return sum(row.gradient.turn for row, _ in pairs)


class Turns(NamedTuple):
    """How a step's passes are spent, if there is no second pass."""

    spent_on: Place | None = None  # the row that the loss's pass is to give, if any
    own: dict[Graph, Place | None] = {}  # the same for each other graph

    @property
    def taken(self) -> list[Place]:
        return [self.spent_on] if self.spent_on else list(filter(None, self.own.values()))

    def wanted(self, name: str) -> list[int]:
        """The rows to take from a constraint's own graph."""
        return [] if self.spent_on else [row for owner, row in self.taken if owner == name]

    def charged(self, tracked: dict[str, Sampled], prices: list[float]) -> list[float]:
        every = places(tracked, tracked)
        if self.spent_on:
            return [float(place == self.spent_on) for place in every]
        busy = {name for graph, chosen in self.own.items() if chosen for name in graph}
        pairs = zip(every, prices, strict=True)
        return [price * (place[0] not in busy or place in self.taken) for place, price in pairs]


def choose(
    tracked: dict[str, Sampled], given: Iterable[str], graphs: list[Graph], earlier: Turns | None
) -> Turns:
    """For a micro-batch with these constraints. What was chosen `earlier` in the step stands."""

    def first_due(among: list[Place], free: bool = False) -> Place | None:
        rows = {(name, n): tracked[name].rows[n] for name, n in among}
        ready = [p for p, row in rows.items() if due(row, free) and (free or spares(p[0], row))]
        return max(ready, key=lambda p: rows[p].occasional * rows[p].gradient.age, default=None)

    def spares(name: str, row: Row) -> bool:
        """Turns come by the step, and could take every batch of an occasional constraint."""
        if not (row.occasional and row.gradient.tried):
            return True
        return max(other.estimate.observations for other in tracked[name].rows) % _SPARED == 0

    each = {graph: places(tracked, graph) for graph in graphs}
    own = {graph: first_due(among, free=len(among) == 1) for graph, among in each.items()}
    if earlier is not None:
        return Turns(spent_on=earlier.spent_on, own=own | earlier.own)
    return Turns(spent_on=first_due(places(tracked, set(given).difference(*graphs))), own=own)


def places(tracked: dict[str, Sampled], names: Iterable[str]) -> list[Place]:
    return [(name, row) for name in sorted(names) for row in range(len(tracked[name].rows))]
