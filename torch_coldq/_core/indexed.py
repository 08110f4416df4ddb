"""A limit for each sample: a multiplier for each, bounded by a queue as in the paper's (8).

With g_i how far limit i's value is beyond its aim, each step that visits the limit has

    a_i = clip(μ_i + clip(ρ g_i, ±γ), 0, γ Q_i)       its price in this step
    μ_i ← μ_i + κ (a_i − μ_i)                          a slow integral, which always gets there
    Q_i ← max((1 − η) Q_i + clip(g_i / w, 0, 1), 1)    so 1 ≤ Q_i ≤ 1/η, as in Lemma 1

That is an augmented Lagrangian whose rates are measured: ρ from how far a price moves the values,
and γ from the loss's gradient. The rest of the optimizer sees one sampled constraint, the mean of
the values weighted by a, and adds it to the loss as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .arrays import to_device
from .reading import Reading, Spec
from .records import SavedAs, from_plain, running, to_plain

KIND = "indexed"
MOST = 2**31  # limits in one constraint, which then takes 26 GB
_DECAY = 0.05  # η: a queue remembers about 20 visits
_WIDTH = 0.2  # w, over the usual distance of a value from its limit
_GAIN = 0.5  # of an excess, that ρ undoes in a step. With momentum β, 1 / (1 − β) times that
_INTEGRAL = 0.3  # κ / (1 − β). Above 1, momentum would make the integral unstable
_FORCE = {False: 10.0, True: 4.0}  # prices of γ give a term this many times the loss's gradient
# A limit pushes only when it is visited. If visits are over this many steps apart, γ rises with the
# interval, by up to the same factor. SGD could not bear that.
_OFTEN = 4
_LEAST = 1 / 4  # of γ, that a price may reach however SGD swings
_FEWEST = 1 / 4  # of a step's limits, among which γ's term is shared. So outliers cannot rule
_MARGIN = 0.5  # of the usual miss of a priced value, by which it is aimed inside
_SGD_MISS = 0.3  # of a miss, that counts under SGD, whose lower gain makes misses large
_RATE, _MISS_RATE, _SIZE_RATE = 0.02, 0.05, 0.2  # of the running means
_ARRAYS = "queues", "violations", "multipliers"


class Visits(NamedTuple):
    """Some of one constraint's limits, as they were found. An index may repeat."""

    total: int  # of limits that the constraint has
    indices: np.ndarray
    excess: np.ndarray  # beyond the limit, and NaN where not seen
    prices: np.ndarray = np.zeros(0)  # a, negative at a lower limit
    misses: np.ndarray = np.zeros(0)  # |g|, for those with a price

    @staticmethod
    def of(reading: Reading) -> "Visits":
        assert reading.indexed is not None
        (lower, upper), (index, count) = reading.spec.limits, reading.indexed
        excess = np.maximum(lower - reading.figure, reading.figure - upper)
        return Visits(count, index, np.where(reading.weight > 0, excess, np.nan))


class Response(NamedTuple):
    """What a step showed of how the weights answer to the constraint's term."""

    square: float  # ‖J‖² in the metric, if the weighted mean was differentiated, and otherwise 0
    energy: float  # E, the same for the loss's gradient
    rate: float  # the base's lr
    beta: float  # and its momentum
    proportional: bool  # its step grows with the gradient
    caution: float  # the share of γ that it has been able to bear
    calm: float  # and of the queues


def worst(visits: Sequence[Visits]) -> tuple[np.ndarray, np.ndarray]:
    """Each limit that was seen, in order, and the largest excess that it had."""
    index, excess = np.hstack([v.indices for v in visits]), np.hstack([v.excess for v in visits])
    index, excess = index[~np.isnan(excess)], excess[~np.isnan(excess)]
    index, where = np.unique(index, return_inverse=True)
    np.maximum.at(largest := np.full(len(index), -np.inf), where, excess)
    return index, largest


@dataclass
class Ledger:
    """One constraint's limits. The totals are kept as it goes, so that no step reads them all."""

    queues: np.ndarray  # 0 until a limit is first visited
    violations: np.ndarray  # at the latest visit
    multipliers: np.ndarray  # μ
    seen: int = 0
    broken: int = 0
    total: float = 0.0  # of the violations

    steps: int = 0
    distance: float = 0.0  # running means: of each step's median distance from the limits,
    miss: float = 0.0  # of the median |g| of those with a price,
    active: float = 0.0  # of their number,
    size: float = 0.0  # and of the squared length of their term, for prices of length 1
    gain: float = 0.0  # ρ, and 0 until it is known
    floor: float = 0.0  # γ
    calm: float = 1.0
    rows: int = 0  # samples behind `size`
    # What `advance` leaves for `write`, since a copy of a ledger shares its arrays.
    unwritten: Annotated[tuple[np.ndarray, dict[str, np.ndarray]] | None, SavedAs(None)] = None

    @staticmethod
    def of(count: int) -> "Ledger":
        arrays: dict[str, Any] = {name: np.zeros(count, np.float32) for name in _ARRAYS}
        return Ledger(**arrays)

    @property
    def mean_violation(self) -> float:
        return self.total / self.seen if self.seen else np.nan

    def priced(self, reading: Reading) -> Visits:
        """With a for each value. Until ρ is known they are only a direction, and are not paid."""
        visits, (lower, upper) = Visits.of(reading), reading.spec.limits
        margin = np.minimum(_MARGIN * min(self.miss, self.distance), (upper - lower) / 4)
        above, below = reading.figure - (upper - margin), reading.figure - (lower + margin)
        if self.gain:
            mean = self.multipliers[visits.indices].astype(float)
            least, most = -self.floor - np.maximum(mean, 0), self.floor - np.minimum(mean, 0)
            up, down = (mean + (self.gain * g).clip(least, most) for g in (above, below))
            queues = np.maximum(self.queues[visits.indices], 1, dtype=float)
            most = self.floor * np.maximum(self.calm * queues, _LEAST)
        else:
            up, down, most = np.sign(above), np.sign(below), 1.0
        prices = (np.maximum(up, 0) + np.minimum(down, 0)).clip(-most, most) * (reading.weight > 0)
        misses = abs(np.where(prices > 0, above, below)[prices != 0])
        return visits._replace(prices=prices, misses=misses)

    def advance(self, visits: Sequence[Visits], response: Response) -> float:
        """Take in a step. Returns the sum of the prices that it paid."""
        index, excess = worst(visits)
        prices = np.hstack([v.prices for v in visits])
        misses, multipliers = np.hstack([v.misses for v in visits]), self.multipliers[index]
        paid = float(abs(prices).sum()) if self.gain else 0.0
        if self.gain:
            seen = ~np.isnan(np.hstack([v.excess for v in visits]))
            where = index.searchsorted(np.hstack([v.indices for v in visits])[seen])
            asked = np.bincount(where, prices[seen]) / np.bincount(where)
            kappa = _INTEGRAL * (1 - response.beta)
            multipliers += kappa * (asked - multipliers)
        if len(finite := excess[np.isfinite(excess)]):
            self.steps += 1
            rate = max(_RATE, 1 / self.steps)
            self.distance += rate * float(np.median(abs(finite)) - self.distance)
            self.active += rate * (len(misses) - self.active)
        if len(misses):
            miss = float(np.median(misses)) * (_SGD_MISS if response.proportional else 1)
            self.miss += _MISS_RATE * (miss - self.miss)
        self._measure(prices, response)
        self.unwritten = index, self._queue(index, excess) | {"multipliers": multipliers}
        return paid

    def write(self) -> None:
        if self.unwritten:
            index, arrays = self.unwritten
            for name, numbers in arrays.items():
                getattr(self, name)[index] = numbers
        self.unwritten = None

    def _measure(self, prices: np.ndarray, response: Response) -> None:
        """ρ and γ."""
        if response.square and prices.any():
            shares, self.rows = prices / abs(prices).sum(), self.rows + 1
            sample = response.square / float(shares @ shares)
            self.size = running(self.size, sample, _SIZE_RATE, self.rows)
        if self.size > 1e-100 and response.rate:
            self.gain = _GAIN / ((1 - response.beta) * response.rate * self.size)
            unit = (response.energy / self.size / max(self.active, _FEWEST * len(prices), 1)) ** 0.5
            unit = unit if 0 < unit < 1e30 else 1.0  # no gradient gives no units
            self.calm = response.calm
            self.floor = _FORCE[response.proportional] * response.caution * unit
            if not response.proportional:
                self.floor *= min(max(len(self.queues) / len(prices) / _OFTEN, 1), _OFTEN)

    def _queue(self, index: np.ndarray, excess: np.ndarray) -> dict[str, np.ndarray]:
        queues, before = self.queues[index], self.violations[index]
        after = np.clip(excess, 0, np.finfo(np.float32).max).astype(np.float32)
        width = max(_WIDTH * self.distance, 1e-100)
        increment = excess.clip(0, width) / width
        longer = np.maximum((1 - _DECAY) * np.maximum(queues, 1) + increment, 1)
        self.seen += int((queues == 0).sum())
        self.broken += int((after > 0).sum() - (before > 0).sum())
        change = float(after.sum(dtype=float) - before.sum(dtype=float))
        self.total = max(self.total + change, 0.0) if self.broken else 0.0
        return {"queues": longer, "violations": after}

    def costliest(self, count: int) -> Tensor:
        """The longest queues that are above their floor. Of equal ones, the more violated."""
        index = np.flatnonzero((self.queues > 1) | (self.violations > 0))
        order = np.lexsort((-self.violations[index], -self.queues[index]))
        return torch.from_numpy(index[order[:count]])

    def to_dict(self) -> dict[str, Any]:
        tensors = {name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS}
        return to_plain(self) | tensors

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Ledger":
        arrays = {name: saved[name].numpy(force=True) for name in _ARRAYS}
        return from_plain(Ledger, saved, **arrays)


def as_one(reading: Reading, visits: Visits, floor: float) -> Reading:
    """The mean of ±value, weighted by |a| / γ. Such means pool over micro-batches and ranks."""
    active, weight = np.flatnonzero(visits.prices), abs(visits.prices).sum(keepdims=True)
    factors = visits.prices[active] / weight
    dtype = torch.promote_types(reading.value.dtype, torch.float32)
    with torch.enable_grad():
        value = reading.value.flatten()[torch.from_numpy(active)].to(dtype)
        value = (value * to_device(factors, value)).sum()
    figure = np.array([factors @ reading.smooth[active]])
    return Reading(
        spec=summary_spec(visits.total),
        value=value,
        figure=figure,
        weight=weight / (floor or 1),
        suspect=False,
        smooth=figure,
        source=reading.source,
    )


def summary_spec(count: int) -> Spec:
    return Spec(
        shape=(),
        limits=np.array([[-np.inf], [0.0]]),
        sampled=True,
        smooth=True,
        mix=None,
        names=(f"mean violation of {count:,}",),
        kind=KIND,
    )
