"""Checking a model against its limits on held-out data."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.checks import ConstraintWarning, check_number
from .._core.indexed import Visits, worst
from .._core.reading import Spec, read
from .._torch.modes import evaluating
from .._torch.padding import paddings
from .._torch.ranks import Ranks
from ..constraint import Constraints
from ._batches import BatchSummary, count_samples, without_repeats
from ._evidence import Evidence
from ._findings import Evaluation, Finding

_FEWEST_LOGITS = 100  # This many logits, all between 0 and 1, are taken for probabilities.


def evaluate(
    model: torch.nn.Module,
    batches: Iterable[Any],
    constraints: Callable[[Any], Constraints | tuple[Tensor, Constraints]],
    *,
    confidence: float = 0.95,
    process_group: Any = None,
) -> Evaluation:
    """Measure constraints over all the batches, in evaluation mode and without gradients.

    An entry is "met" if its whole confidence interval is within its limits, and "broken" if none
    of it is. A ready-made constraint gets its interval from its samples, as does one marked as a
    `share`, unless the batches differ more than those explain. Any other sampled value gets it
    from the spread between batches, so it needs five or more, in no particular order. An exact
    constraint is judged by its worst batch. A group that never occurs is "absent".

    In a distributed job every rank calls it, on its own share of the data. All get one result.
    Samples that a loader repeats to even out the ranks count once.

    Args:
        model: It is put in evaluation mode, and back again.
        batches: A loader, or any other iterable.
        constraints: Takes a batch, and returns what `constrain` takes: the constraints, or the
            pair (loss, constraints).
        confidence: The share of intervals that hold the true value.
        process_group: The ranks that share the data. By default, all of them.

    Example:
        >>> model, batches = torch.nn.Linear(3, 1), torch.randn(10, 100, 3)
        >>> def limit(x):
        ...     return budgets.positive_rate(model(x) - 9, bound=0.1)
        >>> evaluate(model, batches, limit).verdict
        'met'
    """
    check_number("confidence", confidence, below=1)
    ranks = Ranks(process_group, next(model.parameters(), torch.zeros(())).device)
    tally = Tally()
    with ranks.together(), evaluating(model), torch.no_grad():
        for batch, padding in zip(batches, paddings(batches), strict=False):
            (batch,), counts = padding.trimmed(batch)
            given = constraints(batch)
            if counts:
                loss, limits = given if isinstance(given, tuple) else (None, given)
                tally.add(loss, limits, batch)
    evaluation = tally.result(ranks, confidence)
    if not evaluation:
        raise ValueError("there is nothing to evaluate: no batch gave a constraint")
    evaluation._params = frozenset(map(id, model.parameters()))
    return evaluation


class Tally:
    """Builds an evaluation one batch at a time, so that a trainer's own loop can drive it.

    Attributes:
        batches: The summaries of each constraint that is not indexed.
        visits: The limits seen of each constraint that is indexed.
        losses: Each batch's loss and number of samples.
    """

    def __init__(self) -> None:
        self.batches: dict[str, list[BatchSummary]] = {}
        self.visits: dict[str, list[Visits]] = {}
        self.losses: list[tuple[float, int]] = []

    def add(self, loss: Tensor | float | None, constraints: Constraints, batch: Any = ()) -> None:
        for name, reading in read(constraints, graph=False).items():
            if reading.indexed:
                self.visits.setdefault(name, []).append(Visits.of(reading))
                continue
            batches = self.batches.setdefault(name, [])
            if batches and _same_entries(batches[0].spec, reading.spec):
                reading = reading._replace(spec=batches[0].spec)  # One copy saves memory.
            batches.append(BatchSummary.of(reading, batch))
        if loss is not None:
            number = float(loss.detach() if isinstance(loss, Tensor) else loss)
            self.losses.append((number, count_samples(batch)))

    def result(self, ranks: Ranks | None = None, confidence: float = 0.95) -> Evaluation:
        """The evaluation of the batches that were added, on all the `ranks` if they are given."""
        whole = Tally()
        for tally in [self] if ranks is None else ranks.gather(self):
            for name, batches in tally.batches.items():
                whole.batches.setdefault(name, []).extend(batches)
            for name, visits in tally.visits.items():
                whole.visits.setdefault(name, []).extend(visits)
            whole.losses += [(loss, count) for loss, count in tally.losses if count]

        evaluation = Evaluation()
        for name, batches in whole.batches.items():
            evaluation[name] = _finding(name, batches, confidence)
        for name, visits in whole.visits.items():
            if name in whole.batches or len({some.total for some in visits}) > 1:
                raise ValueError(f"constraint {name!r}: its count differs between batches")
            evaluation[name] = Finding._of_indexed(*worst(visits), visits[0].total)
        if whole.losses:
            samples = sum(count for _, count in whole.losses)
            evaluation.loss = sum(loss * count for loss, count in whole.losses) / samples
        return evaluation


def _finding(name: str, batches: list[BatchSummary], confidence: float) -> Finding:
    """Check that one constraint's batches belong together, and pool them."""
    spec = batches[0].spec
    if not all(batch.spec is spec or _same_entries(batch.spec, spec) for batch in batches):
        raise ValueError(
            f"constraint {name!r}: its shape, names or limits differ between batches. For "
            "groups, list them all in categories"
        )
    kinds = {(batch.share, batch.moments is None, batch.has_members is None) for batch in batches}
    if len(kinds) > 1:
        raise ValueError(
            f"constraint {name!r} is of another kind in some batches than in others. Give "
            "sample_weight or share in all of them, or in none"
        )
    batches = without_repeats(batches)
    suspects = [batch.suspect_logits for batch in batches]
    if all(suspects) and sum(suspects) >= _FEWEST_LOGITS:
        warnings.warn(
            f"constraint {name!r} had only logits between 0 and 1. If they are probabilities, it "
            "measures the wrong thing: pass the scores from before the sigmoid or softmax",
            ConstraintWarning,
            stacklevel=4,
        )
    return Finding._of(Evidence.of(batches, confidence))


def _same_entries(one: Spec, other: Spec) -> bool:
    same_layout = (one.shape, one.rows, one.names) == (other.shape, other.rows, other.names)
    return same_layout and np.array_equal(one.limits, other.limits)
