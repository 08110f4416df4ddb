"""Which rows are differentiated in which steps. A row's turn is when it is differentiated.

With `second_pass=False`, each graph survives only one backward pass, and a pass that gives a row's
gradient can do nothing else. The loss's graph then gives a row at the cost of a batch. Constraints
with a graph of their own give one at the cost of that graph's other terms in that step, so a graph
with only one row gives it for free.
"""

from collections.abc import Iterable
from typing import NamedTuple

from .row import Row
from .sampled import Sampled

Graph = tuple[str, ...]  # The names of the constraints that have one forward pass to themselves.
Place = tuple[str, int]  # A constraint's name, and the index of one of its rows.

_FIRST_SAMPLES = 3  # A new row is differentiated this many times without waiting for its turn.
_FIRST_INTERVAL = 3  # Those first samples are this many steps apart.
_NEAR_PRIORITY = 4  # A step of waiting counts this many times for a row that is near a limit.
_MAX_ROWS_IN_TURN = 64  # Where passes are cheap, one turn serves up to this many rows.
_OCCASIONAL_EVERY = 4  # An occasional constraint gives up one in this many batches for its rows.


def is_due(row: Row) -> bool:
    """Whether to differentiate a row, where that costs no batch and no term."""
    gradient = row.gradient
    if gradient.turn:
        return True
    if not gradient.samples:
        return row.estimate.observations > 0 or gradient.age < _FIRST_INTERVAL
    return gradient.samples < _FIRST_SAMPLES and gradient.age >= _FIRST_INTERVAL


def _is_worth_a_batch(row: Row, constraint: Sampled) -> bool:
    """Whether to differentiate a row at the cost of a batch, or of the other terms of its graph."""
    gradient = row.gradient
    if not gradient.tried:  # A new row gets one attempt out of turn.
        return gradient.turn or row.estimate.observations > 0
    if gradient.turn and row.occasional:  # Turns could otherwise take every one of its batches.
        batches = max(other.estimate.observations for other in constraint.rows)
        return batches % _OCCASIONAL_EVERY == 0
    return gradient.turn


def count_wait(rows: list[Row], near: list[bool]) -> None:
    for row, is_near in zip(rows, near, strict=True):
        row.gradient.age += 1
        row.gradient.waited += _NEAR_PRIORITY if is_near else 1


def give_turn(tracked: dict[str, Sampled], cheap: bool) -> int:
    """Give a turn to the row that has waited longest. Returns how many rows now have one.

    The rows of a gap or a ratio go together: entries are their differences, so what they have in
    common must be equally fresh in all. Where passes are `cheap`, one turn serves many rows.
    """
    rows, live = [], []
    for name, constraint in tracked.items():
        together = constraint.spec and constraint.spec.mix
        rows += constraint.rows
        for n, row in enumerate(constraint.rows):
            if not row.occasional:  # An occasional row may have had no chance to use its last turn.
                row.gradient.turn = False
            if row.live:
                group = name, 0 if together else n
                live.append((row.gradient, group))
    live.sort(key=lambda pair: -pair[0].waited)
    chosen = {group for _, group in live[: _MAX_ROWS_IN_TURN if cheap else 1]}
    for gradient, group in live:
        if group in chosen:
            gradient.turn, gradient.waited = True, 0
    return sum(row.gradient.turn for row in rows)


class Turns(NamedTuple):
    """The rows that a step's backward passes are given up for, if there is no second pass."""

    loss_pass: Place | None = None  # The row that takes the loss's pass, if any does.
    own: dict[Graph, Place | None] = {}  # The same for each graph that the loss is not part of.

    @property
    def taken(self) -> list[Place]:
        if self.loss_pass:
            return [self.loss_pass]
        return [place for place in self.own.values() if place]

    def wanted(self, name: str) -> list[int]:
        """The rows to take from a constraint's own graph."""
        return [] if self.loss_pass else [row for owner, row in self.taken if owner == name]

    def charged(self, tracked: dict[str, Sampled], prices: list[float]) -> list[float]:
        """The rows' prices, changed so that each pass that is taken gives its one row alone."""
        all_places = places(tracked, tracked)
        if self.loss_pass:
            return [float(place == self.loss_pass) for place in all_places]
        busy = {name for graph, place in self.own.items() if place for name in graph}
        pairs = zip(all_places, prices, strict=True)
        return [price * (place[0] not in busy or place in self.taken) for place, price in pairs]

    def mark_taken(self, tracked: dict[str, Sampled]) -> None:
        """End the turns of these rows, even if the batch had no sample for them."""
        for name, n in self.taken:
            gradient = tracked[name].rows[n].gradient
            gradient.tried, gradient.turn = True, False


def choose(
    tracked: dict[str, Sampled], given: Iterable[str], graphs: list[Graph], earlier: Turns | None
) -> Turns:
    """The turns of a micro-batch with these constraints. What the step chose `earlier` stands."""

    def most_urgent(names: Iterable[str], own_graph: bool) -> Place | None:
        rows = {(name, n): tracked[name].rows[n] for name, n in places(tracked, names)}
        free = own_graph and len(rows) == 1
        # Of the rows that are due, the oldest occasional one goes first, and otherwise the first.
        urgency = {
            place: row.gradient.age if row.occasional else 0
            for place, row in rows.items()
            if (is_due(row) if free else _is_worth_a_batch(row, tracked[place[0]]))
        }
        return max(urgency, key=lambda place: urgency[place], default=None)

    own = {graph: most_urgent(graph, own_graph=True) for graph in graphs}
    if earlier is not None:
        return Turns(loss_pass=earlier.loss_pass, own=own | earlier.own)
    in_loss_graph = set(given).difference(*graphs)
    return Turns(loss_pass=most_urgent(in_loss_graph, own_graph=False), own=own)


def places(tracked: dict[str, Sampled], names: Iterable[str]) -> list[Place]:
    """All the rows of these constraints, in order."""
    return [(name, row) for name in sorted(names) for row in range(len(tracked[name].rows))]
