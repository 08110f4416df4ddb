"""Counters of how often one constraint is given, and of whether it is approaching its limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from ..._core.reading import Spec
from ..._core.records import SavedAs
from .._pricing.row import MAX_INTERVAL

# A burst is at least 8 steps in a row with a constraint, followed by over 16 without it.
_BURST, _PAUSE = 8, 16
# A batch of an occasional constraint counts for the steps since the last, up to this many.
_LONGEST_INTERVAL = 25
# Whether a constraint has stalled is judged over windows of this many saturated steps.
_EXACT_WINDOW, _SAMPLED_WINDOW = 25, 100
# A value is far beyond a limit once its violation exceeds this share of the limit's size.
_FAR = 0.05
# A constraint is overdue once it has been far beyond its limits for this many steps.
_PATIENCE = 1000
_PATIENCE_WITHOUT_PROGRESS = 300
_PATIENCE_IF_BEGUN_INSIDE = 200
_PATIENCE_AT_THE_END = 50
# Progress means that the mean violation fell by 2% in 150 steps.
_PROGRESS_FACTOR, _PROGRESS_STEPS = 0.98, 150
_MEAN_RATE = 0.02  # This is the weight of the latest step in the mean violation.
_END_LR = 0.1  # Training is ending once the lr is below this share of its peak.


@dataclass
class Progress:
    """The warnings read these counters, and pricing reads `stalled`.

    The lists are replaced and never written to, so a shallow copy is safe.

    Attributes:
        last_step: The latest step that had the constraint.
        gap: The number of steps between the last two that had it, or 0 after the first.
        long_gaps: How many gaps in a row were too long to enforce it. The start counts as one.
        streak: How many steps in a row have had it.
        bursts: How many long streaks have ended in a long pause.
        saturated_steps: Goes up in each step whose multiplier was at its bound and still left a
            violation, and down in the others.
        least_violation: The smallest violation since `saturated_steps` was 0.
        window_minima: `least_violation` at the ends of the last three windows.
        far_steps: Goes up in each step that is far beyond the limits, and down in the others.
        mean_violation: A moving average of the violation since `far_steps` was 0.
        earlier_violation: `mean_violation` at the last check for progress.
        overdue: Whether it has been far beyond its limits for too long.
        farthest: The greatest distance from a limit that each entry has had.
        peak_lr: The highest learning rate so far.
        first_value: The first entry's value in the first step.
        noisy_steps: Goes up in each step that has a `noisy_entry`, and down in the others.
        noisy_entry: An entry that is near a limit, with a standard error larger than that limit.
        suspect_steps: How many steps in a row had only logits between 0 and 1.
        suspect_logits: The number of logits in those steps.
    """

    last_step: Annotated[int, SavedAs("step")] = 0
    gap: int = 0
    long_gaps: int = 1
    streak: int = 0
    bursts: int = 0
    saturated_steps: Annotated[float, SavedAs("stuck")] = 0
    least_violation: Annotated[float, SavedAs("closest")] = 0.0
    window_minima: Annotated[list[float], SavedAs("marks")] = field(default_factory=list)
    far_steps: Annotated[int, SavedAs("late")] = 0
    mean_violation: Annotated[float, SavedAs("usual")] = 0.0
    earlier_violation: Annotated[float, SavedAs("halfway")] = 0.0
    overdue: bool = False
    farthest: list[float] = field(default_factory=list)
    peak_lr: Annotated[float, SavedAs("peak")] = 0.0
    first_value: Annotated[float | None, SavedAs("first")] = None
    noisy_steps: Annotated[int, SavedAs("noisy")] = 0
    noisy_entry: int | None = None
    suspect_steps: Annotated[int, SavedAs("suspect")] = 0
    suspect_logits: Annotated[int, SavedAs("suspects")] = 0

    @property
    def stalled(self) -> bool:
        """Whether the violation has stopped falling, or is slowing too fast ever to reach 0."""
        if len(self.window_minima) < 3:
            return False
        oldest, middle, latest = self.window_minima
        earlier_fall, last_fall = oldest - middle, middle - latest
        return last_fall <= 0.005 * latest or last_fall < min(earlier_fall, latest) / 2

    def count_step(self, step: int, suspect_logits: int) -> None:
        """Note that this step had the constraint."""
        self.gap = step - self.last_step if self.last_step else 0
        self.last_step = step
        if self.gap:
            self.long_gaps = self.long_gaps + 1 if self.gap > MAX_INTERVAL else 0
        if self.streak >= _BURST and self.gap > _PAUSE:
            self.bursts += 1
        self.streak = self.streak + 1 if self.gap == 1 else 1
        self.suspect_steps = self.suspect_steps + 1 if suspect_logits else 0
        self.suspect_logits = self.suspect_logits + suspect_logits if suspect_logits else 0

    def count_values(
        self,
        spec: Spec,
        status: dict[str, list[float]],
        saturations: list[float],
        allowances: Sequence[float],
        lr: float,
    ) -> None:
        """Note where the entries stood in this step.

        Args:
            status: The fields of the constraint's `Status`.
            saturations: For each entry, 1 if its multiplier hit its bound.
            allowances: How far beyond its limits each entry may be for now, by design.
        """
        saturation, far, noisy_entry = self._judge_entries(status, saturations, allowances)
        violation = sum(status["violation"])
        steps = min(self.gap or 1, _LONGEST_INTERVAL) if spec.sampled else 1
        window = _SAMPLED_WINDOW if spec.sampled else _EXACT_WINDOW
        self._count_saturated(violation, saturation, window)

        if self.first_value is None:
            self.first_value = status["value"][0]
        began_inside = status["lower"][0] <= self.first_value <= status["upper"][0]
        strict = began_inside and spec.sampled and spec.size == 1
        patience = _PATIENCE_IF_BEGUN_INSIDE if strict else _PATIENCE
        self._count_far(violation, far, steps, lr, patience)

        self.noisy_entry = noisy_entry if spec.sampled and len(self.window_minima) < 2 else None
        self.noisy_steps = _up_or_down(self.noisy_steps, self.noisy_entry is not None, steps)

    def _judge_entries(
        self, status: dict[str, list[float]], saturations: list[float], allowances: Sequence[float]
    ) -> tuple[float, bool, int | None]:
        """The violated entries' highest saturation, whether any is far, and the first noisy one."""
        saturation, far, noisy_entry = 0.0, False, None
        # By chance alone, one of n limits seems violated by up to √(2 ln n) standard errors.
        limit_count = sum(map(math.isfinite, status["lower"] + status["upper"]))
        chance = math.sqrt(2 * math.log(limit_count or 1))
        self.farthest = farthest = list(self.farthest or [0.0] * len(saturations))
        columns = (status[key] for key in ("value", "error", "lower", "upper", "violation"))
        for n, (value, error, lower, upper, violation) in enumerate(zip(*columns, strict=True)):
            distance = abs(min(value - lower, upper - value))
            if farthest[n] < distance < math.inf:
                farthest[n] = distance
            near = distance < 2 * error
            if not (violation or near):
                continue
            # The size of a band is half its width, and that of a single limit is its magnitude.
            size = (upper - lower) / 2 if upper - lower < math.inf else min(abs(lower), abs(upper))
            if violation > chance * error:
                # A limit of 0 has no size, so the value's own range serves as the scale.
                scale = min(max(2 * farthest[n], size / 5), size) or farthest[n]
                saturation = max(saturation, saturations[n])
                far = far or violation - allowances[n] > max(error, _FAR * scale)
            if noisy_entry is None and near and 0 < size < error:
                noisy_entry = n
        return saturation, far, noisy_entry

    def _count_saturated(self, violation: float, saturation: float, window: int) -> None:
        count = self.saturated_steps
        self.least_violation = min(self.least_violation, violation) if count else violation
        if not violation or not (saturation or count):
            self.saturated_steps = 0
            self.window_minima = []
        elif not saturation:
            self.saturated_steps = max(count - 1, 0)
        elif count + saturation > len(self.window_minima) * window:  # A window has ended.
            self.saturated_steps = min(count + saturation, 2 * window + 1)
            self.window_minima = [*self.window_minima[-2:], self.least_violation]
        else:
            self.saturated_steps += saturation

    def _count_far(self, violation: float, far: bool, steps: int, lr: float, patience: int) -> None:
        before = self.far_steps
        self.far_steps = _up_or_down(before, far, steps)
        self.peak_lr = max(self.peak_lr, lr)
        if before:
            self.mean_violation += _MEAN_RATE * (violation - self.mean_violation)
        else:
            self.mean_violation = violation
        no_progress = False
        if self.far_steps // _PROGRESS_STEPS > before // _PROGRESS_STEPS:
            no_progress = self.mean_violation > _PROGRESS_FACTOR * self.earlier_violation
            self.earlier_violation = self.mean_violation
        if lr < _END_LR * self.peak_lr:
            patience = _PATIENCE_AT_THE_END
        elif no_progress or steps > 1:  # An occasional constraint is always enforced slowly.
            patience = min(patience, _PATIENCE_WITHOUT_PROGRESS)
        self.overdue = far and self.far_steps >= patience


def _up_or_down(count: int, up: bool, steps: int) -> int:
    return count + steps if up else max(count - steps, 0)
