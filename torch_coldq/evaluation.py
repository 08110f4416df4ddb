"""Checking a model against its limits on held-out data."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._checks import ConstraintWarning, check_number
from ._evidence import BROKEN, MET, UNDECIDED, weigh
from ._findings import Evaluation, Finding
from ._indexed import Visits, worst
from ._predictions.batch import evaluating
from ._reading import Spec, read
from ._torch.padding import paddings
from ._torch.ranks import Ranks
from .constraint import _Constraints

__all__ = ["BROKEN", "MET", "UNDECIDED", "Evaluation", "Finding", "evaluate"]

_FEWEST_SAMPLES = 30  # with logits between 0 and 1, before those are taken for probabilities


def evaluate(
    model: torch.nn.Module,
    batches: Iterable[Any],
    constraints: Callable[[Any], _Constraints | tuple[Tensor, _Constraints]],
    *,
    confidence: float = 0.95,
    process_group: Any = None,
) -> Evaluation:
    """Measure constraints over all the batches, in evaluation mode and without gradients.

    An entry is "met" if its whole confidence interval is within its limits, and "broken" if none
    of it is. A share of samples gets its interval from its counts, unless the batches differ more
    than those explain. Any other value gets it from the spread between batches, so it needs five
    or more, in no particular order.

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
    tally, ranks = _Tally(), Ranks(process_group, next(model.parameters(), torch.zeros(())).device)
    with ranks.together(), evaluating(model), torch.no_grad():
        for batch, padding in zip(batches, paddings(batches), strict=False):
            (batch,), counts = padding.trimmed(batch)
            given = constraints(batch)
            if counts:
                tally.add(*(given if isinstance(given, tuple) else (None, given)))
    if not (evaluation := tally.result(ranks, confidence)):
        raise ValueError("there is nothing to evaluate: no batch gave a constraint")
    return evaluation


class _Batch(NamedTuple):
    name: str
    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    suspect: bool
    mark: bytes  # equal for two readings of the same samples


class _Tally:
    """An evaluation in the making, for loops that something else drives."""

    def __init__(self) -> None:
        self.batches: list[_Batch] = []
        self.visits: list[tuple[str, Visits]] = []
        self.losses: list[float] = []

    def add(self, loss: Tensor | float | None, constraints: _Constraints) -> None:
        for name, r in read(constraints, graph=False).items():
            if r.indexed:
                self.visits.append((name, Visits.of(r)))
            else:
                self.batches.append(_Batch(name, r.spec, r.figure, r.weight, r.suspect, r.mark))
        if loss is not None:
            self.losses.append(float(loss.detach() if isinstance(loss, Tensor) else loss))

    def result(self, ranks: Ranks | None = None, confidence: float = 0.95) -> Evaluation:
        tallies = [self] if ranks is None else ranks.gather(self)
        by_name: dict[str, list[_Batch]] = {}
        for batch in (batch for tally in tallies for batch in tally.batches):
            by_name.setdefault(batch.name, []).append(batch)
        evaluation = Evaluation({name: _finding(b, confidence) for name, b in by_name.items()})
        visits = [pair for tally in tallies for pair in tally.visits]
        for name in dict(visits):
            own = [some for other, some in visits if other == name]
            if name in by_name or len({some.total for some in own}) > 1:
                raise ValueError(f"constraint {name!r}: its count differs between batches")
            evaluation[name] = Finding._of_indexed(*worst(own), own[0].total)
        if losses := [loss for tally in tallies for loss in tally.losses]:
            evaluation.loss = sum(losses) / len(losses)
        return evaluation


def _finding(batches: list[_Batch], confidence: float) -> Finding:
    name, spec = batches[0].name, batches[0].spec
    for other in (batch.spec for batch in batches):
        if (other.shape, other.names, other.limits.tolist()) != (
            spec.shape,
            spec.names,
            spec.limits.tolist(),
        ):
            raise ValueError(
                f"constraint {name!r}: its shape, names or limits differ between batches. For "
                "groups, list them all in categories"
            )
    batches = _once(batches)
    figures, weights = np.array([(batch.figure, batch.weight) for batch in batches]).swapaxes(0, 1)
    if all(batch.suspect for batch in batches) and weights.sum() >= _FEWEST_SAMPLES:
        warnings.warn(
            f"constraint {name!r} had only logits between 0 and 1. If they are probabilities, it "
            "measures the wrong thing: pass the scores from before the sigmoid or softmax",
            ConstraintWarning,
            stacklevel=4,
        )
    return Finding._of(weigh(spec, figures, weights), confidence)


def _once(batches: list[_Batch]) -> list[_Batch]:
    """Without the repeats, if the same few batches were given over and over."""
    marks = [batch.mark for batch in batches]
    period = marks.index(marks[0], 1) if marks[0] and marks[0] in marks[1:] else len(marks)
    repeated = 2 * period <= len(marks) and marks[period:] == marks[:-period]
    return batches[:period] if repeated else batches
