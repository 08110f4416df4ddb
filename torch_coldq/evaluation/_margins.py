"""How far inside its limits a held-out value must be, for the limits to hold on new data.

`finish` and `calibrate` share this margin, and the advice for when the data cannot support one.
Arrays of shape (2, entries) have the lower side first, and then the upper.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from .._core.arrays import SIGNS
from .._core.tables import _label
from ._evidence import FEWEST_BATCHES
from ._findings import Finding

MOST_MARGIN = 0.8  # A margin may take this share of the room inside a limit.
_SMALL_MARGIN = 0.25  # The advice asks for enough samples to shrink a margin to this share.


def spreads(finding: Finding) -> np.ndarray:
    """Each entry's error below and above its value, or 0 where that is not known.

    They come from the confidence interval, which allows for small counts, for skew, and for an
    error that is itself unsure.
    """
    values, errors = finding.value.flatten().numpy(), finding.error.flatten().numpy()
    ends, _ = finding._interval()
    found = abs(ends - values) / -special.ndtri(finding._tail)
    return np.nan_to_num(np.where(np.isfinite(found), found, errors))


def scores(values: np.ndarray, limits: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """How many errors inside its limit each side is. Sides that are not at risk are left out."""
    at_risk = (spreads > 0) & (limits[0] < limits[1])
    found = SIGNS * (limits - values) / np.where(at_risk, spreads, np.nan)
    return found[np.isfinite(found)]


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
    found, evidence = np.repeat(SIGNS * np.inf, finding.value.numel(), 1), finding._evidence
    if evidence is not None:
        found[0, evidence.positive] = 0
        found[1, evidence.positive & evidence.counted & (evidence.values != 0)] = 1
    return found


def room(extremes: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far inside its limits each entry can be at all."""
    (lower, upper), (least, most) = limits, extremes
    return np.min([(upper - lower) / 2, upper - least, most - lower], 0).clip(0)


def shortage(margins: np.ndarray, room: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The factor by which the held-out data must grow for each entry's margin to be small.

    Where the room has no end, the limit's own size stands for it. NaN where there is no room.
    """
    room = np.where(np.isinf(room), abs(limits), room)
    return (margins / np.where(room > 0, _SMALL_MARGIN * room, np.nan)).max(0) ** 2


def cramped(
    values: np.ndarray, limits: np.ndarray, margins: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The entries that lack their margin, and have too little room to be given it."""
    lacking = (margins > SIGNS * (limits - values)) & (margins > MOST_MARGIN * room)
    return lacking.any(0) & (room > 0)


def rounded(samples: float) -> int:
    return max(round(float(f"{samples:.2g}")), 1)


def advice(
    name: str, finding: Finding, limits: np.ndarray, margins: np.ndarray, total: int | None = None
) -> Iterator[tuple[str, str]]:
    """Warnings that the held-out data is too little for a constraint, each after its kind.

    `total` is the number of held-out samples. Without it, an entry's own samples are counted.
    """
    values, errors = finding.value.flatten().numpy(), finding.error.flatten().numpy()
    evidence, limited = finding._evidence, np.isfinite(limits).any(0)
    if evidence is None:
        return

    def subject(entries: np.ndarray, first: int) -> str:
        others = f", like {entries.sum() - 1} more of its entries," if entries.sum() > 1 else ""
        return f"constraint {_label(name, finding.names, first, len(values))!r}{others}"

    absent = limited & np.isnan(values)
    if absent.any():
        yield "absent", (
            f"constraint {_label(name, finding.names, int(absent.argmax()), len(values))!r} has no "
            "held-out samples, so nothing holds it on new data. Add some to the held-out data"
        )  # fmt: skip
    unknown = limited & ~absent & np.isnan(errors) & (evidence.batches < FEWEST_BATCHES)
    if unknown.any():
        yield "unknown", (
            f"{subject(unknown, int(unknown.argmax()))} is in too few held-out batches to know its "
            f"error, so it has no margin for that. Hold out {FEWEST_BATCHES} or more different "
            "batches that have samples of it"
        )  # fmt: skip
    space = room(extremes(finding), limits)
    tight = cramped(values, limits, margins, space)
    if tight.any():
        factors = np.where(tight, shortage(margins, space, limits), 0)
        entry = int(factors.argmax())
        count = total or evidence.samples[entry]
        yield "few", (
            f"{subject(tight, entry)} has too few held-out samples for its limit: its value is "
            f"known only to ±{errors[entry]:.2g}, and there is no room for so wide a margin, so it "
            f"may break on new data. Hold out about {rounded(factors[entry] * count):,} samples"
            f"{'' if total else ' of it'} in place of {count:,.0f}"
        )  # fmt: skip
