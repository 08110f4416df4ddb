"""A limit for each sample: a multiplier for each, bounded by a queue as in the paper's (8).

With g_i how far limit i's value is beyond its aim, each step that visits the limit has

    a_i = clip(μ_i + clip(ρ g_i, ±γ), 0, γ Q_i)       the price in this step
    μ_i ← μ_i + κ (a_i − μ_i)                          a slow integral of the excess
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

from .arrays import excess_of, to_device
from .reading import Reading, Spec
from .records import SavedAs, from_plain, running, to_plain

INDEXED = "indexed"  # This is the `Spec.kind` of the sampled constraint that stands for the limits.
MAX_LIMITS = 2**31  # One constraint may have this many limits, which take 26 GB.

_QUEUE_DECAY = 0.05  # This is η, with which a queue remembers about 20 visits.
_WIDTH = 0.2  # The width w is this share of the usual distance between a value and its limit.
_GAIN = 0.5  # ρ undoes this share of an excess in a step, or 1 / (1 − β) times it with momentum β.
_INTEGRAL_RATE = 0.3  # This is κ / (1 − β). Above 1, momentum would make the integral unstable.

_TERM_LENGTH = 10.0  # Prices of γ make a term this many times as long as the loss's gradient.
_SGD_TERM_LENGTH = 4.0  # This takes its place under a base like SGD.
# A limit pushes only when it is visited. If visits are over this many steps apart, γ rises with the
# interval, by up to the same factor. That is not done under SGD, which it would make unstable.
_VISIT_INTERVAL = 4
_MIN_ACTIVE_SHARE = 1 / 4  # γ assumes that this share of a batch has a price, to restrain outliers.
_MIN_BOUND = 1 / 4  # However much SGD oscillates, a price may reach this share of γ.

_MARGIN = 0.5  # A value is aimed inside its limit by this share of the usual miss.
_SGD_MISS_SHARE = 0.3  # Only this share of a miss counts under SGD, whose low gain enlarges misses.

_DISTANCE_RATE = 0.02  # This is the rate of the running means `Ledger.distance` and `active`.
_MISS_RATE = 0.05  # This is the rate of `Ledger.miss`.
_GRADIENT_RATE = 0.2  # This is the rate of `Ledger.gradient_square`.
_ARRAYS = "queues", "violations", "multipliers"  # These fields have a number for each limit.


class Visits(NamedTuple):
    """The limits of one constraint that one batch had. An index may repeat."""

    total: int  # The number of limits that the whole constraint has.
    indices: np.ndarray
    excess: np.ndarray  # How far each value is beyond its limit, or NaN if it has no weight.
    prices: np.ndarray = np.zeros(0)  # The prices a, which are negative at a lower limit.
    misses: np.ndarray = np.zeros(0)  # The distances |g| from the aim, of values that have a price.

    @staticmethod
    def of(reading: Reading) -> "Visits":
        assert reading.indexed is not None
        index, count = reading.indexed
        excess = excess_of(reading.figure, reading.spec.limits)
        return Visits(count, index, np.where(reading.weight > 0, excess, np.nan))


class Response(NamedTuple):
    """What a step showed of how the weights respond to a price. It sets ρ and γ."""

    gradient_square: float  # The weighted mean's ‖J‖² in the metric, or 0 if J was not taken.
    loss_square: float  # The same for the loss's own gradient.
    lr: float
    beta: float  # The base's momentum.
    proportional: bool  # The base's step grows with the gradient, as SGD's does.
    floor_scale: float  # This factor on γ is under 1 after spikes of the gradient.
    queue_scale: float  # This factor on the queues is under 1 after the gradient has oscillated.


def worst(visits: Sequence[Visits]) -> tuple[np.ndarray, np.ndarray]:
    """The sorted indices of the limits that were seen, and the largest excess that each had."""
    indices = np.hstack([batch.indices for batch in visits])
    excess = np.hstack([batch.excess for batch in visits])
    seen = ~np.isnan(excess)
    unique, positions = np.unique(indices[seen], return_inverse=True)
    largest = np.full(len(unique), -np.inf)
    np.maximum.at(largest, positions, excess[seen])
    return unique, largest


@dataclass
class Ledger:
    """The state of one constraint's limits. It keeps running totals, so no step reads them all."""

    queues: np.ndarray  # Q is 0 until a limit is first visited.
    violations: np.ndarray  # Each limit's violation at its latest visit.
    multipliers: np.ndarray  # The integrals μ.
    seen: int = 0  # The number of limits that have been visited.
    broken: int = 0  # The number of those that were violated at their latest visit.
    total: float = 0.0  # The sum of `violations`.

    steps: int = 0
    distance: float = 0.0  # A running mean of each step's median distance from the limits.
    miss: float = 0.0  # A running mean of the median |g| of the limits that have a price.
    active: float = 0.0  # A running mean of the number of those limits.
    # This is a running mean of the squared length of the term's gradient, for prices of length 1.
    gradient_square: Annotated[float, SavedAs("size")] = 0.0
    gain: float = 0.0  # ρ is 0 until it has been measured.
    floor: float = 0.0  # The measured γ.
    queue_scale: Annotated[float, SavedAs("calm")] = 1.0  # It is taken from `Response`.
    gradient_samples: Annotated[int, SavedAs("rows")] = 0
    # Copies of a ledger share its arrays, so `advance` leaves their new numbers here for `write`.
    unwritten: Annotated[tuple[np.ndarray, dict[str, np.ndarray]] | None, SavedAs(None)] = None

    @staticmethod
    def of(count: int) -> "Ledger":
        arrays: dict[str, Any] = {name: np.zeros(count, np.float32) for name in _ARRAYS}
        return Ledger(**arrays)

    @property
    def mean_violation(self) -> float:
        return self.total / self.seen if self.seen else np.nan

    def priced(self, reading: Reading) -> Visits:
        """A batch's visits, with prices. Until ρ is known, those are signs, and are not paid."""
        visits = Visits.of(reading)
        lower, upper = reading.spec.limits
        margin = np.minimum(_MARGIN * min(self.miss, self.distance), (upper - lower) / 4)
        from_upper = reading.figure - (upper - margin)
        from_lower = reading.figure - (lower + margin)
        if self.gain:
            multipliers = self.multipliers[visits.indices].astype(float)
            least_change = -self.floor - np.maximum(multipliers, 0)
            most_change = self.floor - np.minimum(multipliers, 0)
            at_upper = multipliers + (self.gain * from_upper).clip(least_change, most_change)
            at_lower = multipliers + (self.gain * from_lower).clip(least_change, most_change)
            queues = np.maximum(self.queues[visits.indices], 1, dtype=float)
            bound = self.floor * np.maximum(self.queue_scale * queues, _MIN_BOUND)
        else:
            at_upper, at_lower, bound = np.sign(from_upper), np.sign(from_lower), 1.0
        prices = np.maximum(at_upper, 0) + np.minimum(at_lower, 0)
        prices = prices.clip(-bound, bound) * (reading.weight > 0)
        misses = abs(np.where(prices > 0, from_upper, from_lower)[prices != 0])
        return visits._replace(prices=prices, misses=misses)

    def advance(self, visits: Sequence[Visits], response: Response) -> float:
        """Take in a step's micro-batches. Returns the sum of the prices that the step paid."""
        index, excess = worst(visits)
        prices = np.hstack([batch.prices for batch in visits])
        misses = np.hstack([batch.misses for batch in visits])
        multipliers, paid = self.multipliers[index], 0.0
        if self.gain:
            paid = float(abs(prices).sum())
            seen = ~np.isnan(np.hstack([batch.excess for batch in visits]))
            positions = index.searchsorted(np.hstack([batch.indices for batch in visits])[seen])
            mean_prices = np.bincount(positions, prices[seen]) / np.bincount(positions)
            multipliers += _INTEGRAL_RATE * (1 - response.beta) * (mean_prices - multipliers)
        distances = abs(excess[np.isfinite(excess)])
        if len(distances):
            self.steps += 1
            median = float(np.median(distances))
            self.distance = running(self.distance, median, _DISTANCE_RATE, self.steps)
            self.active = running(self.active, len(misses), _DISTANCE_RATE, self.steps)
        if len(misses):
            miss = float(np.median(misses)) * (_SGD_MISS_SHARE if response.proportional else 1)
            self.miss += _MISS_RATE * (miss - self.miss)
        self._measure_gain_and_floor(prices, response)
        self.unwritten = index, self._advance_queues(index, excess) | {"multipliers": multipliers}
        return paid

    def write(self) -> None:
        """Store what `advance` worked out, once the step can no longer fail."""
        if self.unwritten:
            index, arrays = self.unwritten
            for name, numbers in arrays.items():
                getattr(self, name)[index] = numbers
        self.unwritten = None

    def _measure_gain_and_floor(self, prices: np.ndarray, response: Response) -> None:
        if response.gradient_square and prices.any():
            self.gradient_samples += 1
            shares = prices / abs(prices).sum()
            sample = response.gradient_square / float(shares @ shares)
            self.gradient_square = running(
                self.gradient_square, sample, _GRADIENT_RATE, self.gradient_samples
            )
        if not (self.gradient_square > 1e-100 and response.lr):
            return
        self.gain = _GAIN / ((1 - response.beta) * response.lr * self.gradient_square)
        self.queue_scale = response.queue_scale
        # With this price on each active limit, the term is as long as the loss's gradient.
        active = max(self.active, _MIN_ACTIVE_SHARE * len(prices), 1)
        unit = (response.loss_square / self.gradient_square / active) ** 0.5
        unit = unit if 0 < unit < 1e30 else 1.0  # Without a gradient, there are no units to go by.
        if response.proportional:
            self.floor = _SGD_TERM_LENGTH * response.floor_scale * unit
        else:
            interval = len(self.queues) / len(prices)
            rarity = min(max(interval / _VISIT_INTERVAL, 1), _VISIT_INTERVAL)
            self.floor = _TERM_LENGTH * response.floor_scale * unit * rarity

    def _advance_queues(self, index: np.ndarray, excess: np.ndarray) -> dict[str, np.ndarray]:
        """Update the totals, and return the new queues and violations of these limits."""
        queues, before = self.queues[index], self.violations[index]
        after = np.clip(excess, 0, np.finfo(np.float32).max).astype(np.float32)
        width = max(_WIDTH * self.distance, 1e-100)
        increment = excess.clip(0, width) / width
        new_queues = np.maximum((1 - _QUEUE_DECAY) * np.maximum(queues, 1) + increment, 1)
        self.seen += int((queues == 0).sum())
        self.broken += int((after > 0).sum() - (before > 0).sum())
        change = float(after.sum(dtype=float) - before.sum(dtype=float))
        self.total = max(self.total + change, 0.0) if self.broken else 0.0
        return {"queues": new_queues, "violations": after}

    def costliest(self, count: int) -> Tensor:
        """The indices of the longest queues above their floor. Ties go to the more violated."""
        index = np.flatnonzero((self.queues > 1) | (self.violations > 0))
        order = np.lexsort((-self.violations[index], -self.queues[index]))
        return torch.from_numpy(index[order[:count]])

    def to_dict(self) -> dict[str, Any]:
        """The arrays are saved as tensors, since they may be as large as the data set."""
        tensors = {name: torch.from_numpy(getattr(self, name).copy()) for name in _ARRAYS}
        return to_plain(self) | tensors

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Ledger":
        arrays = {name: saved[name].numpy(force=True) for name in _ARRAYS}
        return from_plain(Ledger, saved, **arrays)


def as_one(reading: Reading, visits: Visits, floor: float) -> Reading:
    """The one sampled constraint that stands for a batch's limits in the loss.

    It is the mean of ±value, weighted by |a| / γ. Such means pool over micro-batches and ranks.
    """
    active = np.flatnonzero(visits.prices)
    weight = abs(visits.prices).sum(keepdims=True)
    factors = visits.prices[active] / weight
    dtype = torch.promote_types(reading.value.dtype, torch.float32)
    with torch.enable_grad():
        value = reading.value.flatten()[torch.from_numpy(active)].to(dtype)
        value = (value * to_device(factors, value)).sum()
    figure = np.array([factors @ reading.smooth[active]])
    spec = Spec(
        shape=(),
        limits=np.array([[-np.inf], [0.0]]),
        sampled=True,
        smooth=True,
        mix=None,
        names=(f"mean violation of {visits.total:,}",),
        kind=INDEXED,
    )
    weight = weight / (floor or 1)
    return Reading(spec, value, figure, weight, weight, smooth=figure, source=reading.source)
