"""A limit for each sample: a doubly-bounded queue for each, as in the paper's equation (8).

With g_i how far limit i's value is beyond it, each step that visits the limit has

    a_i = Q_i · clip(g_i / w + 1, 0, 1)
    Q_i ← max((1 − η) Q_i + clip(g_i / w, 0, 1), 1)

a_i is the slope of P_t's term Q_i [g_i]₊, with its kink spread over a width w inside the limit.
The increment is at most 1, so 1 ≤ Q_i ≤ 1/η as in Lemma 1, even for a limit that cannot be met.

The rest of the optimizer sees one sampled constraint: the mean of the values, weighted by a. Its
price is not planned. It is the root mean square of a, in units of that constraint's γ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._reading import Reading, Spec
from .report import _Standing

KIND = "indexed"
_DECAY = 0.05  # η: a queue remembers about 20 visits
_WIDTH = 0.2  # w, over the usual distance of a value from its limit
_GAIN = 5.0  # the price, in γ, when a is 1 throughout
_RATE = 0.02  # of the running means


class Visits(NamedTuple):
    """Some of one constraint's limits, as they were found. An index may repeat."""

    total: int  # of limits that the constraint has
    indices: np.ndarray
    excess: np.ndarray  # g
    sign: np.ndarray  # ∂g/∂value

    @staticmethod
    def of(reading: Reading) -> "Visits":
        assert reading.indexed is not None
        (lower, upper), (index, count) = reading.spec.limits, reading.indexed
        below, above = lower - reading.figure, reading.figure - upper
        excess = np.where(reading.weight > 0, np.maximum(below, above), np.nan)
        return Visits(count, index, excess, np.where(above >= below, 1.0, -1.0))


def worst(visits: Sequence[Visits]) -> tuple[np.ndarray, np.ndarray]:
    """Each limit that was seen, in order, and the largest excess that it had."""
    index, excess = np.hstack([v.indices for v in visits]), np.hstack([v.excess for v in visits])
    index, excess = index[~np.isnan(excess)], excess[~np.isnan(excess)]
    index, where = np.unique(index, return_inverse=True)
    np.maximum.at(largest := np.full(len(index), -np.inf), where, excess)
    return index, largest


@dataclass
class Ledger:
    """One constraint's queues. The totals are kept as it goes, so that no step reads them all."""

    queues: np.ndarray  # 0 until a limit is first visited
    violations: np.ndarray  # at the latest visit
    seen: int = 0
    broken: int = 0
    total: float = 0.0  # of the violations
    steps: int = 0
    distance: float = 0.0  # a running mean of each step's median |g|
    square: float = 0.0  # and of its mean a²

    @staticmethod
    def of(count: int) -> "Ledger":
        return Ledger(np.zeros(count, np.float32), np.zeros(count, np.float32))

    @property
    def price(self) -> float:
        return _GAIN * self.square**0.5

    def slopes(self, index: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """a."""
        return np.maximum(self.queues[index], 1) * self._ramp(excess + _WIDTH * self.distance)

    def advance(self, visits: Sequence[Visits], priced: _Standing) -> _Standing:
        """Take in a step. Returns a summary, to report in place of the `priced` mean's standing."""
        index, excess = worst(visits)
        if len(finite := excess[np.isfinite(excess)]):
            self.steps += 1
            rate = max(_RATE, 1 / self.steps)
            self.square += rate * float(np.mean(self.slopes(index, excess) ** 2) - self.square)
            self.distance += rate * float(np.median(abs(finite)) - self.distance)
        queues, before = self.queues[index], self.violations[index]
        after = np.clip(excess, 0, np.finfo(np.float32).max).astype(np.float32)
        self.queues[index] = np.maximum(
            (1 - _DECAY) * np.maximum(queues, 1) + self._ramp(excess), 1
        )
        self.violations[index] = after
        self.seen += int((queues == 0).sum())
        self.broken += int((after > 0).sum() - (before > 0).sum())
        change = float(after.sum(dtype=float) - before.sum(dtype=float))
        self.total = max(self.total + change, 0.0) if self.broken else 0.0
        mean = self.total / self.seen if self.seen else np.nan
        return _Standing([mean], [0.0], priced.multipliers, priced.queues, [0.0])

    def _ramp(self, excess: np.ndarray) -> np.ndarray:
        """clip(excess / w, 0, 1), also where w is 0. What was not seen gives 0."""
        width = max(_WIDTH * self.distance, 1e-100)
        return np.where(excess > 0, np.minimum(excess, width) / width, 0)

    def costliest(self, count: int) -> Tensor:
        """The longest queues that are above their floor. Of equal ones, the more violated."""
        index = np.flatnonzero((self.queues > 1) | (self.violations > 0))
        order = np.lexsort((-self.violations[index], -self.queues[index]))
        return torch.from_numpy(index[order[:count]])

    def state_dict(self) -> dict[str, Any]:
        items = vars(self).items()
        return {k: torch.tensor(v) if isinstance(v, np.ndarray) else v for k, v in items}

    @staticmethod
    def from_state_dict(saved: dict[str, Any]) -> "Ledger":
        arrays = {key: saved[key].numpy(force=True) for key in ("queues", "violations")}
        return Ledger(**saved | arrays)


def as_one(reading: Reading, visits: Visits, ledger: Ledger | None) -> Reading:
    """The mean of sign · value, weighted by a. Such means pool over micro-batches and ranks."""
    slopes = ledger.slopes(visits.indices, visits.excess) if ledger else 1.0 * (visits.excess > 0)
    active, weight = np.flatnonzero(slopes), slopes.sum(keepdims=True)
    factors = (slopes * visits.sign)[active] / weight
    dtype = torch.promote_types(reading.value.dtype, torch.float32)
    with torch.enable_grad():
        value = reading.value.flatten()[torch.from_numpy(active)].to(dtype)
        value = (value * torch.from_numpy(factors).to(value)).sum()
    figure = np.array([factors @ reading.smooth[active]])
    return Reading(summary_spec(visits.total), value, figure, weight, False, figure, reading.source)


def summary_spec(count: int) -> Spec:
    names = (f"mean violation of {count:,}",)
    return Spec((), np.array([[-np.inf], [0.0]]), True, True, None, names, KIND)
