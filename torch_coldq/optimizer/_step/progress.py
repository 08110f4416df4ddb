"""Counts of how one constraint has fared over many steps. They are what the warnings read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..._core.reading import Spec
from .._pricing.row import RAREST

# Progress toward a limit is judged over windows of steps that fail to meet it.
_EXACT_WINDOW, _SAMPLED_WINDOW = 25, 100
_WORTH = 25  # steps: the most that one batch of an occasional constraint counts for
_LATE = 300  # steps that a constraint is far beyond its limits, less those that it is not
_TOO_LATE = 1000  # the same, for one that is still coming closer
_STRAYED = 200  # the same, for a sampled one that began within its limits
_LAST_STEPS, _FADED = 50, 0.1  # the same, once the lr has fallen to this share of its peak
_CLOSER, _MEAN_RATE = 0.98, 0.02  # the violation's running mean must fall so in half of _LATE
_FAR = 0.05  # of a limit's size, or of the way that the value has come
_BURST, _PAUSE = 8, 16  # steps in a row with a constraint, and then without it


@dataclass
class Progress:
    """Its lists are replaced and never written to."""

    # When it is given.
    step: int = 0  # the latest that had it
    gap: int = 0  # steps from the one before
    long_gaps: int = 1  # in a row: too long for it to be enforced. The start counts as one
    streak: int = 0  # steps in a row that have had it
    bursts: int = 0  # long streaks that ended in a long pause
    # Steps that did all they could, and failed to meet a limit.
    stuck: float = 0  # less those since that did not
    closest: float = 0.0  # the least violation in them
    marks: list[float] = field(default_factory=list)  # that, at the ends of the last windows
    # Steps that it was far beyond its limits, for whatever cause.
    late: int = 0  # less those that it was not
    usual: float = 0.0  # a running mean of the violation in them
    halfway: float = 0.0  # that mean, half of _LATE steps ago
    overdue: bool = False
    farthest: list[float] = field(default_factory=list)  # that each entry has been from a limit
    peak: float = 0.0  # of the lr

    first: float | None = None  # the first value seen
    noisy: int = 0  # steps in which an error was larger than its limit, less those in which not
    noisy_entry: int | None = None  # in the latest
    suspect: int = 0  # steps in a row whose logits could be probabilities
    suspects: int = 0  # those logits

    @property
    def stalled(self) -> bool:
        """Whether progress has stopped, or is dying away so fast that it will end far short."""
        if len(self.marks) < 3:
            return False
        oldest, middle, left = self.marks
        earlier, last = oldest - middle, middle - left
        return last <= 0.005 * left or last < min(earlier, left) / 2

    def count_step(self, step: int, suspects: int) -> None:
        self.gap, self.step = step - self.step if self.step else 0, step
        if self.gap:
            self.long_gaps = self.long_gaps + 1 if self.gap > RAREST else 0
        self.bursts += self.streak >= _BURST and self.gap > _PAUSE
        self.streak = self.streak + 1 if self.gap == 1 else 1
        self.suspect = self.suspect + 1 if suspects else 0
        self.suspects = self.suspects + suspects if suspects else 0

    def count_values(
        self,
        spec: Spec,
        status: dict[str, list[float]],
        spent: list[float],
        allowances: Sequence[float],
        rate: float,
    ) -> None:
        """Take in the fields of this step's `Status`, at this learning `rate`.

        Args:
            spent: For each entry, how surely the step could do no more for it.
            allowances: How far beyond its limits each entry may be for now, by design.
        """
        count = sum(map(math.isfinite, status["lower"] + status["upper"]))
        # By chance alone, one of n limits seems broken by up to √(2 ln n) standard errors.
        chance, failed, far, noisy = math.sqrt(2 * math.log(count or 1)), 0.0, False, None
        self.farthest = farthest = list(self.farthest or [0.0] * len(spent))
        columns = (status[key] for key in ("value", "error", "lower", "upper", "violation"))
        for n, (value, error, lower, upper, excess) in enumerate(zip(*columns, strict=True)):
            distance = abs(min(value - lower, upper - value))
            if farthest[n] < distance < math.inf:
                farthest[n] = distance
            if not (excess or distance < 2 * error):
                continue
            size = (upper - lower) / 2 if upper - lower < math.inf else min(abs(lower), abs(upper))
            if excess > chance * error:
                scale = min(max(2 * farthest[n], size / 5), size) or farthest[n]
                failed = max(failed, spent[n])
                far = far or excess - allowances[n] > max(error, _FAR * scale)
            if noisy is None and distance < 2 * error and 0 < size < error:
                noisy = n
        violation = sum(status["violation"])
        worth = min(self.gap or 1, _WORTH) if spec.sampled else 1
        self._count_stuck(violation, failed, _SAMPLED_WINDOW if spec.sampled else _EXACT_WINDOW)
        self.first = status["value"][0] if self.first is None else self.first
        began_inside = spec.size == 1 and status["lower"][0] <= self.first <= status["upper"][0]
        most = _STRAYED if began_inside and spec.sampled else _TOO_LATE
        self._count_late(violation, far, worth, rate, most)
        self.noisy_entry = noisy if spec.sampled and len(self.marks) < 2 else None
        self.noisy = max(self.noisy - worth, 0) if self.noisy_entry is None else self.noisy + worth

    def _count_stuck(self, violation: float, failed: float, window: int) -> None:
        self.closest = min(self.closest, violation) if self.stuck else violation
        if not violation or not (failed or self.stuck):
            self.stuck, self.marks = 0, []
        elif not failed:
            self.stuck = max(self.stuck - 1, 0)
        elif self.stuck + failed > len(self.marks) * window:
            self.stuck = min(self.stuck + failed, 2 * window + 1)
            self.marks = [*self.marks[-2:], self.closest]
        else:
            self.stuck += failed

    def _count_late(self, violation: float, far: bool, worth: int, rate: float, most: int) -> None:
        earlier, self.peak = self.late, max(self.peak, rate)
        self.late = earlier + worth if far else max(earlier - worth, 0)
        self.usual = self.usual + _MEAN_RATE * (violation - self.usual) if earlier else violation
        looks = 2 * self.late // _LATE > 2 * earlier // _LATE
        slow = worth > 1 or (looks and self.usual > _CLOSER * self.halfway)
        most = min(most, _LAST_STEPS if rate < _FADED * self.peak else _LATE if slow else most)
        self.overdue = far and self.late >= most
        if looks:
            self.halfway = self.usual
