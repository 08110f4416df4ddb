"""A Kalman filter for the true value of one sampled row.

Each step moves the value by about J̄·Δx, where J̄ is the running mean of the row's gradient, and
each batch measures it with noise. Both kinds of noise are estimated as training goes, so the gain
suits the batch size, the group's size and the constraint's scale.
"""

from dataclasses import dataclass

_NOISE_RATE = 0.05  # of the running means that describe the batches
_ERROR_RATE = 0.1  # of those that describe J̄'s predictions
_DRIFT_RATE = 0.05
_TRUST = 0.5  # how much of one fresh gradient's disagreement is believed at once
_LEAST_GAIN = 0.005
_SHIFT = 3.0  # the z-score past which the data is taken to have shifted
_PATIENCE = 0.5  # the error, in standard errors, that reusing J̄ may build up


@dataclass
class Estimate:
    value: float = 0.0
    variance: float = 0.0
    speed: float = 0.0  # how far the value moves in a step

    sightings: int = 0
    samples: float = 0.0  # the total weight seen
    batch: float = 0.0  # the usual weight of one sighting
    noise: float = 0.0  # the variance of a measurement of weight 1
    residual: float = 0.0  # of the latest measurement
    residual_weight: float = 0.0
    surprise: float = 0.0  # a running z-score of the residuals

    checks: int = 0
    drift: float = 0.0  # how far J̄·Δx falls short in a step
    wander: float = 0.0  # the variance of that

    def predict(self, change: float) -> None:
        """Follow one step, for which J̄·Δx = change."""
        self.value += change + self.drift
        self.variance += self.wander
        self.speed += _ERROR_RATE * (change + self.drift - self.speed)

    def check(self, shortfall: float, steps: int) -> None:
        """Learn from a fresh gradient J that the last few steps had (J − J̄)·Δx = shortfall each.

        J̄ chose those steps, so it flatters them. J is independent of them, and does not.
        """
        error = shortfall - self.drift
        self.checks += 1
        self.value += _TRUST * steps * error
        self.wander += max(_ERROR_RATE, 1 / self.checks) * (steps * error**2 - self.wander)
        self.drift += max(_DRIFT_RATE, 1 / (self.checks + 5)) * error

    def measure(self, figure: float, weight: float) -> None:
        residual = figure - self.value
        self.sightings += 1
        self.samples += weight
        self.batch += max(_NOISE_RATE, 1 / self.sightings) * (weight - self.batch)
        gain = weight / self.samples
        if self.sightings > 1:
            # Differences of residuals show the noise, even while the estimate lags.
            sample = (residual - self.residual) ** 2 / (1 / weight + 1 / self.residual_weight)
            self.noise += max(_NOISE_RATE, 1 / (self.sightings - 1)) * (sample - self.noise)
        if self.noise > 0:
            noise = self.noise / weight
            if self.sightings == 2:
                self.variance += self.noise / self.residual_weight
            # Residuals that keep one sign mean that the data has shifted: trust the past less.
            score = residual / (noise + self.variance) ** 0.5
            self.surprise += -_NOISE_RATE * self.surprise + (2 * _NOISE_RATE) ** 0.5 * score
            doubt = _LEAST_GAIN**2 + _NOISE_RATE**2 * max(self.surprise**2 - _SHIFT**2, 0)
            self.variance += doubt * self.noise / self.batch
            gain = max(gain, self.variance / (self.variance + noise))
            self.variance = (1 - gain) ** 2 * self.variance + gain**2 * noise
        self.value += gain * residual
        self.residual, self.residual_weight = (1 - gain) * residual, weight

    def reach(self, steps: int) -> float:
        """How far from `value` the truth might be, so many steps from now."""
        return 6 * self.variance**0.5 + 2 * abs(self.residual) + 2 * steps * abs(self.speed)

    def astray(self, steps: int) -> bool:
        """Whether J̄ alone, over so many steps, errs by much beside the estimate's uncertainty."""
        return steps * abs(self.drift) > _PATIENCE * self.variance**0.5
