"""A Kalman filter for one row's true value.

A step moves the value by slope · (J̄·Δx + drift), give or take some wander, and a batch measures it
with noise. All of these are estimated as training goes, so the gain suits the batch size, the
group's size and the constraint's scale.
"""

import math
from dataclasses import dataclass

_NOISE_RATE, _WANDER_RATE, _DRIFT_RATE = 0.05, 0.1, 0.025  # of their running means
_TRUST = 0.5  # how much of one fresh row's disagreement is believed at once
_LEAST_GAIN = 0.005
_MOST_ALERT = 2 - 2 * math.log(_LEAST_GAIN)  # at which the gain is nearly 1
_OUTLIER = 3.0  # standard errors, at which a residual is clipped before anything learns from it
_SLOPE_VARIANCE = 4.0  # a hard rate can move several times as fast as the smooth value behind it
_SLOPE_KEEP = 0.995  # a slope that nothing confirms returns to 1 in about 200 steps


@dataclass
class Estimate:
    value: float = 0.0
    variance: float = 0.0

    sightings: int = 0
    samples: float = 0.0  # the total weight seen
    noise: float = 0.0  # the variance of a measurement of weight 1
    residual: float = 0.0  # of the latest measurement
    residual_weight: float = 0.0
    echo: float = 0.0  # a running z-score of the residuals
    alertness: float = 0.0  # the log of the process noise, over the least that is assumed

    checks: int = 0
    drift: float = 0.0  # how far J̄·Δx falls short in a step
    wander: float = 0.0  # the variance of that

    slope: float = 1.0
    slope_variance: float = _SLOPE_VARIANCE
    covariance: float = 0.0  # of the value and the slope

    def measure(self, figure: float, weight: float, usual: float) -> None:
        """Take in a batch, where a step usually has weight `usual`.

        The process noise q follows the residuals' echo e. With z a residual in standard errors,

            log q += 0.3 (z·e − 0.05),   e ← 0.8 e + 0.6 z

        so that residuals which keep one sign, as when the data shifts, raise the gain.
        """
        residual = figure - self.value
        self.sightings += 1
        self.samples += weight
        gain = weight / self.samples
        if self.sightings > 1:
            # Differences of residuals show the noise, even while the estimate lags.
            sample = (residual - self.residual) ** 2 / (1 / weight + 1 / self.residual_weight)
            self.noise += max(_NOISE_RATE, 1 / (self.sightings - 1)) * (sample - self.noise)
        if self.sightings == 2:
            self.variance += self.noise / self.residual_weight
        noise = self.noise / weight
        if spread := math.sqrt(self.variance + noise):
            score = min(max(residual / spread, -_OUTLIER), _OUTLIER)
            alertness = self.alertness + 0.3 * (score * self.echo - 0.05)
            self.alertness = min(max(alertness, 0), _MOST_ALERT)
            self.echo = 0.8 * self.echo + 0.6 * score
            self.variance += _LEAST_GAIN**2 * math.exp(self.alertness) * self.noise / usual
            gain = max(gain, self.variance / (self.variance + noise))
            slope_gain = self.covariance / (self.variance + noise)
            self.slope = min(max(self.slope + slope_gain * score * spread, 0.2), 100)
            self.slope_variance = max(self.slope_variance - slope_gain * self.covariance, 0)
        self.value += gain * residual
        self.variance = (1 - gain) ** 2 * self.variance + gain**2 * noise
        self.covariance *= 1 - gain
        self.residual, self.residual_weight = (1 - gain) * residual, weight

    def check(self, shortfall: float, steps: int) -> None:
        """Learn from a fresh row J that each of the last few steps had (J − J̄)·Δx = shortfall.

        J̄ comes from batches that also made those steps, so it flatters them. J does not.
        """
        error = shortfall - self.drift
        self.checks += 1
        self.value += _TRUST * steps * error
        self.wander += max(_WANDER_RATE, 1 / self.checks) * (steps * error * error - self.wander)
        self.drift += max(_DRIFT_RATE, 1 / (self.checks + 5)) * error

    def predict(self, change: float, hard: bool) -> None:
        """Follow one step, for which J̄·Δx = change. Only a `hard` figure's slope is in doubt."""
        move = change + self.drift
        self.value += self.slope * move
        self.variance += self.wander
        if hard:
            doubt, keep = self.slope_variance, _SLOPE_KEEP
            self.variance = max(self.variance + move * (2 * self.covariance + move * doubt), 0)
            self.covariance = keep * (self.covariance + move * doubt)
            self.slope = 1 + keep * (self.slope - 1)
            self.slope_variance = keep**2 * doubt + (1 - keep**2) * _SLOPE_VARIANCE
