"""All that is kept of one constraint from step to step."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
import torch

from ..._core.arrays import violation
from ..._core.indexed import Ledger
from ..._core.reading import Spec
from ..._core.records import SavedAs, copied
from ..._torch.pool import Mean
from ...report import Status
from .._pricing.sampled import Sampled
from .._result import Result
from .progress import Progress

# A priced exact constraint is solved again once this share of its greatest distance is left.
_NEAR = 0.01
# The reported price is a mean over about 100 steps, and over more while the lr falls.
_PRICE_DECAY = 0.99


@dataclass
class Track:
    """A step changes a copy of the track, and stores that once nothing can fail.

    Attributes:
        status: The fields of the constraint's `Status`, as flat lists.
        lr_sum: A decaying sum of its steps' learning rates, which are their weights in its price.
        sampled: What pricing keeps of it, if it has been priced.
        priced: Whether it is exact but is being priced, because it is far off or measured.
    """

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    status: dict[str, list[float]] = field(default_factory=dict)
    lr_sum: Annotated[float, SavedAs("effort")] = 0.0
    progress: Progress = field(default_factory=Progress)
    sampled: Sampled | None = None
    priced: bool = False

    @property
    def limits(self) -> np.ndarray:
        return np.array([self.status["lower"], self.status["upper"]])

    def ignored_its_first_correction(self, mean: Mean) -> bool:
        """Whether an exact figure has not moved at all, as a count of open gates may not."""
        corrected = self.progress.gap == 0 and self.lr_sum > 0 and any(self.status["violation"])
        return corrected and mean.spec.entries(mean.figure).tolist() == self.status["value"]

    def record(self, result: Result, mean: Mean, step: int, lr: float) -> None:
        """Take in the result of step number `step`, which had this learning rate."""
        spec = mean.spec
        self.names = spec.names
        self.priced = result.start_pricing
        if spec.exact:
            result = self._as_exact(result, mean)
        self._update_status(result, spec, lr)
        self.progress = copied(self.progress)
        self.progress.count_step(step, mean.suspects)
        allowances = result.allowances or [0.0] * spec.size
        self.progress.count_values(spec, self.status, result.saturations, allowances, lr)
        if self.sampled and self.sampled.stalled != self.progress.stalled:
            self.sampled = replace(self.sampled, stalled=self.progress.stalled)

    def _as_exact(self, result: Result, mean: Mean) -> Result:
        """A priced exact constraint reports its true values. Its pricing ends once it is near."""
        assert self.sampled is not None
        seen = mean.spec.all_of(mean.weight > 0)
        values = np.where(seen, mean.spec.entries(mean.figure), np.nan)
        far = violation(values, mean.spec.limits) > _NEAR * np.array(self.progress.farthest)
        opposed = any(dual.is_opposed for dual in self.sampled.duals)
        self.priced = bool(far.any() and not opposed) or not mean.spec.smooth
        if not self.priced:
            self.sampled = None
        return result._replace(values=values.tolist(), errors=[0.0] * len(values))

    def _update_status(self, result: Result, spec: Spec, lr: float) -> None:
        zeros = [0.0] * spec.size
        lower, upper = spec.limits.tolist()
        # COLDQ-Expert has a queue for each expert, and the longest is reported.
        all_queues = result.queues if result.queues.ndim == 2 else result.queues.max(1)
        lower_queues, upper_queues = all_queues.tolist()
        violations, queues = list(zeros), list(zeros)
        for n, value in enumerate(result.values):
            if not math.isnan(value):
                violations[n] = max(lower[n] - value, value - upper[n], 0.0)
                queues[n] = max(
                    lower_queues[n] if lower[n] > -math.inf else 0.0,
                    upper_queues[n] if upper[n] < math.inf else 0.0,
                )
        totals = zip(self.status.get("total_violation", zeros), violations, strict=True)

        old_prices = self.status["price"] if self.lr_sum else zeros
        self.lr_sum = _PRICE_DECAY * self.lr_sum + lr
        share = lr / (self.lr_sum or 1)
        slopes = result.slopes or [1.0] * spec.size
        prices = [
            price + share * (multiplier / slope - price)
            for price, multiplier, slope in zip(old_prices, result.multipliers, slopes, strict=True)
        ]
        self.status = {
            "value": result.values,
            "error": result.errors,
            "lower": lower,
            "upper": upper,
            "violation": violations,
            "total_violation": [total + latest for total, latest in totals],
            "queue": queues,
            "multiplier": result.multipliers,
            "price": prices,
        }

    def report(self, step: int, ledger: Ledger | None) -> Status:
        columns: dict[str, Any] = self.status | {"price": np.abs(self.status["price"])}
        if self.sampled and self.sampled.calibration:
            columns["aim_lower"], columns["aim_upper"] = self.sampled.calibration.aims(self.limits)
            columns["held_out"] = self.sampled.calibration.held_out
        if ledger and ledger.seen:
            columns["broken"] = ledger.broken / ledger.seen
        tensors = {
            key: torch.tensor(numbers, dtype=torch.float64, device="cpu").reshape(self.shape)
            for key, numbers in columns.items()
        }
        return Status(**tensors, age=step - self.progress.last_step)
