"""Noticing that a row's batches are not independent draws, as the filter takes them to be."""

import math
from typing import NamedTuple

from .filter import SETTLED, Estimate

_LONGEST = 200  # steps for which a figure counts as a repeat, until one has been seen to end
_JUMP, _LASTING = 3.0, 4  # standard errors, and batches: by chance, once in a million steps
_EMPTY = 20  # samples of a group that were due and never came: by chance, once in 10⁸ times
_FADE = 0.999  # of the count of jumps, in each step, so that rare shifts never add up
_RECURRING = 3.5  # jumps that are a pattern, and no longer single shifts of the data


class Order(NamedTuple):
    figure: float | None = None  # the latest
    run: int = 0  # steps in a row that had it
    last_run: int = _LONGEST  # of the figure before
    usual_run: int = _LONGEST  # the shorter of the last two

    origin: float = 0.0  # the value from which the figures may have jumped
    jump: float = 0.0
    held: int = 0  # batches in a row that have stayed at least half as far off
    jumps: float = 0.0  # a fading count of lasting jumps, and of unlikely absences
    swing: float = 0.0  # the mean square of half a jump
    empty: int = 0  # batches in a row that lacked the row
    missed: float = 0.0  # the samples that were due in those

    @property
    def repeated(self) -> bool:
        """The latest figure was an old one given again, as PPO gives one rollout's cost.

        A rate can also repeat by chance, but hardly in run after run. Where runs have a usual
        length, a longer one counts once for each such length.
        """
        if self.usual_run == _LONGEST and self.figure in (0, 1):
            return False
        return max(self.run - 1, 0) % self.usual_run > 0

    @property
    def clumped(self) -> bool:
        """Like samples come together, as in sorted data."""
        return self.jumps > _RECURRING

    @property
    def variance(self) -> float:
        """How far the recent batches may be from all the data."""
        return self.swing * self.clumped


def count_repeats(old: Order, figure: float) -> Order:
    if figure == old.figure:
        return old._replace(run=old.run + 1)
    ended = min(old.run or _LONGEST, _LONGEST)
    return old._replace(figure=figure, run=1, last_run=ended, usual_run=min(ended, old.last_run))


def count_missed(old: Order, due: float) -> Order:
    """With a batch that had none of the row's samples, where it usually has `due`."""
    return old._replace(missed=old.missed + due, empty=old.empty + 1)


def count_jumps(old: Order, estimate: Estimate, figure: float, weight: float) -> Order:
    """With a batch that the `estimate` has yet to take in."""
    origin, jump, held, swing = old.origin, old.jump, old.held, old.swing
    jumps, residual = _FADE * old.jumps, figure - estimate.value
    if old.missed > _EMPTY and old.empty >= _LASTING:  # all that it moved unseen is a surprise
        jumps += 1
        swing += (residual**2 - swing) / jumps
    if held and (figure - origin) / jump > 1 / 2:
        if (held := held + 1) == _LASTING:
            jumps += 1
            swing += ((jump / 2) ** 2 - swing) / jumps
    elif estimate.sightings > SETTLED:
        origin, jump = estimate.value, residual
        held = int(abs(jump) > _JUMP * math.sqrt(estimate.variance + estimate.noise / weight))
    return Order(*old[:4], origin, jump, held * (held < SETTLED), jumps, swing)
