"""A Kalman filter for one row's true value.

A step moves the value by slope · (J̄·Δx + drift), give or take some wander, and a batch measures it
with noise. All of these are estimated as training goes, so the gain suits the batch size, the
group's size and the constraint's scale.
"""

import math
from typing import NamedTuple

SETTLED = 20  # sightings, after which the noise is known well enough to weigh other things by it
_NOISE_RATE, _WANDER_RATE, _DRIFT_RATE = 1 / SETTLED, 0.1, 0.025  # of their running means
_DRIFT_PRIOR = 5  # checks' worth of belief that there is no drift
_BELIEF = 0.5  # how much of one fresh row's disagreement is believed at once
_DOUBT = 200  # steps of wander that must fit in one batch's noise, for checks to count by half
_LEAST_GAIN = 0.005  # so that no batch is remembered for much more than 200 steps
_MOST_BOOST = 2 - 2 * math.log(_LEAST_GAIN)  # at which the gain is nearly 1
_BOOST_RATE, _BOOST_LEAK = 0.3, 0.05  # four residuals of two errors raise the gain about fivefold
_BIAS_KEEP, _BIAS_NEW = 0.8, 0.6  # their squares sum to 1, so the bias stays a z-score
_OUTLIER = 3.0  # standard errors, at which a residual is clipped before anything learns from it
_SLOPE_VARIANCE = 4.0  # a hard rate can move several times as fast as the smooth value behind it
_SLOPE_RANGE = 0.2, 100  # it moves the same way
_SLOPE_KEEP = 0.995  # a slope that nothing confirms returns to its prior in about 200 steps
_UNITS_STEP = 0.8  # so a stand-in in units 100 times larger is found out in 20 steps


class Estimate(NamedTuple):
    value: float = 0.0
    variance: float = 0.0

    sightings: int = 0
    samples: float = 0.0  # the total weight seen
    noise: float = 0.0  # the variance of a measurement of weight 1
    residual: float = 0.0  # of the latest measurement, once it was taken in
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

    least: float = 0.0  # of the figures so far
    most: float = 0.0


def measure(old: Estimate, figure: float, weight: float, usual: float) -> Estimate:
    """Take in a batch, where a step usually has weight `usual`.

    The process noise q follows the residuals' bias b. With z a residual in standard errors,

        log q += 0.3 (z·b − 0.05),   b ← 0.8 b + 0.6 z

    so that residuals which keep one sign, as when the data shifts, raise the gain.
    """
    residual, sightings, samples = figure - old.value, old.sightings + 1, old.samples + weight
    gain, unit_noise, variance = weight / samples, old.noise, old.variance
    bias, boost, slope, slope_variance = old.bias, old.boost, old.slope, old.slope_variance
    if sightings > 1:
        # Differences of residuals show the noise, even while the estimate lags.
        sample = (residual - old.residual) ** 2 / (1 / weight + 1 / old.residual_weight)
        unit_noise += max(_NOISE_RATE, 1 / old.sightings) * (sample - unit_noise)
    if sightings == 2:
        variance += unit_noise / old.residual_weight
    noise = unit_noise / weight
    if spread := math.sqrt(variance + noise):
        score = min(max(residual / spread, -_OUTLIER), _OUTLIER)
        boost = min(max(boost + _BOOST_RATE * (score * bias - _BOOST_LEAK), 0), _MOST_BOOST)
        bias = _BIAS_KEEP * bias + _BIAS_NEW * score
        variance += _LEAST_GAIN**2 * math.exp(boost) * unit_noise / usual
        gain = max(gain, variance / (variance + noise))
        slope_gain = old.covariance / (variance + noise)
        lowest = _SLOPE_RANGE[0] * old.units
        slope = min(max(slope + slope_gain * score * spread, lowest), _SLOPE_RANGE[1])
        slope_variance = max(slope_variance - slope_gain * old.covariance, 0)
    value, variance = old.value + gain * residual, (1 - gain) ** 2 * variance + gain**2 * noise
    seen = sightings, samples, unit_noise, (1 - gain) * residual, weight, bias, boost
    checked = old.checks, old.drift, old.wander, old.trust
    covariance = (1 - gain) * old.covariance
    ends = (min(old.least, figure), max(old.most, figure)) if old.sightings else (figure, figure)
    sloped = slope, slope_variance, covariance, old.units
    return Estimate(value, variance, *seen, *checked, *sloped, *ends)


def rescale(old: Estimate) -> Estimate:
    """Move the slope's prior after the slope, for a stand-in whose units are not known."""
    if old.slope <= _SLOPE_RANGE[0] * old.units:
        return old._replace(units=max(old.units * _UNITS_STEP, 1e-12))
    return old._replace(units=min(old.units / _UNITS_STEP, 1)) if old.slope > old.units else old


def check(old: Estimate, shortfall: float, steps: int, usual: float) -> Estimate:
    """Learn from a fresh row J that each of the last few steps had (J − J̄)·Δx = shortfall.

    J̄ comes from batches that also made those steps, so it flatters them. J does not, but it is
    noisy. Where a step's figure, of variance v, shows the value better, the checks fade out:

        trust = v / (v + 200 · wander)
    """
    error, checks, trust = shortfall - old.drift, old.checks + 1, 1.0
    wander = old.wander + max(_WANDER_RATE, 1 / checks) * (steps * error * error - old.wander)
    if old.sightings > SETTLED and wander:
        trust = old.noise / (old.noise + _DOUBT * wander * old.units**2 * usual)
    return old._replace(
        value=old.value + trust * _BELIEF * steps * error * old.units,
        checks=checks,
        drift=old.drift + max(_DRIFT_RATE, 1 / (checks + _DRIFT_PRIOR)) * error,
        wander=wander,
        trust=trust,
    )


def predict(old: Estimate, change: float, hard: bool) -> Estimate:
    """Follow one step, for which J̄·Δx = change. Only a `hard` figure's slope is in doubt."""
    move = change + old.trust * old.drift
    value, variance = old.value + old.slope * move, old.variance + old.wander * old.units**2
    if not hard:
        return Estimate(value, variance, *old[2:])
    doubt, keep = old.slope_variance, _SLOPE_KEEP
    return old._replace(
        value=min(max(value, old.least), old.most),  # so a rate stays between 0 and 1
        variance=max(variance + move * (2 * old.covariance + move * doubt), 0),
        covariance=keep * (old.covariance + move * doubt),
        slope=old.units + keep * (old.slope - old.units),
        slope_variance=keep**2 * doubt + (1 - keep**2) * _SLOPE_VARIANCE * old.units**2,
    )
