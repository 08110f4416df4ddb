"""Approaching a far limit gradually, so that the model has time to adapt.

A price that rushes at a far limit switches off features or channels that never come back. So an
entry that starts out beyond its limits, or whose limits are tightened by a lot, is *eased in*:

- It is held to looser limits, which close in on the real ones along a parabola. That is slow near
  the end, where the last of the way costs the most.
- Its queue starts far below the usual floor γ, and rises to it. Under a weak price, the features
  that the loss needs least give way first. A strong one pushes them all away together.
- Under a low learning rate, it waits for the value. A higher price would not bring that sooner.

Distances are in *full steps*: steps in which every weight moves toward the limit by its lr.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

from ..._core.arrays import LARGEST
from ..._core.records import SavedAs

LONGEST = 140  # By default, easing takes at most this many steps, so that a run of 200 gets there.
_RUN_SHARE = 0.3  # If the run's length is known, easing takes at most this share of it.
_MAX_STEPS = 300  # That share is at most this many steps.
_SLOWDOWN = 3  # Easing toward a nearer limit takes this many times as long as full steps would.
_FAR = 50  # A limit is far if it is more than this many full steps away.
_FIRST_STRENGTH = 0.07  # The queue starts at this share of γ, or at twice the price already paid.
_MAX_ERRORS = 3  # The limits are loosened to at most this many standard errors beyond the value.
_HURRY = 6  # Easing runs this many times as fast while the value is farther off than at first.
_BEHIND_SHARE = 0.6  # A value is behind if over this share of its excess is left at half time.
_MIN_CLOSING = 0.05  # A value that closes in by this share of a full step is worth waiting for.
_STRETCH = 6  # Each step of waiting lengthens the whole of easing by this many steps.


class Pace(NamedTuple):
    """How long easing takes. The user's `ease` applies to every limit, however near it is."""

    ease: int | None = None
    longest: float = 0  # The steps that the farthest limits take if `ease` is None.
    patience: float = 5000  # Easing waits for at most this many steps.

    @property
    def at_once(self) -> bool:
        """Whether easing is turned off."""
        return not (self.longest if self.ease is None else self.ease)

    def for_run(self, steps: float) -> "Pace":
        """The pace for a run of so many steps. Even after a wait, it ends in time."""
        longest = min(_RUN_SHARE * steps, _MAX_STEPS) if self.longest else 0
        return self._replace(longest=longest, patience=_RUN_SHARE * steps / (1 + _STRETCH / 2))

    def steps(self, distance: float) -> float:
        """The steps that easing takes, for a limit that is `distance` full steps away."""
        return max(min(_SLOWDOWN * distance, self.longest), 1) if self.ease is None else self.ease

    def is_far(self, distance: float) -> bool:
        """Whether a tightened limit, or an exact one, is far enough away to be eased in."""
        return distance > (0 if self.ease else _FAR)


class Approach(NamedTuple):
    """How an entry stands to its nearer limit, in the units of its figure."""

    excess: float
    error: float  # This is the standard error of the excess.
    closing: float  # The last step took this much off the excess.
    full_step: float  # A full step would take this much off it.


@dataclass(frozen=True)
class Easing:
    """One entry's way to its limits."""

    allowance: float = LARGEST  # The limits are loosened by this much, at most.
    distance: float = 0.0  # The way to go, in full steps at an lr of 1. It is 0 until it is known.
    first_excess: float = 0.0  # The excess when easing began.
    first_strength: Annotated[float, SavedAs("first_force")] = 1.0  # The first queue, over γ.
    remaining: float = 1.0  # The share of the time that is left.
    waited: int = 0  # The steps for which easing has paused, to wait for the value.
    peak_lr: float = 0.0  # The largest learning rate since it began.
    peak_step: float = 0.0  # The most that a full step could have taken off the excess.

    @property
    def has_begun(self) -> bool:
        return self.distance != 0

    @property
    def strength(self) -> float:
        """The queue's share of γ, which rises to 1 by the same factor in each step."""
        return self.first_strength**self.remaining

    @property
    def is_straining(self) -> bool:
        """Whether the value is behind although the queue is long, so that a stall is real."""
        return self.waited > 0 and self.strength > 1 / 2

    @property
    def excused(self) -> float:
        """The excess that draws no warning. A wait may outlast the run, so a lag then counts."""
        return self.allowance if self.waited else math.inf

    def begun(self, excess: float, distance: float, paid: float) -> "Easing":
        """A copy that has begun. `paid` is the mean price so far over γ, which must not drop."""
        first_strength = min(max(_FIRST_STRENGTH, 2 * paid), 1)
        return replace(self, distance=distance, first_excess=excess, first_strength=first_strength)

    def advanced(self, approach: Approach, lr: float, pace: Pace) -> "Easing | None":
        """One step later, or None once the value is within its limits or the time is up.

        A value that moves away is hurried, before the model commits to it, as a policy would. A
        wait at half time lengthens the second half too. A rising learning rate shortens the way. A
        falling one shows that the run is ending, so the time is up when it has halved.
        """
        peak_lr = max(self.peak_lr, lr)
        waits = pace.ease is None and self._is_worth_a_wait(approach, pace)
        duration = pace.steps(self.distance / peak_lr) + _STRETCH * self.waited
        elapsed = 0 if waits else 1 / duration
        if approach.excess > self.first_excess:
            elapsed *= _HURRY
        remaining = min(self.remaining - elapsed, 2 * lr / peak_lr - 1)
        if remaining <= 0 or approach.excess <= 0:
            return None
        allowance = min(self.allowance, approach.excess + _MAX_ERRORS * approach.error)
        return replace(
            self,
            allowance=allowance * (remaining / self.remaining) ** 2,
            remaining=remaining,
            waited=self.waited + waits,
            peak_lr=peak_lr,
            peak_step=max(self.peak_step, approach.full_step),
        )

    def _is_worth_a_wait(self, approach: Approach, pace: Pace) -> bool:
        """Whether it is the learning rate that holds the value back, and not the price."""
        behind = self.remaining < 1 / 2 and approach.excess > _BEHIND_SHARE * self.first_excess
        if not (behind and approach.closing > _MIN_CLOSING * approach.full_step > 0):
            return False
        distance = self.first_excess / max(self.peak_step, approach.full_step)
        return self.waited < min(_SLOWDOWN * (distance - _FAR), pace.patience)
