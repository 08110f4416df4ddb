"""How far inside its limits a held-out value must be, for the limits to hold on new data.

`finish` and `calibrate` share this margin, and the advice for when the data cannot support one.
Each entry has two *sides*. Arrays of shape (2, entries) have the lower first, and then the upper.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from .._core.arrays import SIGNS
from .._core.tables import entry_label
from ._evidence import FEWEST_BATCHES
from ._findings import Finding

MOST_MARGIN = 0.8  # A margin may take at most this share of the room inside a limit.
_SMALL_MARGIN = 0.25  # The advice asks for enough samples to shrink a margin to this share.


def spreads(finding: Finding) -> np.ndarray:
    """Each entry's error below and above its value, or 0 where that is not known.

    They come from the confidence interval, which allows for small counts, for skew, and for an
    error that is itself unsure.
    """
    tail = finding._evidence.tail if finding._evidence else 0.0
    errors = abs(finding._interval() - finding._values) / -special.ndtri(tail)
    return np.nan_to_num(np.where(np.isfinite(errors), errors, finding._errors))


def scores(values: np.ndarray, limits: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The z-score by which each side is inside its limit. Sides not at risk are left out."""
    at_risk = (spreads > 0) & (limits[0] < limits[1])
    z = SIGNS * (limits - values) / np.where(at_risk, spreads, np.nan)
    return z[np.isfinite(z)]


def quantile(scores: np.ndarray, confidence: float) -> float:
    """How many errors each margin needs, for the sides' chances to multiply to `confidence`.

    A side that is already further inside keeps its own chance, and so costs the others little.
    """

    def surplus(z: float) -> float:
        return special.log_ndtr(np.maximum(scores, z)).sum() - np.log(confidence)

    z = special.ndtri(confidence)
    return optimize.brentq(surplus, z, z + 10) if z and surplus(z) < 0 else z


def extremes(finding: Finding) -> np.ndarray:
    """The least and the most that each entry can be."""
    ends = np.repeat(SIGNS * np.inf, finding.value.numel(), 1)
    evidence = finding._evidence
    if evidence is not None:
        ends[0, evidence.nonnegative] = 0
        if evidence.share:
            ends[1, evidence.nonnegative & (evidence.values != 0)] = 1
    return ends


def room(extremes: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far inside its limits each entry can be at all."""
    lower, upper = limits
    least, most = extremes
    return np.min([(upper - lower) / 2, upper - least, most - lower], 0).clip(0)


def growth_needed(margins: np.ndarray, room: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The factor by which the held-out data must grow for each entry's margin to be small.

    Where the room is infinite, the limit's own size stands for it. NaN where there is no room.
    """
    room = np.where(np.isinf(room), abs(limits), room)
    return (margins / np.where(room > 0, _SMALL_MARGIN * room, np.nan)).max(0) ** 2


def lacks_room(
    values: np.ndarray, limits: np.ndarray, margins: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The entries that lack their margin, and have too little room to be given it."""
    lacking = (margins > SIGNS * (limits - values)) & (margins > MOST_MARGIN * room)
    return lacking.any(0) & (room > 0)


def round_count(samples: float) -> int:
    """A number of samples to two digits, and at least 1."""
    return max(round(float(f"{samples:.2g}")), 1)


def advice(
    name: str, finding: Finding, limits: np.ndarray, margins: np.ndarray, total: int | None = None
) -> Iterator[tuple[str, str]]:
    """Warnings that the held-out data is too little for a constraint, as pairs (kind, text).

    `total` is the number of held-out samples. Without it, an entry's own samples are counted.
    """
    evidence = finding._evidence
    if evidence is None:
        return
    values, errors = finding._values, finding._errors
    limited = np.isfinite(limits).any(0)

    def subject(entry: int, count: int = 1) -> str:
        others = f", like {count - 1} more of its entries," if count > 1 else ""
        return f"constraint {entry_label(name, finding.names, entry, len(values))!r}{others}"

    absent = limited & np.isnan(values)
    if absent.any():
        yield "absent", (
            f"{subject(int(absent.argmax()))} has no held-out samples, so nothing holds it on new "
            "data. Add some to the held-out data"
        )  # fmt: skip
    unknown = limited & ~absent & np.isnan(errors) & (evidence.batch_counts < FEWEST_BATCHES)
    if unknown.any():
        yield "unknown", (
            f"{subject(int(unknown.argmax()), unknown.sum())} is in too few held-out batches to "
            f"know its error, so it has no margin for that. Hold out {FEWEST_BATCHES} or more "
            "different batches that have samples of it"
        )  # fmt: skip
    space = room(extremes(finding), limits)
    tight = lacks_room(values, limits, margins, space)
    if tight.any():
        growth = np.where(tight, growth_needed(margins, space, limits), 0)
        entry = int(growth.argmax())
        count = total or evidence.samples[entry]
        needed = round_count(growth[entry] * count)
        yield "few", (
            f"{subject(entry, tight.sum())} has too few held-out samples for its limit: its value "
            f"is known only to ±{errors[entry]:.2g}, and there is no room for so wide a margin, so "
            f"it may break on new data. Hold out about {needed:,} samples"
            f"{'' if total else ' of it'} in place of {count:,.0f}"
        )  # fmt: skip
