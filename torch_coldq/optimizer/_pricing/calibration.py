"""Where to aim a sampled constraint in training, so that its limits hold on unseen data.

    aim = limit − gap ∓ margin,   margin = z √(error² + wander²) + lag

| gap    | the held-out value less the tracked one                                          |
| error  | the held-out data's own, as `finish` takes it                                    |
| wander | how far the gap moves between evaluations, as it may again after the last        |
| lag    | how far training stays beyond its aim, as when overfitting keeps raising a price |

None of them depends on the limit, so a new limit applies at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.arrays import SIGNS, divide
from ...evaluation import _margins
from ...evaluation._findings import Finding

CONFIDENCE = 0.9
_GAP_STEPS = 35  # over which the gap is averaged: the tracked value's errors last about so long
_WANDER_STEPS = 150  # the same for the wander, which needs several of the gap's moves
_WANDER_RATE = 0.5  # the most that one move counts for, however rare the evaluations
_OUTLIER = 4  # standard errors, at which a move is clipped before it counts as wander
_LAG = 1  # standard errors: the most lag that is made up for, since an aim may be out of reach
_SPARE = 0.001  # of the room inside a limit, which an aim leaves: no price takes a rate to 0
_PATIENCE = 200, 3  # steps and evaluations beyond a limit, before overfitting is named


@dataclass(frozen=True, eq=False)
class Calibration:
    """One constraint's. Each array has a number for each entry."""

    held_out: np.ndarray  # the latest value, or NaN
    gap: np.ndarray
    wander: np.ndarray  # squared, and in units of `Seen.noise`, which is large early on
    lag: np.ndarray
    margin: np.ndarray
    span: np.ndarray  # (2, entries): the least and the most that the value can be
    step: int = -1  # of the latest evaluation
    share: float = 1.0  # that it has in the gap
    evaluations: int = 0
    # Since the held-out value went beyond its limits, or last halved its distance from them: the
    # step, the evaluations, and that distance.
    beyond_step: int = 0
    beyond_evaluations: int = 0
    beyond_excess: float = 0.0

    @property
    def overfits(self) -> bool:
        steps, evaluations = _PATIENCE
        return self.step - self.beyond_step >= steps and self.beyond_evaluations >= evaluations

    def aims(self, limits: np.ndarray) -> np.ndarray:
        room = _margins.room(self.span, limits)
        margin = np.minimum(self.margin + self.lag, _margins.MOST_MARGIN * room)
        (lower, upper), (least, most) = limits - self.gap + [margin, -margin], self.span
        spare = _SPARE * np.nan_to_num(room, posinf=0)
        return np.array([np.minimum(lower, most - spare), np.maximum(upper, least + spare)])


class Seen(NamedTuple):
    """One constraint, on held-out data and in training."""

    finding: Finding
    tracked: np.ndarray  # NaN where not known
    tracked_error: np.ndarray
    limits: np.ndarray

    @property
    def value(self) -> np.ndarray:
        return self.finding.value.flatten().numpy()

    @property
    def error(self) -> np.ndarray:
        return self.finding.error.flatten().numpy()

    @property
    def noise(self) -> np.ndarray:
        """The gap's standard error."""
        return np.hypot(np.nan_to_num(self.error), self.tracked_error)

    @property
    def excess(self) -> np.ndarray:
        """How far the held-out value is beyond its limits. It is negative within them."""
        return np.maximum(self.limits[0] - self.value, self.value - self.limits[1])


def calibrate(
    old: dict[str, Calibration | None], seen: dict[str, Seen], step: int, confidence: float
) -> tuple[dict[str, Calibration], dict[str, np.ndarray]]:
    """The new calibrations, and the margins that the held-out data's error alone calls for.

    The entries share the risk, so that all hold together.
    """
    new, needed = {name: _follow(old[name], s, step) for name, s in seen.items()}, {}
    errors = {name: _margins.spreads(s.finding) for name, s in seen.items()}
    spreads = {n: np.sqrt(errors[n] ** 2 + new[n].wander * s.noise**2) for n, s in seen.items()}
    scores = [_margins.scores(s.value, s.limits, spreads[name]) for name, s in seen.items()]
    z = _margins.quantile(np.concatenate(scores), confidence)
    for name, s in seen.items():
        margin = z * np.where(np.isfinite(s.limits), spreads[name], 0).max(0)
        margin = np.where(np.isnan(s.value), new[name].margin, margin)
        new[name] = replace(new[name], margin=margin)
        # A rate of 1 has no error above it, but it will have once it has come down to its limit.
        needed[name] = z * np.where(s.excess > 0, errors[name].max(0), errors[name])
    return new, needed


def _follow(old: Calibration | None, seen: Seen, step: int) -> Calibration:
    """The gap, its wander and the lag, after one more evaluation."""
    zeros = np.zeros(len(seen.value))
    old = old or Calibration(
        held_out=zeros + np.nan,
        gap=zeros,
        wander=zeros,
        lag=zeros,
        margin=zeros,
        span=_margins.extremes(seen.finding),
    )
    known, first = ~np.isnan(seen.value + seen.tracked), np.isnan(old.held_out)
    value = np.where(known, seen.value, old.held_out)
    move = np.nan_to_num(seen.value - seen.tracked - old.gap)
    if step == old.step:  # it replaces the latest
        change = np.where(first, move, old.share * (value - old.held_out))
        return replace(old, held_out=value, gap=old.gap + change)

    count, steps = old.evaluations + 1, step - old.step
    share = max(1 - np.exp(-steps / _GAP_STEPS), 1 / count)
    rate = known * max(min(1 - np.exp(-steps / _WANDER_STEPS), _WANDER_RATE), 1 / count)
    score = np.minimum(divide(np.where(first, seen.tracked_error, abs(move)), seen.noise), _OUTLIER)
    behind = (SIGNS * (seen.tracked - old.aims(seen.limits))).max(0)
    behind = np.clip(np.nan_to_num(behind), -seen.noise, _LAG * seen.noise) * ~first
    return replace(
        _beyond(old, seen, step),
        held_out=value,
        gap=old.gap + np.where(first, 1, share) * move,
        wander=old.wander + np.where(first, 1, rate) * (score**2 - old.wander),
        lag=np.maximum(old.lag + rate * (behind - old.lag), 0),
        span=_margins.extremes(seen.finding),
        step=step,
        share=float(share),
        evaluations=count,
    )


def _beyond(old: Calibration, seen: Seen, step: int) -> Calibration:
    fits = (seen.limits[0] <= seen.tracked) & (seen.tracked <= seen.limits[1])
    excess = float(np.max(seen.excess, initial=0, where=fits & (seen.excess > 0)))
    if excess and old.beyond_evaluations and excess >= old.beyond_excess / 2:
        return replace(old, beyond_evaluations=old.beyond_evaluations + 1)
    return replace(old, beyond_step=step, beyond_evaluations=int(excess > 0), beyond_excess=excess)
