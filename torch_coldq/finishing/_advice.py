"""What to tell the user, where finishing could not give all that was asked."""

import math

import numpy as np
from scipy import special

from ..evaluation import _margins
from ._point import Point
from ._rounds import SPOILED, Finisher, Outcome

_NAMED = 3  # One warning names at most this many entries.
_UNCHANGED = "so the weights are as they were"


def advice(finisher: Finisher, outcome: Outcome) -> list[str]:
    aims, point, start = outcome.aims, outcome.point, finisher.start
    messages, margins, total = [], aims.margins(point), finisher.passes.samples
    for name, entries in point.entries.items():
        limits, finding = aims.limits[:, entries], point.evaluation[name]
        found = _margins.advice(name, finding, limits, margins[:, entries], total)
        messages += [text for kind, text in found if outcome.holds or kind != "few"]
    short = (aims.excess(point) > 0) & ~aims.cramped(point)
    if not outcome.holds:
        messages.append(_out_of_reach(finisher, outcome))
    elif short.any():
        chance = special.ndtr(aims.scores(point)).prod()
        remedy = "The search found no weights with it. Loosen the limit, or hold out more samples"
        if outcome.too_costly:
            remedy = f"That margin {_cost(start, outcome.found)}. {_accept(start, outcome.found)}"
        messages.append(
            f"the limits hold on the held-out data, but the chance that they hold on new data is "
            f"only about {chance:.2f}: {_named(point, short)} lacks the margin for a confidence of "
            f"{aims.confidence:g}. {remedy}"
        )
    if outcome.by_threshold and point.loss > start.loss and point.loss > finisher.blank_loss:
        messages.append(
            f"a threshold meets the limits and keeps the ranking, but takes the held-out loss from "
            f"{start.loss:.4g} to {point.loss:.4g}, where zero weights give "
            f"{finisher.blank_loss:.4g}. Use the model's decisions, and not its probabilities. To "
            "keep both, serve the unfinished model through a Gate"
        )
    if SPOILED <= outcome.auc_lost < math.inf:
        messages.append(
            f"the held-out AUC fell by {outcome.auc_lost:.2g}, because the output layer has no "
            "trainable bias that could serve as a threshold. Give the unfinished model one and "
            "finish that, or serve it through a Gate"
        )
    return messages


def _out_of_reach(finisher: Finisher, outcome: Outcome) -> str:
    aims, start, found = outcome.aims, finisher.start, outcome.found
    # Limits that conflict end at their aims or beyond, whichever was broken at the start.
    excess = np.maximum(aims.excess(start), aims.excess(found) + 1)
    named = _named(start, excess.clip(0), figures=True)
    if outcome.too_costly:
        text = f"meeting {named} {_cost(start, found)}, {_UNCHANGED}. {_accept(start, found)}"
    else:
        text = f"the search found no weights that meet {named}, {_UNCHANGED}"
    if finisher.passes.training_violation() < start.evaluation.violation / 2:
        return (
            f"{text}. The limits are much nearer to holding on the training data, as when a model "
            "overfits them. Train under them with calibrate, and then finish"
        )
    return f"{text}. Train under the limits first, or loosen them: frontier shows what is in reach"


def _cost(start: Point, found: Point) -> str:
    return f"would take the held-out loss from {start.loss:.4g} to {found.loss:.4g}"


def _accept(start: Point, found: Point) -> str:
    """The loss is rounded up, to a hundredth or so of its change."""
    digits = 2 - math.floor(math.log10(abs(found.loss - start.loss) or 1))
    return f"To accept that, pass max_loss={round(found.loss + 10.0**-digits, digits)}"


def _named(point: Point, urgency: np.ndarray, figures: bool = False) -> str:
    """The most urgent of the entries where that is not zero."""
    order, names = np.argsort(-1.0 * urgency, kind="stable")[: np.count_nonzero(urgency)], []
    records = point.evaluation.to_records()
    for record in (records[entry] for entry in order[:_NAMED]):
        name = repr(": ".join(filter(None, [record["constraint"], record["entry"]])))
        limits = [
            f"{side} {record[side]:.3g}" for side in ("lower", "upper") if record[side] is not None
        ]
        names.append(f"{name} (at {record['value']:.3g}, {', '.join(limits)})" if figures else name)
    more = f" and {len(order) - _NAMED} more" if len(order) > _NAMED else ""
    return f"constraint{'s' * (len(order) > 1)} {', '.join(names)}{more}"
