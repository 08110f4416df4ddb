"""Checking a model against its limits on held-out data."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from .._core.checks import ConstraintWarning, check_number
from .._core.indexed import Visits, worst
from .._core.reading import Reading, Spec, read
from .._predictions.batch import evaluating
from .._torch.padding import paddings
from .._torch.ranks import Ranks
from ..constraint import Constraints
from ._batches import count_samples, fingerprints
from ._evidence import weigh
from ._findings import Evaluation, Finding
from ._moments import Moments

_FEWEST_LOGITS = 100  # all between 0 and 1, before those are taken for probabilities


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
    tally, ranks = _Tally(), Ranks(process_group, next(model.parameters(), torch.zeros(())).device)
    with ranks.together(), evaluating(model), torch.no_grad():
        for batch, padding in zip(batches, paddings(batches), strict=False):
            (batch,), counts = padding.trimmed(batch)
            given = constraints(batch)
            if counts:
                loss, limits = given if isinstance(given, tuple) else (None, given)
                tally.add(loss, limits, batch)
    if not (evaluation := tally.result(ranks, confidence)):
        raise ValueError("there is nothing to evaluate: no batch gave a constraint")
    evaluation._params = frozenset(map(id, model.parameters()))
    return evaluation


class _Batch(NamedTuple):
    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    share: bool
    moments: Moments | None
    present: np.ndarray | None  # with groups: whether each row's has any sample
    suspects: int  # its logits, if they could be probabilities. Otherwise 0
    mark: bytes  # equal for two readings of the same samples

    @staticmethod
    def of(reading: Reading, spec: Spec, batch: Any) -> "_Batch":
        samples, moments, present = reading.source.samples, None, None
        if samples is not None and (samples.weights is not None or not reading.share):
            moments = Moments.of(samples)
        if samples is not None and samples.members is not None:
            present = np.resize(to_host(samples.members.any(1)) > 0, spec.rows)
        return _Batch(
            spec=spec,
            figure=reading.figure,
            weight=reading.weight,
            share=reading.share,
            moments=moments,
            present=present,
            suspects=reading.source.size * reading.suspect,
            mark=_mark(reading, batch),
        )


class _Tally:
    """An evaluation in the making, for loops that something else drives."""

    def __init__(self) -> None:
        self.batches: dict[str, list[_Batch]] = {}
        self.visits: list[tuple[str, Visits]] = []
        self.losses: list[tuple[float, int]] = []  # Each comes with its number of samples.

    def add(self, loss: Tensor | float | None, constraints: Constraints, batch: Any = ()) -> None:
        for name, r in read(constraints, graph=False).items():
            if r.indexed:
                self.visits.append((name, Visits.of(r)))
            else:
                batches = self.batches.setdefault(name, [])
                alike = batches and _alike(batches[0].spec, r.spec)  # then one copy serves all
                batches.append(_Batch.of(r, batches[0].spec if alike else r.spec, batch))
        if loss is not None:
            number = float(loss.detach() if isinstance(loss, Tensor) else loss)
            self.losses.append((number, count_samples(batch)))

    def result(self, ranks: Ranks | None = None, confidence: float = 0.95) -> Evaluation:
        tallies = [self] if ranks is None else ranks.gather(self)
        by_name: dict[str, list[_Batch]] = {}
        for name, batches in (pair for tally in tallies for pair in tally.batches.items()):
            by_name.setdefault(name, []).extend(batches)
        evaluation = Evaluation({n: _finding(n, b, confidence) for n, b in by_name.items()})
        visits = [pair for tally in tallies for pair in tally.visits]
        for name in dict(visits):
            own = [some for other, some in visits if other == name]
            if name in by_name or len({some.total for some in own}) > 1:
                raise ValueError(f"constraint {name!r}: its count differs between batches")
            evaluation[name] = Finding._of_indexed(*worst(own), own[0].total)
        losses = [pair for tally in tallies for pair in tally.losses if pair[1]]
        if losses:
            evaluation.loss = sum(loss * n for loss, n in losses) / sum(n for _, n in losses)
        return evaluation


def _mark(reading: Reading, batch: Any) -> bytes:
    """Bytes that are equal for two readings of the same samples.

    A smooth figure recurs only if its samples do, and those need not be the batch's. A mere count,
    as saturated scores give, recurs by chance, so there the batch has to recur too.
    """
    hits = reading.smooth * reading.samples
    saturated = not reading.spec.smooth and np.allclose(reading.smooth, reading.figure, atol=1e-5)
    if reading.mark and (saturated or np.allclose(hits, hits.round(), rtol=0, atol=1e-3)):
        samples = fingerprints(batch)
        return reading.mark + np.array(samples).tobytes() if samples else b""
    return reading.mark


def _alike(one: Spec, other: Spec) -> bool:
    same = (one.shape, one.rows, one.names) == (other.shape, other.rows, other.names)
    return same and np.array_equal(one.limits, other.limits)


def _finding(name: str, batches: list[_Batch], confidence: float) -> Finding:
    spec = batches[0].spec
    if not all(batch.spec is spec or _alike(batch.spec, spec) for batch in batches):
        raise ValueError(
            f"constraint {name!r}: its shape, names or limits differ between batches. For "
            "groups, list them all in categories"
        )
    if len({(batch.share, batch.moments is None, batch.present is None) for batch in batches}) > 1:
        raise ValueError(
            f"constraint {name!r} is of another kind in some batches than in others. Give "
            "sample_weight or share in all of them, or in none"
        )
    batches = _once(batches)
    suspects = [batch.suspects for batch in batches]
    if all(suspects) and sum(suspects) >= _FEWEST_LOGITS:
        warnings.warn(
            f"constraint {name!r} had only logits between 0 and 1. If they are probabilities, it "
            "measures the wrong thing: pass the scores from before the sigmoid or softmax",
            ConstraintWarning,
            stacklevel=4,
        )
    figures, weights = np.array([(batch.figure, batch.weight) for batch in batches]).swapaxes(0, 1)
    moments = [batch.moments for batch in batches if batch.moments is not None]
    present = [batch.present for batch in batches if batch.present is not None]
    evidence = weigh(spec, figures, weights, batches[0].share, moments)
    return Finding._of(evidence, confidence, ~spec.all_of(np.any(present, 0)) if present else None)


def _once(batches: list[_Batch]) -> list[_Batch]:
    """Without the repeats, if the same few batches were given over and over."""
    marks = [batch.mark for batch in batches]
    period = marks.index(marks[0], 1) if marks[0] and marks[0] in marks[1:] else len(marks)
    repeated = 2 * period <= len(marks) and marks[period:] == marks[:-period]
    return batches[:period] if repeated else batches
