"""One entry of a sampled constraint: its multiplier, and where within its limits to aim it."""

import math
from dataclasses import dataclass, replace

from ..._core.arrays import LARGEST
from .._result import SATURATED
from .easing import Approach, Easing, Pace
from .filter import SETTLED
from .row import MEAN_RATE

HORIZON = 6  # The plan means to bring a value to its aim within this many steps.
OPPOSED = 0.6  # Two gradients whose cosine is below minus this pull against each other.
NEAR = 3  # An entry is near its aim if it is within this many standard errors.
_WARMUP = 50  # Under a base like SGD, γ rises from 0 over this many observations.

# The margin is how far inside its limits an entry is aimed. See `Entry._margin`.
MARGIN = 0.5  # This is the default margin, in standard errors.
_FIRST_EXTRA = 2  # At first, a smooth figure's margin is wider by this many times itself.
_FIRST_EXTRA_MEASURED = 6  # This is the same for a measured figure, whose slope is unknown too.
_EXTRA_STEPS = 100  # That extra width has halved after this many steps.
_UNPRICED_FACTOR = 3  # The default margin is this many times as wide while λ is 0.
_HALVING_PRICE = 0.04  # A mean λ of this share of γ halves that factor.
_BAND_SHARE = 1 / 8  # A margin takes at most this share of a band, or twice as much at first.
_RANGE_SHARE = 1 / 2  # It takes at most this share of the way to the end of a measured range.


@dataclass
class Dual:
    """An entry's dual variables, which are all that is kept of it from step to step."""

    multiplier: float = 0.0  # λ, which is negative at the lower limit.
    lower: float = 0.0  # The lower limit's queue, which is 0 if there is no such limit.
    upper: float = 0.0  # The upper limit's queue, likewise.
    floor: float = 0.0  # The measured γ.
    mean: float = 0.0  # The running mean of λ.
    opposed: float = 0.0  # Minus the cosine between its term and the most opposed other term.
    easing: Easing | None = None  # It is set while the entry is on its way to a far limit.

    @property
    def is_opposed(self) -> bool:
        return self.opposed > OPPOSED

    def tightened(self, amount: float) -> "Dual":
        """After its limits move inward, easing begins again from where it was being held."""
        earlier = self.easing.allowance if self.easing else 0.0
        return replace(self, easing=Easing(earlier + amount)) if amount else self


@dataclass(slots=True)
class Entry:
    """An entry during one step. It is worked out afresh from its rows, and is never saved."""

    dual: Dual
    value: float
    error: float  # The value's standard error.
    observations: float  # The number of observations of its rarest row.
    live: bool  # All its rows have been observed, and are still in use.
    has_gradient: bool  # All its rows have a J̄.
    slope: float  # The slope that the plan counts on, which is at least the prior.
    # These are as in `Row` and `Estimate`.
    steps: float
    interval: float
    trust: float
    least: float
    most: float
    priceable: bool = True  # The plan prices no indexed constraint, and no ratio of 0 / 0.

    # The plan fills these in. Each slack is the change that would bring the smooth value to an aim.
    lower_slack: float = 0.0
    upper_slack: float = 0.0
    box: tuple[float, float] = (0.0, 0.0)  # λ may go this far below 0, and this far above it.

    @property
    def reach(self) -> float:
        """The smooth value's change in one horizon, for each unit that the figure is to change."""
        return 1 / self.slope / horizons(self.interval)

    @property
    def is_near(self) -> bool:
        return min(-self.lower_slack, self.upper_slack) < NEAR * self.error

    def warmup(self, proportional: bool) -> float:
        """The share of γ that is in use so far.

        The first gradients may be far shorter than those that follow, as on data that the model
        already fits. A base like SGD would turn the price that they suggest into a ruinous step.
        """
        return min(self.observations / _WARMUP, 1) if proportional else 1

    def eased(self, approach: Approach, lr: float, pace: Pace, custom: bool) -> Easing | None:
        """Its easing after one more step, or None if it needs none.

        Opposed limits need none, since their prices rise slowly anyway. A `custom` stand-in has
        unknown units at first, so its limit is taken to be far.
        """
        dual, easing = self.dual, self.dual.easing
        if not easing or dual.is_opposed:
            return None
        if not (self.observations and self.has_gradient and lr):
            return easing
        if not easing.has_begun:
            tightened = self.observations > SETTLED  # Otherwise the constraint is new.
            known = approach.full_step > 0 and (tightened or not custom)
            excess = min(approach.excess, easing.allowance)
            distance = excess / approach.full_step if known else LARGEST
            if tightened and not pace.is_far(distance):
                return None
            easing = easing.begun(excess, distance * lr, abs(dual.mean) / dual.floor)
        return easing.advanced(approach, lr, pace)

    def aim(self, lower: float, upper: float, margin: float, smooth: bool) -> None:
        """Set the slacks, so that the value ends a margin inside these limits."""
        widest = (upper - lower) * (_BAND_SHARE if self.observations > SETTLED else 2 * _BAND_SHARE)
        if widest == math.inf and not smooth:  # A rare group's rate must not be aimed below 0.
            limit = upper if upper < math.inf else lower
            widest = _RANGE_SHARE * max(min(self.most - limit, limit - self.least), 0)
        inset = min(self._margin(margin, smooth) * self.error, widest)
        reach = self.reach
        self.lower_slack = (lower + inset - self.value) * reach
        self.upper_slack = (upper - inset - self.value) * reach

    def _margin(self, margin: float, smooth: bool) -> float:
        """How many standard errors inside its limits to aim, given the user's `margin`.

        The margin starts wide, while the errors themselves are least known. It costs λ times its
        width in loss, so the default is wider where λ is low. Where λ is high it narrows to the
        filter's trust, since an error that comes from doubtful checks is overstated. What the user
        asks for beyond the default is always kept. Between opposed limits it is never widened,
        since that would set them in conflict.
        """
        dual = self.dual
        if not margin or dual.is_opposed:
            return margin
        if self.observations > SETTLED:
            factor = _UNPRICED_FACTOR / (1 + abs(dual.mean) / (_HALVING_PRICE * dual.floor))
            margin += min(margin, MARGIN) * (max(factor, self.trust) - 1)
        extra = _FIRST_EXTRA if smooth else _FIRST_EXTRA_MEASURED
        return margin * (1 + extra * _EXTRA_STEPS / (_EXTRA_STEPS + self.steps))

    def is_saturated(self, multiplier: float) -> bool:
        """Whether this λ is at its bound, and easing is not merely keeping that bound low."""
        below, above = self.box
        if multiplier:
            bound = above if multiplier > 0 else below
        else:
            bound = max(below, above)
        easing = self.dual.easing
        return abs(multiplier) >= SATURATED * bound and (not easing or easing.is_straining)

    def miss(self, multiplier: float) -> float:
        """How many standard errors it is off the aim that λ pushes to, or beyond one if λ is 0."""
        if multiplier:
            distance = abs(self.upper_slack if multiplier > 0 else self.lower_slack)
        else:
            distance = max(self.lower_slack, -self.upper_slack, 0)
        return distance / (self.error + 1e-100)

    def set_multiplier(self, multiplier: float) -> None:
        dual = self.dual
        if self.live and not self.has_gradient:  # The old price holds until J̄ is known again.
            multiplier = min(max(dual.multiplier, -dual.lower), dual.upper)
        dual.multiplier = multiplier
        dual.mean += MEAN_RATE * (multiplier - dual.mean)


def horizons(interval: float) -> float:
    """How many horizons a correction takes. An occasional constraint needs two of its intervals."""
    return 2 * interval / HORIZON if 2 * interval > HORIZON else 1
