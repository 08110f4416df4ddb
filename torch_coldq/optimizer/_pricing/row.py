"""All that is kept of one row, other than J̄ itself."""

import math
from dataclasses import dataclass, field

from ..._core.reading import Spec
from ..._core.records import copied, running
from .filter import SLOPE_RANGE, Estimate
from .order import Order

RAREST = 50  # steps between observations: one batch's term stands for at most as many
MEAN_RATE = 0.025  # of the mean velocity and price: slow beside the plan's horizon of 6 steps
_HASTE = 4  # the most by which that rate rises, to about the horizon's own
_NOISE_RATE, _INTERVAL_RATE = 0.1, 0.25  # faster, since a sample comes only every few steps
_AWAY, _OVERDUE = 8, 4  # steps, and usual intervals: a row absent for longer than both is dropped
_KEEP = 0.95  # of a gradient's weight in J̄, for each step of age


@dataclass
class Gradient:
    """About J̄, the running mean of a row's gradient."""

    samples: int = 0
    weight: float = 0.0  # Σ fading · weight
    spread: float = 0.0  # Σ fading² · weight
    noise: float = 0.0  # ‖J − J̄‖² in the metric, for a sample of weight 1
    square: float = 0.0  # ‖J‖² of the last sample, for an indexed constraint
    age: int = 0  # steps since its last sample
    waited: int = 0  # the same since its last turn, weighted by nearness
    turn: bool = False  # from when its turn comes until it is sampled
    tried: bool = False  # a batch has been spent on it

    def add(self, weight: float, square: float) -> float:
        """Count a sample that lies √`square` from J̄. Returns its share of the new J̄."""
        if self.samples:
            sample = square / (1 / weight + self.spread / self.weight / self.weight)
            self.noise = running(self.noise, sample, _NOISE_RATE, self.samples)
        keep = _KEEP**self.age
        self.weight, self.spread = keep * self.weight + weight, keep**2 * self.spread + weight
        self.samples, self.age, self.turn = self.samples + 1, 0, False
        return weight / self.weight


@dataclass
class Row:
    estimate: Estimate = field(default_factory=Estimate)
    gradient: Gradient = field(default_factory=Gradient)
    order: Order = field(default_factory=Order)

    absence: int = 0  # steps since its constraint was last given
    interval: float = 1.0  # the usual steps from one time that it is given to the next
    steps: int = 0
    usual: float = 0.0  # its mean weight in a step
    each: float = 1.0  # the mean weight of one sample
    zeros: int = 0  # its latest figures that were all 0
    velocity: float = 0.0  # u = J̄·Δx, in the last step
    # Running means of the velocity that the gradients were leading to, and of the price in them.
    # Together they give the velocity that the loss alone would cause.
    mean_velocity: float = 0.0
    mean_price: float = 0.0

    @property
    def expected(self) -> bool:
        return self.absence <= _AWAY or self.absence <= _OVERDUE * self.interval

    @property
    def live(self) -> bool:
        return self.estimate.observations > 0 and (not self.absence or self.expected)

    @property
    def occasional(self) -> bool:
        return self.interval > 2

    def copy(self) -> "Row":
        new = copied(self)
        new.estimate, new.gradient = copied(self.estimate), copied(self.gradient)
        new.order = copied(self.order)
        return new

    def arrived(self) -> "Row":
        """As a step begins that has its constraint. It leaves this one as it is."""
        new, count = copied(self), max(self.estimate.observations, 1)
        new.interval = running(self.interval, min(self.absence + 1, RAREST), _INTERVAL_RATE, count)
        new.absence = 0
        return new

    def observe(self, figure: float, weight: float, samples: float, spec: Spec) -> None:
        """Take in a step's figure: of weight 0 if there is none, and of 0 samples if it is old."""
        self._count(weight)
        if not weight:
            return self.order.count_missed(self.usual / self.each * self.interval)
        if not samples:
            return
        estimate = self.estimate
        self.each = running(self.each, weight / samples, 1 / RAREST, estimate.observations + 1)
        self.zeros = 0 if figure else self.zeros + 1
        repeated = spec.custom and self.order.is_repeat(figure)
        if not spec.exact:  # An exact figure does not come from batches, so they have no order.
            if repeated:
                return
            # While a new head's scores are bunched, a step takes a hard rate from 0 to 1.
            moved = 0 if spec.smooth else SLOPE_RANGE[1] * estimate.units * abs(self.velocity)
            self.order.count_jumps(estimate, figure, weight, moved)
        estimate.measure(figure, weight, self.usual)
        if spec.custom and self.order.run == 1:  # A figure that is stuck says nothing of units.
            estimate.rescale()

    def skip(self) -> None:
        """Count a step that did not have its constraint."""
        if self.expected:
            self._count(0.0)
        self.absence += 1

    def _count(self, weight: float) -> None:
        if self.usual or weight:
            self.steps += 1
            usual = running(self.usual, weight, 1 / RAREST, self.steps)
            self.usual = max(usual, self.estimate.residual_weight / RAREST)

    def follow(self, velocity: float, price: float, lag: float, beta: float, spec: Spec) -> None:
        """Follow a step with J̄·Δx = velocity, taken at this price and with momentum β.

        The running means shorten while the value is `lag` standard errors off its aim. Such a miss
        is no noise: the price that the limit needs is changing.
        """
        rate = max(MEAN_RATE * min(max(lag, 1), _HASTE), 1 / (self.steps or 1))
        self.mean_velocity += rate * (
            (velocity - beta * self.velocity) / (1 - beta) - self.mean_velocity
        )
        self.mean_price += rate * (price - self.mean_price)
        self.velocity = velocity
        capped = spec.kind == "rates" and spec.limits[0, 0] == -math.inf
        self.estimate.predict(velocity, spec.smooth, capped)
