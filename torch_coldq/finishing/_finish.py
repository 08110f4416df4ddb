"""`finish`, and its warnings for when it could not give all that was asked."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._core.checks import ConstraintWarning, check_confidence, check_count
from ..constraint import Constraints
from ..evaluation import Evaluation, _margins
from ._aims import Point
from ._finisher import MOST_AUC_LOST_WITHOUT_BIAS, Finisher, FinishOutcome, finishing
from ._passes import MAX_ENTRIES, Passes

_MOST_NAMED = 3  # One warning names at most this many entries.


def finish(
    model: torch.nn.Module,
    training: Iterable[Any],
    held_out: Iterable[Any],
    constraints: Callable[[Any], tuple[Tensor, Constraints]],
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
    max_entries = check_count("max_entries", max_entries)
    passes = Passes(model, training, held_out, constraints, max_entries, process_group, progress)
    with finishing(passes, max_loss) as finisher:
        outcome = finisher.run(finisher.start.limits, confidence)
        messages = _warnings(finisher, outcome)
        passes.show_progress(
            f"Finishing took {passes.count} passes, and the held-out loss from "
            f"{finisher.start.loss:.4g} to {outcome.kept.loss:.4g}"
        )
        for message in messages:
            warnings.warn(message, ConstraintWarning, stacklevel=2)
    return outcome.kept.evaluation


def _warnings(finisher: Finisher, outcome: FinishOutcome) -> list[str]:
    aims, start, kept = outcome.aims, finisher.start, outcome.kept
    margins = aims.margins(kept)
    messages = []
    for name, entries in kept.entries.items():
        finding = kept.evaluation[name]
        advice = _margins.advice(
            name, finding, aims.limits[:, entries], margins[:, entries], finisher.passes.samples
        )
        # More samples are no remedy for limits that are out of reach.
        messages += [text for kind, text in advice if outcome.holds or kind != "few"]

    lacks_margin = (aims.excess(kept) > 0) & ~aims.lacks_room(kept)
    if not outcome.holds:
        messages.append(_out_of_reach(finisher, outcome))
    elif lacks_margin.any():
        chance = special.ndtr(aims.scores(kept)).prod()
        remedy = "The search found no weights with it. Loosen the limit, or hold out more samples"
        if outcome.too_costly:
            cost, how_to_accept = _describe_cost(start, outcome.found)
            remedy = f"That margin {cost}. {how_to_accept}"
        messages.append(
            f"the limits hold on the held-out data, but the chance that they hold on new data is "
            f"only about {chance:.2f}: {_name_entries(kept, lacks_margin)} lacks the margin for a "
            f"confidence of {aims.confidence:g}. {remedy}"
        )
    if outcome.by_threshold and kept.loss > start.loss and kept.loss > finisher.blank_loss:
        messages.append(
            f"a threshold meets the limits and keeps the ranking, but takes the held-out loss from "
            f"{start.loss:.4g} to {kept.loss:.4g}, where zero weights give "
            f"{finisher.blank_loss:.4g}. Use the model's decisions, and not its probabilities. To "
            "keep both, serve the unfinished model through a Gate"
        )
    if MOST_AUC_LOST_WITHOUT_BIAS <= outcome.auc_lost < math.inf:
        messages.append(
            f"the held-out AUC fell by {outcome.auc_lost:.2g}, because the output layer has no "
            "trainable bias that could serve as a threshold. Give the unfinished model one and "
            "finish that, or serve it through a Gate"
        )
    return messages


def _out_of_reach(finisher: Finisher, outcome: FinishOutcome) -> str:
    aims, start, found = outcome.aims, finisher.start, outcome.found
    # Limits that conflict all end at their aims or beyond, so the warning names the entries that
    # ended within a unit of an aim, as well as those that were beyond one at the start.
    urgency = np.maximum(aims.excess(start), aims.excess(found) + 1).clip(0)
    names = _name_entries(start, urgency, with_values=True)
    if outcome.too_costly:
        cost, how_to_accept = _describe_cost(start, found)
        text = f"meeting {names} {cost}, so the weights are as they were. {how_to_accept}"
    else:
        text = f"the search found no weights that meet {names}, so the weights are as they were"
    if finisher.passes.training_violation() < start.evaluation.violation / 2:
        return (
            f"{text}. The limits are much nearer to holding on the training data, as when a model "
            "overfits them. Train under them with calibrate, and then finish"
        )
    return f"{text}. Train under the limits first, or loosen them: frontier shows what is in reach"


def _describe_cost(start: Point, found: Point) -> tuple[str, str]:
    """Phrases for what moving to `found` would cost, and for how to accept that cost."""
    # The advised loss is rounded up, to a hundredth or so of its change.
    digits = 2 - math.floor(math.log10(abs(found.loss - start.loss) or 1))
    return (
        f"would take the held-out loss from {start.loss:.4g} to {found.loss:.4g}",
        f"To accept that, pass max_loss={round(found.loss + 10.0**-digits, digits)}",
    )


def _name_entries(point: Point, urgency: np.ndarray, with_values: bool = False) -> str:
    """A phrase that names the most urgent entries. Those of urgency 0 are left out."""
    order = np.argsort(-1.0 * urgency, kind="stable")[: np.count_nonzero(urgency)]
    records = point.evaluation.to_records()
    names = []
    for entry in order[:_MOST_NAMED]:
        record = records[entry]
        name = repr(": ".join(filter(None, [record["constraint"], record["entry"]])))
        if with_values:
            sides = [side for side in ("lower", "upper") if record[side] is not None]
            limits = ", ".join(f"{side} {record[side]:.3g}" for side in sides)
            name += f" (at {record['value']:.3g}, {limits})"
        names.append(name)
    noun = "constraints" if len(order) > 1 else "constraint"
    more = f" and {len(order) - _MOST_NAMED} more" if len(order) > _MOST_NAMED else ""
    return f"{noun} {', '.join(names)}{more}"
