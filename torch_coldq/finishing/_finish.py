"""Moving a trained model onto its limits, and showing what other limits would cost."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from .._core.checks import ConstraintWarning, check_confidence, check_count
from .._core.tables import _aligned
from ..evaluation import Evaluation, Finding, _margins
from ._advice import advice
from ._bounds import Bound
from ._passes import MAX_ENTRIES, Judge, Passes
from ._rounds import Finisher


def finish(
    model: torch.nn.Module,
    training: Iterable[Any],
    held_out: Iterable[Any],
    constraints: Judge,
    *,
    confidence: float = 0.9,
    max_loss: float | None = None,
    max_entries: int = MAX_ENTRIES,
    progress: bool = True,
    process_group: Any = None,
) -> Evaluation:
    """Move the weights so that the limits hold on data like `held_out`, at the least loss.

    It tightens a limit that is broken, and spends the slack of one that was overpaid. Where a
    threshold meets the limits, it moves only the output layer's bias and scale, which keeps the
    ranking. If the limits are out of reach, it warns and leaves the weights as they were. So does
    any error.

    In a distributed job every rank calls it, on its own share of the data. All get one result.

    Args:
        model: However it was trained. It runs in evaluation mode, and is put back in its own.
        training: Batches that it learned from, shuffled. The first few dozen give the directions.
        held_out: Batches that it did not learn from. They are read some tens of times.
        constraints: Takes a batch, and returns the pair (loss, constraints), with their graphs.
            The loss is a mean over the batch that says how good the model is. A policy gradient's
            surrogate does not.
        confidence: The chance that all the limits hold on new data. With 0.5 there is no margin.
        max_loss: The most held-out loss to accept. By default, that of any threshold, and otherwise
            two thirds of the way to the loss with the trainable weights at zero.
        max_entries: More are refused, since each takes a copy of the trainable weights. Gaps and
            ratios count by the rates behind them.
        progress: Count the passes on standard error.
        process_group: The ranks that share the data. By default, all of them.

    Returns:
        What `evaluate` would find on `held_out` afterwards. That data has now steered the model,
        so take the verdict from other data.

    Example:
        >>> model, data = torch.nn.Linear(1, 1), torch.randn(20, 200, 1)
        >>> def judge(x):
        ...     loss = (model(x) - x).square().mean()
        ...     return loss, {"mean": Constraint(model(x).mean(), upper=0.1, sampled=True)}
        >>> finish(model, data[:10], data[10:], judge, progress=False).violation
        0.0
    """
    check_confidence("confidence", confidence)
    most = check_count("max_entries", max_entries)
    passes = Passes(model, training, held_out, constraints, most, process_group, progress)
    with _finishing(passes, max_loss) as finisher:
        outcome = finisher.land(finisher.start.limits, confidence)
        messages = advice(finisher, outcome)
        losses = f"{finisher.start.loss:.4g} to {outcome.point.loss:.4g}"
        passes.say(f"Finishing took {passes.count} passes, and the held-out loss from {losses}")
        for message in messages:
            warnings.warn(message, ConstraintWarning, stacklevel=2)
    return outcome.point.evaluation


@dataclass(frozen=True)
class Cost:
    """What `finish` would give at one bound, on the held-out data.

    Attributes:
        value, error: Of the entry that is nearest the bound. For a band, its way from the middle.
        loss: Like those two, it is NaN if the bound is out of reach.
        samples: How many held-out samples would shrink the margin to a quarter of the room inside
            the bound. None if that is not known.
        confident: The value has the margin that the confidence calls for.
        evaluation: Every constraint at this bound, or None if it is out of reach. Its limits are
            those that `constraints` states.
    """

    bound: float
    value: float
    error: float
    loss: float
    samples: int | None
    confident: bool
    evaluation: Evaluation | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Frontier:
    """A sequence with a `Cost` for each bound. It prints as a table.

    Attributes:
        value, error, loss, evaluation: Of the model as it is.
        samples: How many are held out.
    """

    name: str
    costs: tuple[Cost, ...]
    value: float
    error: float
    loss: float
    samples: int
    evaluation: Evaluation | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, index: int) -> Cost:
        return self.costs[index]

    def __iter__(self) -> Iterator[Cost]:
        return iter(self.costs)

    def __repr__(self) -> str:
        others = {name: f for name, f in (self.evaluation or {}).items() if name != self.name}

        def figures(of: "Cost | Frontier") -> list[str]:
            found = [_nearest(of.evaluation[name]) for name in others] if of.evaluation else []
            return [f"{n:.4g}" for n in (of.value, of.error, of.loss, *found)]

        lines = [[f"bound on {self.name}", "value", "error", "loss", *others, "samples needed", ""]]
        for cost in self:
            samples = "" if cost.samples is None else f"{cost.samples:,}"
            if math.isnan(cost.loss):
                lines.append(
                    [f"{cost.bound:g}", *[""] * (3 + len(others)), samples, "out of reach"]
                )
            else:
                note = "" if cost.confident else "no room for the margin"
                lines.append([f"{cost.bound:g}", *figures(cost), samples, note])
        lines.append(["as it is", *figures(self), f"has {self.samples:,}", ""])
        return _aligned(lines)


def _nearest(finding: Finding) -> float:
    """The value of the entry that is nearest to breaking its limits."""
    excess = torch.maximum(finding.lower - finding.value, finding.value - finding.upper)
    return float(finding.value.flatten()[excess.nan_to_num(-math.inf).argmax()])


def frontier(
    model: torch.nn.Module,
    training: Iterable[Any],
    held_out: Iterable[Any],
    constraints: Judge,
    name: str | None = None,
    *,
    bounds: Iterable[float] | None = None,
    confidence: float = 0.9,
    max_loss: float | None = None,
    max_entries: int = MAX_ENTRIES,
    progress: bool = True,
    process_group: Any = None,
) -> Frontier:
    """What `finish` would give at each of several bounds on one constraint. It changes nothing.

    The other constraints keep their limits, and the table shows their values. To see what a bound
    does to another figure, such as precision, give that a limit which always holds. Far from the
    present model, training under a bound costs less than this shows. The arguments are those of
    `finish`, and:

    Args:
        name: The constraint, if there are several.
        bounds: Each stands for all its entries' ceilings, or floors, or for half the width of
            their bands. By default up to five, around the stated bound and the present value.
    """
    check_confidence("confidence", confidence)
    most, costs = check_count("max_entries", max_entries), []
    passes = Passes(model, training, held_out, constraints, most, process_group, progress)
    with _finishing(passes, max_loss) as finisher:
        bound, start = Bound(finisher.start, name), finisher.start
        numbers = bound.around(start) if bounds is None else map(float, bounds)
        for number, limits in [(number, bound.limits(number)) for number in numbers]:
            outcome = finisher.land(limits, confidence)
            finisher.restore()
            aims, point = outcome.aims, outcome.point
            value, error = bound.worst(point) if outcome.holds else (math.nan, math.nan)
            factors = _margins.growth_needed(aims.margins(point), aims.room(point), limits)
            shortage = np.max(factors[bound.entries])
            costs.append(
                Cost(
                    bound=number,
                    value=value,
                    error=error,
                    loss=point.loss if outcome.holds else math.nan,
                    samples=_margins.round_count(shortage * passes.samples)
                    if shortage > 0
                    else None,
                    confident=aims.met(point) and not aims.cramped(point).any(),
                    evaluation=point.evaluation if outcome.holds else None,
                )
            )
        passes.say(f"The frontier took {passes.count} passes")
    value, error = bound.worst(start)
    return Frontier(
        name=bound.name,
        costs=tuple(costs),
        value=value,
        error=error,
        loss=start.loss,
        samples=passes.samples,
        evaluation=start.evaluation,
    )


@contextmanager
def _finishing(passes: Passes, max_loss: float | None) -> Iterator[Finisher]:
    """A block that leaves the weights as they were if it raises, on Ctrl-C too."""
    if max_loss is not None and math.isnan(max_loss):
        raise ValueError("max_loss must be a number or None, got nan")
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        finisher = Finisher(passes, max_loss)
        try:
            yield finisher
        except BaseException:
            finisher.restore()
            raise
        finally:
            passes.end_line()
