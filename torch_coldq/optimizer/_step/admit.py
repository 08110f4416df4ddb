"""The checks that constraints pass on their way into a step."""

from torch import Tensor

from ..._core.indexed import MAX_LIMITS, Ledger, Visits, as_one
from ..._core.reading import Reading, Spec
from ..._torch import graph
from ..._torch.ranks import Ranks
from .._pricing.schedule import Graph
from .track import Track


def reduce_indexed(
    readings: dict[str, Reading],
    in_step: tuple[tuple[str, Visits], ...],
    ledgers: dict[str, Ledger],
) -> tuple[dict[str, Reading], tuple[tuple[str, Visits], ...]]:
    """Replace each indexed constraint by one sampled entry. Also returns the limits visited.

    Args:
        in_step: The visits of this step's earlier micro-batches.
    """
    counts = {name: len(ledger.queues) for name, ledger in ledgers.items()}
    counts |= {name: visits.total for name, visits in in_step}
    for name, count in counts.items():
        if name not in readings:
            continue
        _, new_count = readings[name].indexed or (None, None)
        if new_count != count:
            raise ValueError(
                f"constraint {name!r}: its count changed from {count} to {new_count}. Give the "
                "most limits that it will ever have, or use a new name"
            )
    visits, reduced = {}, dict(readings)
    for name, reading in readings.items():
        if not reading.indexed:
            continue
        _, count = reading.indexed
        if count > MAX_LIMITS:
            raise ValueError(
                f"constraint {name!r}: count={count} is too large, since each limit "
                "takes 12 bytes. Number the limits from 0, in place of hashed ids"
            )
        ledger = ledgers.get(name) or Ledger.of(0)
        visits[name] = ledger.priced(reading)
        reduced[name] = as_one(reading, visits[name], ledger.floor)
    return reduced, tuple(visits.items())


def mark_priced(readings: dict[str, Reading], tracks: dict[str, Track]) -> dict[str, Reading]:
    """Mark the exact constraints that are being priced as sampled ones."""
    marked = dict(readings)
    for name, reading in readings.items():
        if name in tracks and tracks[name].priced and not reading.spec.sampled:
            marked[name] = reading._replace(spec=reading.spec._replace(sampled=True, exact=True))
    return marked


def check_specs(
    specs: dict[str, Spec], in_step: dict[str, Spec], tracks: dict[str, Track], max_constraints: int
) -> None:
    """Raise if the constraints contradict earlier ones, or are too many."""
    known = dict(in_step)
    for name, spec in specs.items():
        earlier = known.setdefault(name, spec)
        for before in (earlier, tracks.get(name, spec)):
            if before.shape != spec.shape:
                raise ValueError(
                    f"constraint {name!r}: its shape changed from {before.shape} to "
                    f"{spec.shape}. Keep the shape and give absent entries weight=0 (for "
                    "groups, list them all in categories), or use a new name"
                )
            if before.names and spec.names and before.names != spec.names:
                raise ValueError(
                    f"constraint {name!r}: its entries changed from {before.names} to "
                    f"{spec.names}. For groups, list them all in categories"
                )
        if (earlier.sampled, earlier.rows) != (spec.sampled, spec.rows):
            raise ValueError(f"constraint {name!r}: its kind changed between micro-batches")
    count = sum(spec.size for spec in known.values())
    if count > max_constraints:
        largest = max(known, key=lambda name: known[name].size)
        raise ValueError(
            f"{count} constraint entries, most of them in {largest!r}, exceed max_constraints="
            f"{max_constraints}. Each step solves for them all together: combine them, "
            "put a numeric attribute in bins, choose some classes, "
            "give an index and a count for a limit on each sample, use a Box for bounds on "
            "weights, or raise max_constraints"
        )


def check_one_pass(readings: dict[str, Reading], loss: Tensor | None) -> None:
    """Raise if a constraint needs the passes that `second_pass=False` forbids."""
    for name, reading in readings.items():
        if loss is None and reading.spec.sampled:
            raise ValueError(f"constraint {name!r}: second_pass=False needs it in constrain()")
        if loss is not None and not reading.spec.sampled and graph.overlap([loss], [reading.value]):
            raise ValueError(
                f"constraint {name!r} is exact and shares the loss's graph, so it needs the "
                "backward passes that second_pass=False forbids. Give it sampled=True, or a "
                "forward pass of its own"
            )


def signature(spec: Spec) -> tuple[object, ...]:
    """What the ranks must agree on."""
    return spec.shape, spec.rows, spec.limits.tolist(), spec.sampled, spec.smooth, spec.names


def reconcile(
    specs: dict[str, Spec], own_graphs: list[Graph], ranks: Ranks
) -> tuple[dict[str, Spec], list[Graph]]:
    """All the ranks' constraints, and the graphs that are apart from the loss's on every rank."""
    if ranks.sharded:
        raise ValueError(
            "with FSDP2 every rank must give the same constraints in the same order, each from "
            "the model's forward pass. Give weight=0 to what a rank has not seen; this one has "
            f"{list(specs)}"
        )
    union: dict[str, Spec] = {}
    everyone = ranks.gather((specs, own_graphs))
    for theirs, _ in everyone:
        for name, spec in theirs.items():
            if signature(union.setdefault(name, spec)) != signature(spec):
                raise ValueError(
                    f"constraint {name!r}: its shape, limits or kind differ between ranks. Give "
                    "each the same count, if it has one. Move whatever depends on the batch from "
                    "the limits into the value"
                )
    graphs = {names for _, their_graphs in everyone for names in their_graphs}
    for their_specs, their_graphs in everyone:
        # A rank that has none of a graph's constraints has no say.
        graphs = {g for g in graphs if g in their_graphs or their_specs.keys().isdisjoint(g)}
    return union, sorted(graphs)
