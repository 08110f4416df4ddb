"""All that is kept of one row, other than J̄ itself, which is in `Shared`."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from ..._core.reading import Spec
from ..._core.records import SavedAs, copied, running
from .filter import MAX_SLOPE, Estimate
from .order import Order

# One batch's term stands for at most this many steps, so no constraint may be rarer.
MAX_INTERVAL = 50
MEAN_RATE = 0.025  # Mean velocities and prices move at this rate, slowly beside the plan's horizon.
_MAX_SPEEDUP = 4  # That rate rises by up to this factor, to about the horizon's, after a miss.
_NOISE_RATE = 0.1  # This is the rate of N's running mean. It is high because J is seldom sampled.
_INTERVAL_RATE = 0.25  # This is the rate of the mean interval at which a constraint is given.
_GRADIENT_DECAY = 0.95  # A gradient's weight in J̄ decays by this factor in each step.
# A row is no longer priced once it has been absent for both so many steps and so many intervals.
_ABSENT_STEPS, _ABSENT_INTERVALS = 8, 4


@dataclass
class Gradient:
    """The statistics of J̄, and the row's place in the schedule of backward passes."""

    samples: int = 0
    weight: float = 0.0  # Σ decay · weight, over the samples.
    spread: float = 0.0  # Σ decay² · weight, from which the variance of J̄ follows.
    noise: float = 0.0  # The mean ‖J − J̄‖² in the metric, for a sample of weight 1.
    square: float = 0.0  # ‖J‖² of the last sample, which only indexed constraints need.
    age: int = 0  # The steps since the last sample.
    waited: int = 0  # The steps since the last turn. Those near a limit count several times.
    turn: bool = False  # The row's turn has come, and it has yet to be differentiated.
    tried: bool = False  # A backward pass has been given up for this row at least once.

    def add(self, weight: float, squared_distance: float) -> float:
        """Count a sample at this distance from J̄. Returns its share of the new J̄."""
        if self.samples:
            sample = squared_distance / (1 / weight + self.spread / self.weight / self.weight)
            self.noise = running(self.noise, sample, _NOISE_RATE, self.samples)
        decay = _GRADIENT_DECAY**self.age
        self.weight = decay * self.weight + weight
        self.spread = decay**2 * self.spread + weight
        self.samples += 1
        self.age, self.turn = 0, False
        return weight / self.weight


@dataclass
class Row:
    estimate: Estimate = field(default_factory=Estimate)
    gradient: Gradient = field(default_factory=Gradient)
    order: Order = field(default_factory=Order)

    absence: int = 0  # The steps since its constraint was last given.
    interval: float = 1.0  # The mean number of steps from one time that it is given to the next.
    steps: int = 0  # The steps that `usual_weight` has counted.
    usual_weight: Annotated[float, SavedAs("usual")] = 0.0  # The mean weight of a step.
    sample_weight: Annotated[float, SavedAs("each")] = 1.0  # The mean weight of one sample.
    zeros: int = 0  # The number of consecutive figures that have been 0.
    velocity: float = 0.0  # J̄·Δx in the last step.
    # These are running means of the velocity without the part that momentum carried over, and of
    # the price. Together they give the velocity that the loss alone would cause.
    mean_velocity: float = 0.0
    mean_price: float = 0.0

    @property
    def expected(self) -> bool:
        """Whether its constraint was given recently enough to be expected again."""
        return self.absence <= _ABSENT_STEPS or self.absence <= _ABSENT_INTERVALS * self.interval

    @property
    def live(self) -> bool:
        """Whether it has been observed, and is still in use."""
        return self.estimate.observations > 0 and (not self.absence or self.expected)

    @property
    def occasional(self) -> bool:
        return self.interval > 2

    def error(self, reported: bool) -> float:
        """The value's standard error. The `reported` one allows for batches that are clumped."""
        jumps = self.order.jump_variance if reported and self.order.clumped else 0
        return (self.estimate.variance + jumps) ** 0.5

    def copy(self) -> "Row":
        new = copied(self)
        new.estimate = copied(self.estimate)
        new.gradient = copied(self.gradient)
        new.order = copied(self.order)
        return new

    def given(self) -> "Row":
        """The row at the start of a step in which its constraint is given."""
        if not self.absence and self.interval == 1:
            return self
        count = max(self.estimate.observations, 1)
        new = copied(self)
        new.interval = running(
            self.interval, min(self.absence + 1, MAX_INTERVAL), _INTERVAL_RATE, count
        )
        new.absence = 0
        return new

    def observe(self, figure: float, weight: float, samples: float, spec: Spec) -> None:
        """Take in a step's figure. A missing one has no weight, and an old one has no samples."""
        self._count_weight(weight)
        if not weight:
            self.order.count_missed(self.usual_weight / self.sample_weight * self.interval)
            return
        if not samples:
            return
        estimate = self.estimate
        count = estimate.observations + 1
        self.sample_weight = running(self.sample_weight, weight / samples, 1 / MAX_INTERVAL, count)
        self.zeros = 0 if figure else self.zeros + 1
        repeated = spec.custom and self.order.is_repeat(figure)
        if not spec.exact:  # An exact figure does not come from batches, so they have no order.
            if repeated:
                return
            # While a new head's scores are bunched, a step takes a hard rate from 0 to 1.
            moved = 0 if spec.smooth else MAX_SLOPE * estimate.slope_prior * abs(self.velocity)
            self.order.count_jumps(estimate, figure, weight, moved)
        estimate.measure(figure, weight, self.usual_weight)
        if spec.custom and self.order.run == 1:  # A figure that is stuck says nothing of units.
            estimate.adapt_prior()

    def skip(self) -> None:
        """Count a step that did not have its constraint."""
        if self.expected:
            self._count_weight(0.0)
        self.absence += 1

    def _count_weight(self, weight: float) -> None:
        if self.usual_weight or weight:
            self.steps += 1
            mean = running(self.usual_weight, weight, 1 / MAX_INTERVAL, self.steps)
            self.usual_weight = max(mean, self.estimate.residual_weight / MAX_INTERVAL)

    def follow(self, velocity: float, price: float, miss: float, beta: float, spec: Spec) -> None:
        """Follow a step with J̄·Δx = velocity, taken at this price and with momentum β.

        The running means speed up while the value misses its aim, by `miss` standard errors. A
        large miss is not noise, but shows that the price which the limit needs is changing.
        """
        rate = max(MEAN_RATE * min(max(miss, 1), _MAX_SPEEDUP), 1 / (self.steps or 1))
        without_momentum = (velocity - beta * self.velocity) / (1 - beta)
        self.mean_velocity += rate * (without_momentum - self.mean_velocity)
        self.mean_price += rate * (price - self.mean_price)
        self.velocity = velocity
        capped = spec.kind == "rates" and spec.limits[0, 0] == -math.inf
        self.estimate.predict(velocity, spec.smooth, capped)
