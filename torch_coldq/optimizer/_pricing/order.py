"""Noticing that a row's batches are not independent draws, as the filter takes them to be."""

import math
from dataclasses import dataclass

from .filter import OUTLIER, SETTLED, Estimate

_LONGEST = 200  # steps for which a figure counts as a repeat, until one has been seen to end
_LASTING = 4  # batches for which an outlier must last: by chance, once in a million steps
_EMPTY = 20  # samples of a group that were due and never came: by chance, once in 10⁸ times
_FADE = 0.999  # of the count of jumps, in each step, so that rare shifts never add up
_RECURRING = 3.5  # jumps that are a pattern, and no longer single shifts of the data


@dataclass
class Order:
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
    def clumped(self) -> bool:
        """Like samples come together, as in sorted data."""
        return self.jumps > _RECURRING

    def is_repeat(self, figure: float) -> bool:
        """Count a figure, and say if it is an old one given again, as PPO gives a rollout's cost.

        A rate can also repeat by chance, but hardly in run after run. Where runs have a usual
        length, a longer one counts once for each such length.
        """
        # Pooling over ranks may change a figure's last digits.
        if self.figure is None or not math.isclose(figure, self.figure, rel_tol=1e-14):
            ended = min(self.run or _LONGEST, _LONGEST)
            self.figure, self.run = figure, 0
            self.last_run, self.usual_run = ended, min(ended, self.last_run)
        self.run += 1
        if self.usual_run == _LONGEST and figure in (0, 1):
            return False
        return (self.run - 1) % self.usual_run > 0

    def count_missed(self, due: float) -> None:
        """A batch had none of the row's samples, where it usually has `due`."""
        self.missed += due
        self.empty += 1

    def count_jumps(self, estimate: Estimate, figure: float, weight: float, moved: float) -> None:
        """With a batch that the `estimate` has yet to take in.

        The last step itself may have `moved` the figure by so much, which is no jump of the data's.
        """
        residual = figure - estimate.value
        self.jumps *= _FADE
        if self.missed > _EMPTY and self.empty >= _LASTING:  # all its unseen move is a surprise
            self._count(residual)
        self.empty, self.missed = 0, 0.0
        if self.held and (figure - self.origin) / self.jump > 1 / 2:
            self.held = (self.held + 1) % SETTLED
            if self.held == _LASTING:
                self._count(self.jump / 2)
        elif estimate.observations > SETTLED:
            error = math.sqrt(estimate.variance + estimate.noise / weight)
            self.origin, self.jump = estimate.value, residual
            self.held = int(abs(residual) > OUTLIER * error + moved)

    def _count(self, swing: float) -> None:
        self.jumps += 1
        self.swing += (swing**2 - self.swing) / self.jumps
