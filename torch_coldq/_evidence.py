"""What a set of batches shows of one constraint: values, errors and confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ._arrays import divide
from ._reading import Spec

MET, BROKEN, UNDECIDED = "met", "broken", "too few samples to tell"
FEWEST_BATCHES = 5  # whose spread can give a standard error
# How often independent samples are taken for clustered ones, with that many batches and with
# fewer. It only widens an interval, but with few batches by a great deal.
_FALSE_ALARMS = 0.05, 0.005


class Evidence(NamedTuple):
    """Shares of samples are judged by their counts, and all else by the spread between batches.

    A share is judged by the spread too if that is more than its counts explain, as when the
    tokens of a text go together.
    """

    spec: Spec
    means: np.ndarray  # for each row
    totals: np.ndarray  # the same: its weight
    influence: np.ndarray  # (batches, rows): how far each batch moves the mean
    # The rest are for each entry.
    freedom: np.ndarray  # of the spread. Infinite where that is not used, and NaN if it is unknown
    counted: np.ndarray  # it is made of shares
    positive: np.ndarray  # no batch had it below 0

    @property
    def values(self) -> np.ndarray:
        return np.where(self.spec.all_of(self.totals > 0), self.spec.entries(self.means), np.nan)

    @property
    def samples(self) -> np.ndarray:
        """Behind each entry's rarest row."""
        return np.where(self.spec.slopes(self.means) != 0, self.totals, np.inf).min(1)

    def errors(self, z: float = 2.0) -> np.ndarray:
        """Standard errors. Counts get z²/2 more of each outcome, which keeps 0 of 3 unsure."""
        spread = self._spread(self.spec.slopes(self.means))
        return np.maximum(self._count_errors(z), spread) + 0 * self.values

    def verdicts(self, tail: float) -> list[str]:
        """Each is wrong with a chance of at most `tail`, if the truth is on the limit.

        A ratio a / b is above a limit L just where a − L·b is above 0, which is a plain sum.
        """
        spec, met, broken = self.spec, ~np.isnan(self.values), np.zeros(self.spec.size, bool)
        for sign, limits in zip((-1, 1), spec.limits, strict=True):
            free = np.isinf(limits)
            limit = np.where(free, 0, limits)
            if spec.mix is None or spec.mix.bottom is None:
                terms, offset = sign * spec.slopes(self.means), sign * limit
            else:
                terms, offset = sign * (spec.mix.top - limit[:, None] * spec.mix.bottom), 0 * limit
            excess = terms @ self.means - offset
            met &= free | (excess + self._reach(terms, tail) <= 0)
            broken |= ~free & (excess - self._reach(-terms, tail) > 0) & ~np.isnan(self.values)
        return np.where(met, MET, np.where(broken, BROKEN, UNDECIDED)).tolist()

    def _reach(self, terms: np.ndarray, tail: float) -> np.ndarray:
        """How far above terms @ means the truth may be.

        The rows' exact intervals are added in squares, as in Newcombe's interval for a difference.
        """
        student = -special.stdtrit(self.freedom, tail) * self._spread(terms)
        if not self.counted.any():
            return student
        totals = np.maximum(self.totals, 1e-9)
        hits = np.clip(self.means, 0, 1) * totals
        if self.spec.kind == "counts":  # Poisson's, to a ratio, which their total does not move
            ends = special.gammaincinv([hits, hits + 1], [[tail], [1 - tail]]) / totals
        else:  # Clopper and Pearson's
            misses = totals - hits
            ends = special.betaincinv([hits, hits + 1], [misses + 1, misses], [[tail], [1 - tail]])
        below, above = np.nan_to_num(ends - self.means)
        counts = np.sqrt(((terms * np.where(terms > 0, above, below)) ** 2).sum(1))
        return np.maximum(counts * self.counted, student)

    def _spread(self, terms: np.ndarray) -> np.ndarray:
        variances = ((self.influence @ terms.T) ** 2).sum(0) * (1 + 1 / self.freedom)
        return np.where(np.isinf(self.freedom), 0, np.sqrt(variances))

    def _count_errors(self, z: float) -> np.ndarray:
        shares = (np.clip(self.means, 0, 1) * self.totals + z**2 / 2) / (self.totals + z**2)
        variances = shares * (1 if self.spec.kind == "counts" else 1 - shares)
        squares = self.spec.slopes(shares, 0) ** 2 @ (variances / (self.totals + z**2))
        return np.sqrt(squares) * self.counted


def weigh(spec: Spec, figures: np.ndarray, weights: np.ndarray) -> Evidence:
    """From each batch's figures and weights, of shape (batches, rows)."""
    totals = weights.sum(0)
    means = divide((weights * figures).sum(0), totals)
    influence, slopes = divide(weights * (figures - means), totals), spec.slopes(means)
    positive = (figures >= 0).all() & (spec.mix is None or spec.mix.bottom is not None)
    never = np.zeros(spec.size, bool)
    found = Evidence(spec, means, totals, influence, never + np.inf, never, never | positive)
    if not spec.sampled and (figures == figures[0]).all():
        return found

    hits = figures * weights
    whole = (abs(hits - hits.round()) < 1e-3) & (figures >= 0) & (figures <= 1)
    counted = spec.all_of(whole.all(0) | (spec.kind in ("rates", "counts")))
    batches = np.where(slopes != 0, divide(totals**2, (weights**2).sum(0)), np.inf).min(1)
    enough, freedom = batches > FEWEST_BATCHES - 0.5, np.maximum(batches - 1, 1)
    found = found._replace(freedom=freedom, counted=counted)
    spread = found._spread(slopes)
    chance = special.chdtri(freedom, np.where(enough, *_FALSE_ALARMS)) / freedom
    independent = (
        counted & (not spec.clustered) & (spread**2 <= chance * found._count_errors(2.0) ** 2)
    )
    # Batches that all agree say nothing of the next one.
    known = (counted & (batches > 1.5)) | (enough & (spread > 1e-12 * abs(spec.entries(means))))
    return found._replace(freedom=np.where(independent, np.inf, np.where(known, freedom, np.nan)))
