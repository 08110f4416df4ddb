"""All that pricing remembers. A step makes a new state and leaves the old one as it was."""

from typing import Any, NamedTuple

import numpy as np

from .._reading import Spec
from .filter import Estimate
from .guard import Guard
from .metric import Metric
from .order import Order
from .rows import RAREST, Gradient, Row, arrive
from .table import Table

_FORGET = 2 * RAREST  # steps after which an absent constraint is forgotten
_PARTS: dict[str, Any] = {"estimate": Estimate, "gradient": Gradient, "order": Order}  # of a row


class Dual(NamedTuple):
    """One entry's λ, and the queues that bound it. A side with no limit has a queue of 0."""

    multiplier: float = 0.0
    lower: float = 0.0
    upper: float = 0.0
    floor: float = 0.0  # γ, as measured
    mean: float = 0.0  # of λ
    opposed: float = 0.0  # the cosine with which its limit pulls against another


class State(NamedTuple):
    table: Table
    rows: list[Row]
    duals: list[Dual]
    identity: list[list[int]]  # of the sketch
    metric: Metric
    means: np.ndarray  # J̄, on the sketch
    # Products in the measured metric W, at a learning rate of 1.
    gram: np.ndarray  # G = J̄ W J̄ᵀ
    energies: np.ndarray  # E = gᵀ W g for the loss's own gradient, as each row meets it
    countdown: int = 0  # steps until the next turn
    guard: Guard = Guard()


def start(metric: Metric, identity: list[list[int]], old: State | None) -> State:
    """A state for a new sketch. What does not lie on the sketch is kept."""
    rows = [row._replace(gradient=Gradient()) for row in old.rows] if old else []
    means, gram = np.zeros((len(rows), len(metric.position))), np.zeros((len(rows), len(rows)))
    table, duals = (old.table, old.duals) if old else (Table.of({}), [])
    return State(table, rows, duals, identity, metric, means, gram, np.zeros(len(rows)))


def admit(state: State, given: dict[str, Spec]) -> State:
    """With these constraints as they now are, and without those that have long been absent."""
    state = _regroup(state, given)
    rows = list(state.rows)
    for name in given:
        rows[state.table.rows[name]] = map(arrive, rows[state.table.rows[name]])
    return state._replace(rows=rows)


def _regroup(state: State, given: dict[str, Spec]) -> State:
    old = state.table
    kept = {
        name: spec
        for name, spec in old.specs.items()
        if name in given or state.rows[old.rows[name].start].absence < _FORGET
    }
    if len(kept) == len(old.specs) and all(old.matches(*pair) for pair in given.items()):
        return state._replace(table=Table(kept | given, old.rows, old.entries))
    table = Table.of(kept | given)
    rows, entries = table.sources(old), table.sources(old, entries=True)

    def moved(matrix: np.ndarray) -> np.ndarray:
        padded = np.concatenate([matrix, np.zeros((1, matrix.shape[1]))])
        return padded[[-1 if source is None else source for source in rows]]

    return state._replace(
        table=table,
        rows=[Row() if source is None else state.rows[source] for source in rows],
        duals=[Dual() if source is None else state.duals[source] for source in entries],
        means=moved(state.means),
        gram=moved(moved(state.gram).T),
        energies=moved(state.energies[:, None])[:, 0],
    )


def inherit(state: State, name: str, old: dict[str, Any]) -> State:
    """A new constraint's state, carried on from the tracker of checkpoint format 1."""
    if len(old["estimates"]) != state.table.specs[name].rows:
        return state
    rows, duals = list(state.rows), list(state.duals)
    keys = set(Estimate._fields) - {"drift", "checks"}  # those were of its J̄
    rows[state.table.rows[name]] = [
        Row(Estimate(**{key: e[key] for key in keys & e.keys()}), usual=e["batch"])
        for e in old["estimates"]
    ]
    duals[state.table.entries[name]] = [Dual(0.0, queue, queue) for queue in old["queues"]]
    return state._replace(rows=rows, duals=duals)


def to_dict(state: State) -> dict[str, Any]:
    return state._asdict() | {
        "table": state.table.state_dict(),
        "rows": [
            row._asdict() | {part: getattr(row, part)._asdict() for part in _PARTS}
            for row in state.rows
        ],
        "metric": state.metric._asdict(),
    }


def from_dict(saved: dict[str, Any]) -> State:
    def row(own: dict[str, Any]) -> Row:
        return Row(**own | {part: kind(**own[part]) for part, kind in _PARTS.items()})

    return State(**saved)._replace(
        table=Table.from_state_dict(saved["table"]),
        rows=[row(own) for own in saved["rows"]],
        duals=[Dual(*dual) for dual in saved["duals"]],
        metric=Metric(**saved["metric"]),
        guard=Guard(*saved.get("guard", ())),
    )
