"""All that is kept of one constraint."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._core.arrays import violation
from ..._core.indexed import Ledger, Visits
from ..._core.records import copied, restored
from ..._torch.pool import Mean
from ...report import Status, _Result
from .._pricing.sampled import Sampled
from .progress import Progress

_NEAR = 0.01  # An exact value is near once this share of its greatest distance is left.
_PRICE_KEEP = 0.99  # so a price is a mean over about 100 steps, and more while the lr falls


@dataclass
class Track:
    """A step changes a copy of it, and swaps that in once nothing can fail."""

    shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    status: dict[str, list[float]] = field(default_factory=dict)  # the fields of `Status`, flat
    effort: float = 0.0  # a fading sum of its steps' lr, by which they count in its price
    progress: Progress = field(default_factory=Progress)
    sampled: Sampled | None = None  # if it has ever been sampled
    ledger: Ledger | None = None  # if it is indexed
    priced: bool = False  # It is exact, but is priced, because it is far off or measured.

    @property
    def limits(self) -> np.ndarray:
        return np.array([self.status["lower"], self.status["upper"]])

    def ignored_its_first_correction(self, mean: Mean) -> bool:
        """Whether an exact figure has not moved at all, as a count of open gates may not."""
        corrected = self.progress.gap == 0 and self.effort > 0 and any(self.status["violation"])
        return corrected and mean.spec.entries(mean.figure).tolist() == self.status["value"]

    def visit(self, visits: list[Visits], priced: _Result) -> _Result:
        """Advance the limits that a step visited. Returns their summary, in place of `priced`."""
        assert self.sampled is not None
        self.ledger = copied(self.ledger or Ledger.of(visits[0].total))
        paid = self.ledger.advance(visits, priced.response)
        self.sampled.charge = self.ledger.floor
        return _Result(
            values=[self.ledger.mean_violation],
            errors=[0.0],
            multipliers=[paid],
            queues=np.array([[0.0], [self.ledger.floor]]),
            spent=[0.0],
        )

    def record(self, result: _Result, mean: Mean, step: int, rate: float) -> None:
        """Take in what step number `step` found, at this lr."""
        self.priced = result.far
        if mean.spec.exact:
            result = self._as_exact(result, mean)
        (lower, upper), zeros = mean.spec.limits.tolist(), [0.0] * mean.spec.size
        below, above = (result.queues if result.queues.ndim == 2 else result.queues.max(1)).tolist()
        excess, longest = list(zeros), list(zeros)
        for n, value in enumerate(result.values):
            if not math.isnan(value):
                excess[n] = max(lower[n] - value, value - upper[n], 0.0)
                longest[n] = max(
                    below[n] * (lower[n] > -math.inf), above[n] * (upper[n] < math.inf)
                )
        prices, effort = self.status["price"] if self.effort else zeros, _PRICE_KEEP * self.effort
        share, slopes = rate / (effort + rate or 1), result.slopes or [1.0] * len(zeros)
        paid = zip(prices, result.multipliers, slopes, strict=True)
        totals = zip(self.status.get("total_violation", zeros), excess, strict=True)
        self.status = {
            "value": result.values,
            "error": result.errors,
            "lower": lower,
            "upper": upper,
            "violation": excess,
            "total_violation": [total + now for total, now in totals],
            "queue": longest,
            "multiplier": result.multipliers,
            "price": [old + share * (new / slope - old) for old, new, slope in paid],
        }
        self.names, self.effort, self.progress = (
            mean.spec.names,
            effort + rate,
            copied(self.progress),
        )
        self.progress.count_step(step, mean.suspects)
        self.progress.count_values(
            mean.spec, self.status, result.spent, result.allowances or zeros, rate
        )
        if self.sampled and self.sampled.stalled != self.progress.stalled:
            self.sampled = replace(self.sampled, stalled=self.progress.stalled)

    def _as_exact(self, result: _Result, mean: Mean) -> _Result:
        """A priced exact constraint shows its true values, and is solved again once it is near."""
        assert self.sampled is not None
        seen = mean.spec.all_of(mean.weight > 0)
        values = np.where(seen, mean.spec.entries(mean.figure), np.nan)
        far = violation(values, mean.spec.limits) > _NEAR * np.array(self.progress.farthest)
        opposed = any(dual.is_opposed for dual in self.sampled.duals)
        self.priced = bool(far.any() and not opposed) or not mean.spec.smooth
        if not self.priced:
            self.sampled = None
        return result._replace(values=values.tolist(), errors=[0.0] * len(values))

    def report(self, step: int) -> Status:
        columns: dict[str, Any] = self.status | {"price": np.abs(self.status["price"])}
        if calibration := self.sampled and self.sampled.calibration:
            columns["aim_lower"], columns["aim_upper"] = calibration.aims(self.limits)
            columns["held_out"] = calibration.held_out
        if self.ledger and self.ledger.seen:
            columns["broken"] = self.ledger.broken / self.ledger.seen
        tensors = {
            key: torch.tensor(numbers, dtype=torch.float64, device="cpu").reshape(self.shape)
            for key, numbers in columns.items()
        }
        return Status(**tensors, age=step - self.progress.step)

    def to_dict(self) -> dict[str, Any]:
        """Without the ledger, whose arrays are saved as tensors."""
        saved = {key: value for key, value in vars(self).items() if key != "ledger"}
        sampled = self.sampled and self.sampled.to_dict()
        return saved | {"progress": vars(self.progress), "sampled": sampled}

    @staticmethod
    def from_dict(saved: dict[str, Any], ledger: dict[str, Any] | None) -> "Track":
        return restored(
            Track,
            saved | {"ledger": ledger and Ledger.from_dict(ledger)},
            shape=tuple(saved["shape"]),
            names=saved["names"] and tuple(saved["names"]),
            progress=restored(Progress, saved["progress"]),
            sampled=saved["sampled"] and Sampled.from_dict(saved["sampled"]),
        )
