"""What to tell the user, where finishing could not give all that was asked."""

import numpy as np

from .._evidence import FEWEST_BATCHES
from .passes import Point
from .rounds import Finisher, Outcome

_NAMED = 3  # entries in one warning
_UNCHANGED = "so the weights are as they were"


def advice(finisher: Finisher, outcome: Outcome) -> list[str]:
    aims, point, messages = outcome.aims, outcome.point, []
    limited = np.isfinite(aims.limits).any(0)
    if (absent := limited & np.isnan(point.values)).any():
        messages.append(
            f"there are no held-out samples for {_named(point, absent)}, so that was not finished. "
            "Add some to the held-out data"
        )
    if (unknown := limited & np.isnan(point.errors) & ~absent).any():
        messages.append(
            f"the error of {_named(point, unknown)} is not known, so it has no margin, and may "
            f"well break on new data. Hold out {FEWEST_BATCHES} or more different batches"
        )
    if not outcome.holds:
        messages.append(_out_of_reach(finisher, outcome))
    elif (unsure := (aims.excess(point) > 0) | aims.cramped(point)).any():
        factor = np.nan_to_num(aims.shortage(point))[unsure].max()
        more = f"about {rounded(factor * finisher.passes.samples):,}" if factor > 1 else "more"
        messages.append(
            f"the limits hold on the held-out data, but not with the margin that a confidence of "
            f"{aims.confidence:g} needs for {_named(point, unsure)}, so they may break on new "
            f"data. Hold out {more} samples in place of {finisher.passes.samples:,}, loosen the "
            "limit, or train under it with calibrate"
        )
    return messages


def rounded(samples: float) -> int:
    return max(round(float(f"{samples:.2g}")), 1)


def _out_of_reach(finisher: Finisher, outcome: Outcome) -> str:
    aims, start, best = outcome.aims, finisher.start, outcome.best
    # Limits that conflict end at their aims or beyond, whichever was broken at the start.
    excess = np.maximum(aims.excess(start), aims.excess(best) + 1)
    named = _named(start, excess.clip(0), figures=True)
    if not finisher.bears(best):
        cause = (
            f"{named} would take the held-out loss from {start.loss:.3g} to {best.loss:.3g} or "
            f"more, {_UNCHANGED}. To allow more than {finisher.max_loss:.3g}, pass max_loss"
        )
    else:
        cause = f"no weights near these meet {named}, {_UNCHANGED}"
    return (
        f"{cause}. Train under the limits first, with calibrate, or loosen them: frontier shows "
        "what is within reach"
    )


def _named(point: Point, urgency: np.ndarray, figures: bool = False) -> str:
    """The most urgent of the entries where that is not zero."""
    order, names = np.argsort(-1.0 * urgency, kind="stable")[: np.count_nonzero(urgency)], []
    for entry in order[:_NAMED]:
        record = point.records[entry]
        name = repr(": ".join(filter(None, [record["constraint"], record["entry"]])))
        limits = [
            f"{side} {record[side]:.3g}" for side in ("lower", "upper") if record[side] is not None
        ]
        names.append(f"{name} (at {record['value']:.3g}, {', '.join(limits)})" if figures else name)
    more = f" and {len(order) - _NAMED} more" if len(order) > _NAMED else ""
    return f"constraint{'s' * (len(order) > 1)} {', '.join(names)}{more}"
