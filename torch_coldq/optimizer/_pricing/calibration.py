"""Where to aim a sampled constraint in training, so that its limits hold on unseen data.

    aim = limit − gap ∓ margin,   margin = z √(error² + the gap's variance) + lag

The gap is the held-out value less the tracked one. The error is the held-out data's standard error,
as `finish` takes it. The gap's variance is how far it moves between evaluations, as it may again
after the last. The lag is how far training stays beyond its aim, as when overfitting keeps raising
a price. None of them depends on the limit, so a new limit applies at once.
"""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from ..._core.arrays import divide, excess_of
from ..._core.records import SavedAs
from ...evaluation import _margins
from ...evaluation._findings import Finding

CONFIDENCE = 0.9  # By default, all the limits are to hold on unseen data with this probability.
_GAP_STEPS = 35  # The gap is averaged over so many steps, about as long as a tracking error lasts.
_VARIANCE_STEPS = 150  # Its variance and the lag are averaged over so many, to span several moves.
_MAX_VARIANCE_RATE = 0.5  # One evaluation has at most this weight in those, however rare they are.
_OUTLIER = 4  # A move of the gap is clipped to this many standard errors in its variance.
_MAX_LAG = 1  # The lag is at most this many standard errors, since an aim may be out of reach.
_SPARE_ROOM = 0.001  # An aim leaves this share of the room in a limit: no price takes a rate to 0.
# Overfitting is reported once a held-out value has stayed beyond its limit, while the tracked value
# is within it, for so many steps and so many evaluations.
_OVERFIT_STEPS, _OVERFIT_EVALUATIONS = 200, 3


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the evaluations have shown of one constraint. Each array has a number for each entry."""

    held_out: np.ndarray  # The latest held-out value, or NaN.
    gap: np.ndarray
    # This is relative to the square of `Seen.gap_error`, which is large early on.
    gap_variance: Annotated[np.ndarray, SavedAs("wander")]
    lag: np.ndarray
    margin: np.ndarray
    span: np.ndarray  # The least and the most that the value can be, of shape (2, entries).
    step: int = -1  # The step of the latest evaluation.
    share: float = 1.0  # The latest evaluation's weight in the gap.
    evaluations: int = 0
    # These date from when the held-out value went beyond its limits, or last halved its excess.
    beyond_step: int = 0  # The step at which it did.
    beyond_evaluations: int = 0  # The evaluations since then.
    beyond_excess: float = 0.0  # The excess at that time.

    @property
    def overfits(self) -> bool:
        steps = self.step - self.beyond_step
        return steps >= _OVERFIT_STEPS and self.beyond_evaluations >= _OVERFIT_EVALUATIONS

    def aims(self, limits: np.ndarray) -> np.ndarray:
        """What to hold the tracked values to, in place of these limits."""
        room = _margins.room(self.span, limits)
        margin = np.minimum(self.margin + self.lag, _margins.MOST_MARGIN * room)
        lower, upper = limits - self.gap + [margin, -margin]
        least, most = self.span
        spare = _SPARE_ROOM * np.nan_to_num(room, posinf=0)
        return np.array([np.minimum(lower, most - spare), np.maximum(upper, least + spare)])


class Seen(NamedTuple):
    """One constraint, on held-out data and in training."""

    finding: Finding
    value: np.ndarray  # The values on the held-out data.
    tracked: np.ndarray  # The values in training, which are NaN where they are not known.
    tracked_error: np.ndarray
    limits: np.ndarray

    @property
    def gap_error(self) -> np.ndarray:
        """The gap's standard error."""
        return np.hypot(np.nan_to_num(self.finding._errors), self.tracked_error)

    @property
    def excess(self) -> np.ndarray:
        """How far the held-out value is beyond its limits. It is negative within them."""
        return excess_of(self.value, self.limits)


def calibrate(
    old: dict[str, Calibration | None], seen: dict[str, Seen], step: int, confidence: float
) -> tuple[dict[str, Calibration], dict[str, np.ndarray]]:
    """The new calibrations, and the margins that the held-out data's error alone calls for.

    The entries share the risk, so that all hold together.
    """
    new = {name: _follow(old[name], found, step) for name, found in seen.items()}
    errors, spreads, scores = {}, {}, []
    for name, found in seen.items():
        errors[name] = _margins.spreads(found.finding)
        spreads[name] = np.sqrt(errors[name] ** 2 + new[name].gap_variance * found.gap_error**2)
        scores.append(_margins.scores(found.value, found.limits, spreads[name]))
    z = _margins.quantile(np.concatenate(scores), confidence)
    needed = {}
    for name, found in seen.items():
        margin = z * np.where(np.isfinite(found.limits), spreads[name], 0).max(0)
        margin = np.where(np.isnan(found.value), new[name].margin, margin)
        new[name] = replace(new[name], margin=margin)
        # A rate of 1 has no error above it, but it will have once it has come down to its limit.
        needed[name] = z * np.where(found.excess > 0, errors[name].max(0), errors[name])
    return new, needed


def _follow(old: Calibration | None, seen: Seen, step: int) -> Calibration:
    """The gap, its variance and the lag, after one more evaluation."""
    span = _margins.extremes(seen.finding)
    if old is None:
        zeros = np.zeros(len(seen.value))
        old = Calibration(
            held_out=zeros + np.nan,
            gap=zeros,
            gap_variance=zeros,
            lag=zeros,
            margin=zeros,
            span=span,
        )
    known = ~np.isnan(seen.value + seen.tracked)
    first = np.isnan(old.held_out)
    held_out = np.where(known, seen.value, old.held_out)
    move = np.nan_to_num(seen.value - seen.tracked - old.gap)
    if step == old.step:  # A second evaluation in one step replaces the first.
        change = np.where(first, move, old.share * (held_out - old.held_out))
        return replace(old, held_out=held_out, gap=old.gap + change)

    count, steps = old.evaluations + 1, step - old.step
    gap_rate = max(1 - np.exp(-steps / _GAP_STEPS), 1 / count)
    rate = known * max(min(1 - np.exp(-steps / _VARIANCE_STEPS), _MAX_VARIANCE_RATE), 1 / count)
    deviation = np.where(first, seen.tracked_error, abs(move))
    score = np.minimum(divide(deviation, seen.gap_error), _OUTLIER)
    lag = excess_of(seen.tracked, old.aims(seen.limits))
    lag = np.clip(np.nan_to_num(lag), -seen.gap_error, _MAX_LAG * seen.gap_error) * ~first
    return replace(
        _count_overfitting(old, seen, step),
        held_out=held_out,
        gap=old.gap + np.where(first, 1, gap_rate) * move,
        gap_variance=old.gap_variance + np.where(first, 1, rate) * (score**2 - old.gap_variance),
        lag=np.maximum(old.lag + rate * (lag - old.lag), 0),
        span=span,
        step=step,
        share=float(gap_rate),
        evaluations=count,
    )


def _count_overfitting(old: Calibration, seen: Seen, step: int) -> Calibration:
    """Count an evaluation in which a limit holds in training, but not on the held-out data."""
    holds = excess_of(seen.tracked, seen.limits) <= 0
    excess = float(np.max(seen.excess, initial=0, where=holds & (seen.excess > 0)))
    if excess and old.beyond_evaluations and excess >= old.beyond_excess / 2:
        return replace(old, beyond_evaluations=old.beyond_evaluations + 1)
    return replace(old, beyond_step=step, beyond_evaluations=int(excess > 0), beyond_excess=excess)
