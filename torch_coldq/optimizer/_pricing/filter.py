"""A Kalman filter for one row's true value.

A step moves the value by slope · (J̄·Δx + drift), give or take some wander, and a batch measures it
with noise. All of these are estimated as training goes, so the gain suits the batch size, the
group's size and the constraint's scale.
"""

import math
from dataclasses import dataclass

from ..._core.records import running

SETTLED = 20  # observations, after which the noise is known well enough to weigh other things by it
_WANDER_RATE, _DRIFT_RATE = 0.1, 0.025  # of their running means
_DRIFT_PRIOR = 5  # checks' worth of belief that there is no drift
_BELIEF = 0.5  # how much of one fresh row's disagreement is believed at once
_DOUBT = 200  # steps of wander that must fit in one batch's noise, for checks to count by half
_LEAST_GAIN = 0.005  # so that no batch is remembered for much more than 200 steps
_MOST_BOOST = 2 - 2 * math.log(_LEAST_GAIN)  # at which the gain is nearly 1
_BOOST_RATE, _BOOST_LEAK = 0.3, 0.05  # four residuals of two errors raise the gain about fivefold
_BIAS_KEEP, _BIAS_NEW = 0.8, 0.6  # their squares sum to 1, so the bias stays a z-score
OUTLIER = 3.0  # standard errors, at which a residual is clipped before anything learns from it
_SLOPE_VARIANCE = 4.0  # a hard rate can move several times as fast as the smooth value behind it
SLOPE_RANGE = 0.2, 100  # it moves the same way
_SLOPE_KEEP = 0.995  # a slope that nothing confirms returns to its prior in about 200 steps
_SATURATED = 0.9  # the same, while a capped rate is at an end of its range
_UNITS_STEP = 0.8  # so a stand-in in units 100 times larger is found out in 20 steps


@dataclass
class Estimate:
    value: float = 0.0
    variance: float = 0.0

    observations: int = 0
    weight: float = 0.0  # of them all
    least: float = 0.0  # of their figures
    most: float = 0.0
    noise: float = 0.0  # the variance of a figure of weight 1
    residual: float = 0.0  # of the latest figure, once it was taken in
    residual_weight: float = 0.0
    bias: float = 0.0  # a running z-score of the residuals
    boost: float = 0.0  # the log of the process noise, over the least that is assumed

    checks: int = 0
    drift: float = 0.0  # how far J̄·Δx falls short in a step
    wander: float = 0.0  # the variance of that
    trust: float = 1.0  # the share of what the checks say that is used

    slope: float = 1.0
    slope_variance: float = _SLOPE_VARIANCE
    covariance: float = 0.0  # of the value and the slope
    units: float = 1.0  # the slope's prior: under 1 if the stand-in has larger units

    def measure(self, figure: float, weight: float, usual: float) -> None:
        """Take in a batch, where a step usually has weight `usual`.

        The process noise q follows the residuals' bias b. With z a residual in standard errors,

            log q += 0.3 (z·b − 0.05),   b ← 0.8 b + 0.6 z

        so that residuals which keep one sign, as when the data shifts, raise the gain.
        """
        residual, variance, earlier = figure - self.value, self.variance, self.observations
        self.observations, self.weight = earlier + 1, self.weight + weight
        if not earlier or figure < self.least:
            self.least = figure
        if not earlier or figure > self.most:
            self.most = figure
        if earlier:  # differences of residuals show the noise, even while the estimate lags
            sample = (residual - self.residual) ** 2 / (1 / weight + 1 / self.residual_weight)
            self.noise = running(self.noise, sample, 1 / SETTLED, earlier)
        if earlier == 1:
            variance += self.noise / self.residual_weight
        gain, noise = weight / self.weight, self.noise / weight
        if spread := math.sqrt(variance + noise):
            score = min(max(residual / spread, -OUTLIER), OUTLIER)
            boost = self.boost + _BOOST_RATE * (score * self.bias - _BOOST_LEAK)
            self.boost = min(max(boost, 0), _MOST_BOOST)
            self.bias = _BIAS_KEEP * self.bias + _BIAS_NEW * score
            variance += _LEAST_GAIN**2 * math.exp(self.boost) * self.noise / usual
            gain = max(gain, variance / (variance + noise))
            if slope_gain := self.covariance / (variance + noise):
                slope, (lowest, highest) = self.slope + slope_gain * score * spread, SLOPE_RANGE
                self.slope = min(max(slope, lowest * self.units), highest)
                self.slope_variance = max(self.slope_variance - slope_gain * self.covariance, 0)
        self.value += gain * residual
        self.variance = (1 - gain) ** 2 * variance + gain**2 * noise
        self.residual, self.residual_weight = (1 - gain) * residual, weight
        self.covariance *= 1 - gain

    def rescale(self) -> None:
        """Move the slope's prior after the slope, for a stand-in whose units are not known."""
        if self.slope <= SLOPE_RANGE[0] * self.units:
            self.units = max(self.units * _UNITS_STEP, 1e-12)
        elif self.slope > self.units:
            self.units = min(self.units / _UNITS_STEP, 1)

    def check(self, shortfall: float, steps: int, usual: float) -> None:
        """Learn from a fresh row J that each of the last few steps had (J − J̄)·Δx = shortfall.

        J̄ comes from batches that also made those steps, so it flatters them. J does not, but it is
        noisy. Where a step's figure, of variance v, shows the value better, the checks fade out:

            trust = v / (v + 200 · wander)
        """
        error, self.checks, self.trust = shortfall - self.drift, self.checks + 1, 1.0
        self.wander = running(self.wander, steps * error * error, _WANDER_RATE, self.checks)
        if self.observations > SETTLED and self.wander:
            self.trust = self.noise / (self.noise + _DOUBT * self.wander * self.units**2 * usual)
        self.value += self.trust * _BELIEF * steps * error * self.units
        self.drift = running(self.drift, shortfall, _DRIFT_RATE, self.checks + _DRIFT_PRIOR)

    def predict(self, change: float, smooth: bool, capped: bool) -> None:
        """Follow one step, for which J̄·Δx = change.

        A `smooth` figure's slope is not in doubt. A `capped` rate's fades at 0 or 1: it can idle
        at 0 for long, and an old high slope would make the plan slow when it comes back.
        """
        move = change + self.trust * self.drift
        self.value += self.slope * move
        self.variance += self.wander * self.units**2
        if smooth:
            return
        doubt, keep, prior = self.slope_variance, _SLOPE_KEEP, self.units
        if not self.least <= self.value <= self.most:  # so a rate stays within 0 and 1
            self.value = min(max(self.value, self.least), self.most)
            if capped:
                self.slope = min(self.slope, prior + _SATURATED * (self.slope - prior))
        self.variance = max(self.variance + move * (2 * self.covariance + move * doubt), 0)
        self.covariance = keep * (self.covariance + move * doubt)
        self.slope = prior + keep * (self.slope - prior)
        self.slope_variance = keep**2 * doubt + (1 - keep**2) * _SLOPE_VARIANCE * prior**2
