"""A Kalman filter for one row's true value.

A step changes the value by slope · (J̄·Δx + drift), plus process noise, and a batch measures the
value with sampling noise. The slope, the drift and both noises are estimated as training goes, so
the gain suits the batch size, the group's size and the constraint's scale.
"""

import math
from dataclasses import dataclass
from typing import Annotated

from ..._core.records import SavedAs, running

SETTLED = 20  # After this many observations, the estimate of the sampling noise is relied on.
OUTLIER = 3.0  # A residual is clipped to this many standard errors before it tunes the filter.

# The process noise rises while the residuals keep one sign. See `Estimate.measure`.
_MIN_GAIN = 0.005  # This floor on the Kalman gain forgets a batch within about 200 steps.
_MAX_BOOST = 2 - 2 * math.log(_MIN_GAIN)  # At this boost, the gain is nearly 1.
_BOOST_RATE = 0.3  # At this rate, four residuals of two standard errors raise the gain fivefold.
_BOOST_LEAK = 0.05  # This offset makes the boost fall while the residuals have no bias.
_BIAS_DECAY, _BIAS_RATE = 0.8, 0.6  # Their squares sum to 1, so that the bias stays a z-score.

# Each fresh gradient is a check on the predictions that J̄ made. See `Estimate.check`.
_DRIFT_RATE = 0.025  # This is the rate of the drift's running mean.
_DRIFT_VARIANCE_RATE = 0.1  # This is the rate of the drift's running variance.
_DRIFT_PRIOR = 5  # The drift starts at 0, with the weight of this many checks.
_CHECK_GAIN = 0.5  # A check corrects the value by this share of the error that it finds.
_TRUST_STEPS = 200  # Trust is 1/2 if the drift's variance over this many steps is a batch's noise.

# The slope is how fast a measured figure moves, relative to its smooth stand-in.
MAX_SLOPE = 100  # The slope is at most this large.
_MIN_SLOPE = 0.2  # The slope is at least this share of its prior, so it is always positive.
_SLOPE_VARIANCE = 4.0  # The prior is this wide, since a hard rate can move several times as fast.
_SLOPE_DECAY = 0.995  # A slope that nothing confirms returns to its prior in about 200 steps.
_SATURATED_DECAY = 0.9  # It returns at this faster rate while a capped rate is at 0 or 1.
_PRIOR_STEP = 0.8  # The prior adapts by this factor, and so finds units 100 times off in 20 steps.


@dataclass
class Estimate:
    """The filter's state."""

    value: float = 0.0
    variance: float = 0.0

    observations: int = 0
    weight: float = 0.0  # The total weight of the observations.
    least: float = 0.0  # The smallest figure so far.
    most: float = 0.0  # The largest figure so far.
    noise: float = 0.0  # The sampling variance of a figure of weight 1.
    residual: float = 0.0  # The latest figure, less the value after taking that figure in.
    residual_weight: float = 0.0  # The latest figure's weight.
    bias: float = 0.0  # A running z-score of the residuals.
    boost: float = 0.0  # The log of the factor by which the process noise exceeds its floor.

    checks: int = 0
    drift: float = 0.0  # The mean amount by which J̄·Δx falls short of a step's true change.
    drift_variance: Annotated[float, SavedAs("wander")] = 0.0
    trust: float = 1.0  # The weight, from 0 to 1, that is given to the checks.

    slope: float = 1.0
    slope_variance: float = _SLOPE_VARIANCE
    covariance: float = 0.0  # The covariance of the value and the slope.
    slope_prior: Annotated[float, SavedAs("units")] = 1.0  # It is under 1 for a larger stand-in.

    @property
    def planned_slope(self) -> float:
        """The slope that the plan counts on, which is at least the prior."""
        return self.slope if self.slope > self.slope_prior else self.slope_prior

    def measure(self, figure: float, weight: float, usual_weight: float) -> None:
        """Correct the value with a batch's figure.

        The process noise q follows the residuals' bias b. With z a residual in standard errors,

            log q += 0.3 (z·b − 0.05),   b ← 0.8 b + 0.6 z

        so that residuals which keep one sign, as when the data shifts, raise the gain.
        """
        residual, variance = figure - self.value, self.variance
        earlier = self.observations
        self.observations += 1
        self.weight += weight
        if not earlier or figure < self.least:
            self.least = figure
        if not earlier or figure > self.most:
            self.most = figure
        if earlier:  # Differences of residuals show the noise, even while the estimate lags.
            sample = (residual - self.residual) ** 2 / (1 / weight + 1 / self.residual_weight)
            self.noise = running(self.noise, sample, 1 / SETTLED, earlier)
        if earlier == 1:  # Only now is the first figure's noise known.
            variance += self.noise / self.residual_weight

        gain = weight / self.weight  # The gain is at least that of a plain weighted mean.
        noise = self.noise / weight
        error = math.sqrt(variance + noise)
        if error:
            score = min(max(residual / error, -OUTLIER), OUTLIER)
            boost = self.boost + _BOOST_RATE * (score * self.bias - _BOOST_LEAK)
            self.boost = min(max(boost, 0), _MAX_BOOST)
            self.bias = _BIAS_DECAY * self.bias + _BIAS_RATE * score
            variance += _MIN_GAIN**2 * math.exp(self.boost) * self.noise / usual_weight
            gain = max(gain, variance / (variance + noise))
            slope_gain = self.covariance / (variance + noise)
            if slope_gain:
                slope = self.slope + slope_gain * score * error
                self.slope = min(max(slope, _MIN_SLOPE * self.slope_prior), MAX_SLOPE)
                self.slope_variance = max(self.slope_variance - slope_gain * self.covariance, 0)
        self.value += gain * residual
        self.variance = (1 - gain) ** 2 * variance + gain**2 * noise
        self.residual, self.residual_weight = (1 - gain) * residual, weight
        self.covariance *= 1 - gain

    def adapt_prior(self) -> None:
        """Move the slope's prior toward the slope, for a stand-in whose units are not known."""
        if self.slope <= _MIN_SLOPE * self.slope_prior:
            self.slope_prior = max(self.slope_prior * _PRIOR_STEP, 1e-12)
        elif self.slope > self.slope_prior:
            self.slope_prior = min(self.slope_prior / _PRIOR_STEP, 1)

    def check(self, shortfall: float, steps: int, usual_weight: float) -> None:
        """Learn from a fresh gradient J that each of the last `steps` had (J − J̄)·Δx = shortfall.

        J̄ comes from the batches that also made those steps, so it overrates their effect. J has no
        such bias, but it is noisy. So the checks count for less where a step's figure, of variance
        v, shows the value better:

            trust = v / (v + 200 · drift_variance)
        """
        self.checks += 1
        error = shortfall - self.drift
        sample = steps * error * error
        self.drift_variance = running(
            self.drift_variance, sample, _DRIFT_VARIANCE_RATE, self.checks
        )
        self.trust = 1.0
        if self.observations > SETTLED and self.drift_variance:
            check_noise = _TRUST_STEPS * self.drift_variance * self.slope_prior**2 * usual_weight
            self.trust = self.noise / (self.noise + check_noise)
        self.value += self.trust * _CHECK_GAIN * steps * error * self.slope_prior
        self.drift = running(self.drift, shortfall, _DRIFT_RATE, self.checks + _DRIFT_PRIOR)

    def predict(self, change: float, smooth: bool, capped: bool) -> None:
        """Advance by one step, for which J̄·Δx = change.

        Args:
            smooth: The figure is the differentiated value itself, so its slope is exactly 1.
            capped: The figure is a rate with only an upper limit. It can stay at 0 for long, and
                an old, high slope would make the plan slow to react when it comes back.
        """
        prior, slope_variance = self.slope_prior, self.slope_variance
        move = change + self.trust * self.drift
        self.value += self.slope * move
        self.variance += self.drift_variance * prior**2
        if smooth:
            return
        if not self.least <= self.value <= self.most:  # This keeps a rate between 0 and 1.
            self.value = min(max(self.value, self.least), self.most)
            if capped:
                self.slope = min(self.slope, prior + _SATURATED_DECAY * (self.slope - prior))
        decay = _SLOPE_DECAY
        self.variance = max(self.variance + move * (2 * self.covariance + move * slope_variance), 0)
        self.covariance = decay * (self.covariance + move * slope_variance)
        self.slope = prior + decay * (self.slope - prior)
        self.slope_variance = (
            decay**2 * slope_variance + (1 - decay**2) * _SLOPE_VARIANCE * prior**2
        )
