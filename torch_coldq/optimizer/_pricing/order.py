"""Noticing that a row's batches are not the independent draws that the filter assumes.

A figure may be given again and again, or may jump between levels because the data is sorted.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from ..._core.records import SavedAs
from .filter import OUTLIER, SETTLED, Estimate

_MAX_RUN = 200  # A figure that stays the same counts as new evidence at least this often, in steps.
_JUMP_BATCHES = 4  # A jump must last this many batches, which chance does once in a million steps.
_MISSED_SAMPLES = 20  # A group's absence is a jump if it lacks this many samples: a chance of 1e-8.
_JUMP_DECAY = 0.999  # The count of jumps decays by this factor, so that rare shifts never add up.
_MAX_JUMPS = 3.5  # More jumps than this are a pattern, and not separate shifts of the data.


@dataclass
class Order:
    """What the order of a row's figures has shown."""

    figure: float | None = None  # The latest figure.
    run: int = 0  # The number of consecutive steps that have had that figure.
    last_run: int = _MAX_RUN  # The length of the previous figure's run.
    usual_run: int = _MAX_RUN  # The shorter of the last two finished runs.

    origin: float = 0.0  # The value before a possible jump.
    jump: float = 0.0  # The size of that jump.
    held: int = 0  # The consecutive batches that have stayed at least half a jump from the origin.
    jumps: float = 0.0  # A decaying count of lasting jumps, and of unlikely absences.
    jump_variance: Annotated[float, SavedAs("swing")] = 0.0  # The mean square of half a jump.
    empty: int = 0  # The consecutive batches that have had no sample for this row.
    missed: float = 0.0  # The samples that those batches were expected to have.

    @property
    def clumped(self) -> bool:
        """Whether similar samples come together, as in sorted data."""
        return self.jumps > _MAX_JUMPS

    def is_repeat(self, figure: float) -> bool:
        """Count a figure, and say if it is an old one given again, as PPO gives a rollout's cost.

        A rate can also repeat by chance, but hardly in run after run. Where runs have a usual
        length, a longer one counts once for each such length.
        """
        # Pooling over ranks may change a figure's last digits.
        if self.figure is None or not math.isclose(figure, self.figure, rel_tol=1e-14):
            ended_run = min(self.run or _MAX_RUN, _MAX_RUN)
            self.usual_run = min(ended_run, self.last_run)
            self.last_run = ended_run
            self.figure, self.run = figure, 0
        self.run += 1
        if self.usual_run == _MAX_RUN and figure in (0, 1):
            return False
        return (self.run - 1) % self.usual_run > 0

    def count_missed(self, expected: float) -> None:
        """Count a batch that had none of the row's `expected` samples."""
        self.missed += expected
        self.empty += 1

    def count_jumps(self, estimate: Estimate, figure: float, weight: float, moved: float) -> None:
        """Look for a jump in a batch that the `estimate` has yet to take in.

        The last step itself may have `moved` the figure by so much, which is not a jump.
        """
        residual = figure - estimate.value
        self.jumps *= _JUMP_DECAY
        if self.missed > _MISSED_SAMPLES and self.empty >= _JUMP_BATCHES:
            self._add_jump(residual)  # The whole change during the absence went unseen.
        self.empty, self.missed = 0, 0.0
        if self.held and (figure - self.origin) / self.jump > 1 / 2:
            self.held = (self.held + 1) % SETTLED
            if self.held == _JUMP_BATCHES:
                self._add_jump(self.jump / 2)
        elif estimate.observations > SETTLED:
            error = math.sqrt(estimate.variance + estimate.noise / weight)
            self.origin, self.jump = estimate.value, residual
            self.held = int(abs(residual) > OUTLIER * error + moved)

    def _add_jump(self, deviation: float) -> None:
        self.jumps += 1
        self.jump_variance += (deviation**2 - self.jump_variance) / self.jumps
