"""What a set of batches shows of one constraint: values, errors and confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._core.arrays import SIGNS, divide
from .._core.reading import Spec
from ..constraint import _Mix
from ._moments import Moments

MET, BROKEN, UNDECIDED, ABSENT = "met", "broken", "too few samples to tell", "absent"
FEWEST_BATCHES = 5  # whose spread can give a standard error
_FEWEST_SAMPLES = 30  # the same, for a mean that is no share
# How often independent samples are taken for clustered ones, with that many batches and with
# fewer. It only widens an interval, but with few batches by a great deal.
_FALSE_ALARMS = 0.05, 0.005
_HALVINGS = 40  # in the search for the ends of a ratio's interval


class Evidence(NamedTuple):
    """Means are judged by their samples where those are known, and else by the batches' spread.

    The spread counts too if it is more than the samples explain, as when the tokens of a text go
    together. Whether a mean is a share, and so has an exact interval, is declared by its maker.
    """

    spec: Spec
    means: np.ndarray  # for each row
    totals: np.ndarray  # the same: its weight
    influence: np.ndarray  # (batches, rows): how far each batch moves the mean
    moments: Moments | None  # not needed for unweighted shares, and not known for a user's means
    # The rest are for each entry.
    freedom: np.ndarray  # of the spread. Infinite where that is not used, and NaN if it is unknown
    counted: np.ndarray  # it is made of shares
    positive: np.ndarray  # no batch had it below 0
    batches: np.ndarray  # how many batches had samples of it

    @property
    def values(self) -> np.ndarray:
        return np.where(self.spec.all_of(self.totals > 0), self.spec.entries(self.means), np.nan)

    @property
    def row_samples(self) -> np.ndarray:
        """How many samples lie behind each row. With sample weights, the effective number."""
        return self.totals if self.moments is None else divide(1, self.moments.squares)

    @property
    def samples(self) -> np.ndarray:
        """How many samples lie behind each entry's rarest row."""
        return self.row_samples[self._mix.picks].min(1)

    def errors(self, z: float = 2.0) -> np.ndarray:
        """Standard errors. Counts get z²/2 more of each outcome, which keeps 0 of 3 unsure."""
        spread = self._spread(self._mix.own_slopes(self.means))
        return np.maximum(self._sample_errors(z), spread) + 0 * self.values

    def verdicts(self, tail: float) -> list[str]:
        """Each is wrong with a chance of at most `tail`, if the truth is on the limit.

        A ratio a / b is above a limit L just where a − L·b is above 0, which is a plain sum.
        """
        mix, ends, seen = self._mix, self._ends(tail), ~np.isnan(self.values)
        met, broken = seen, np.zeros(self.spec.size, bool)
        for sign, limits in zip((-1, 1), self.spec.limits, strict=True):
            free = np.isinf(limits)
            limit = np.where(free, 0, limits)
            if mix.denominator is None:
                terms, offset = sign * mix.own_slopes(self.means), sign * limit
            else:
                terms, offset = sign * (mix.numerator - limit[:, None] * mix.denominator), 0 * limit
            met = met & (free | (self._most(terms, ends, tail) <= offset))
            broken |= ~free & seen & (-self._most(-terms, ends, tail) > offset)
        return np.where(met, MET, np.where(broken, BROKEN, UNDECIDED)).tolist()

    def interval(self, tail: float) -> np.ndarray:
        """(2, entries): a limit between these ends would get no verdict. NaN where not known."""
        mix, ends = self._mix, self._ends(tail)
        unknown = 0 * self.errors()
        if mix.denominator is None:
            slopes = mix.own_slopes(self.means)
            return SIGNS * [self._most(sign * slopes, ends, tail) for sign in (-1, 1)] + unknown
        found = []
        for sign, far in (-1, 0.0), (1, np.pi / 2):  # by the ratio's angle, since it has no bound
            inner = np.arctan(self.spec.entries(self.means))[:, None]
            outer = np.full_like(inner, far)
            for _ in range(_HALVINGS):
                angle = (inner + outer) / 2
                terms = sign * (np.cos(angle) * mix.numerator - np.sin(angle) * mix.denominator)
                within = self._most(terms, ends, tail)[:, None] > 0
                inner, outer = np.where(within, angle, inner), np.where(within, outer, angle)
            found.append(np.where(outer < np.pi / 2, np.tan(outer), np.inf)[:, 0])
        return np.array(found) + unknown

    @property
    def _mix(self) -> _Mix:
        return self.spec.mix or _Mix.identity(self.spec.size)

    @property
    def _by_samples(self) -> np.ndarray:
        """The entries whose own samples give them an interval."""
        if self.moments is None:
            return self.counted
        enough = self.samples > _FEWEST_SAMPLES - 0.5
        return self.counted | (enough & self.spec.all_of(self.moments.varied))

    @property
    def _trials(self) -> np.ndarray:
        if self.moments is None:
            return self.totals
        return self.moments.trials(self.means, poisson=self.spec.kind == "counts")

    def _ends(self, tail: float) -> np.ndarray:
        """(2, rows): how far below and above each mean the truth may be, by its samples."""
        trials = np.maximum(self._trials, 1e-9)
        hits, chances = np.clip(self.means, 0, 1) * trials, [[tail], [1 - tail]]
        if not self.counted.any():
            ends = self.means if self.moments is None else self.moments.ends(self.means, tail)
        elif self.spec.kind == "counts":  # Poisson's, to a ratio, which their total does not move
            ends = special.gammaincinv([hits, hits + 1], chances) / trials
        else:  # Clopper and Pearson's
            misses = trials - hits
            ends = special.betaincinv([hits, hits + 1], [misses + 1, misses], chances)
        return np.broadcast_to(np.nan_to_num(ends - self.means), (2, len(self.means)))

    def _most(self, terms: np.ndarray, ends: np.ndarray, tail: float) -> np.ndarray:
        """The most that each entry's Σ term · mean may truly be.

        The rows' own intervals are added in squares, as in Newcombe's interval for a difference.
        """
        picks = self._mix.picks
        centre = (terms * self.means[picks]).sum(1)
        student = -special.stdtrit(self.freedom, tail) * self._spread(terms)
        # A sample that missed the long tail of a cost has a low mean, and a low spread too. So
        # the upper end of what is never negative is found on a logarithmic scale.
        logarithmic = centre * np.expm1(np.minimum(divide(student, centre), 100))
        student = np.where(self.positive & ~self.counted & (centre > 0), logarithmic, student)
        own = np.sqrt(((terms * np.where(terms > 0, ends[1, picks], ends[0, picks])) ** 2).sum(1))
        return centre + np.maximum(own * self._by_samples, student)

    def _spread(self, terms: np.ndarray) -> np.ndarray:
        """The standard error of Σ term · mean, as the batches show it."""
        moves = np.einsum("bek,ek->be", self.influence[:, self._mix.picks], terms)
        variances = (moves**2).sum(0) * (1 + 1 / self.freedom)
        return np.where(np.isinf(self.freedom), 0, np.sqrt(variances))

    def _sample_errors(self, z: float) -> np.ndarray:
        if self.counted.any():
            trials = self._trials
            means = (np.clip(self.means, 0, 1) * trials + z**2 / 2) / (trials + z**2)
            variances = means * (1 if self.spec.kind == "counts" else 1 - means) / (trials + z**2)
        elif self.moments is not None:
            means, variances = self.means, divide(self.moments.variance, 1 - self.moments.squares)
        else:
            return np.zeros(self.spec.size)
        squares = self._mix.own_slopes(means, 0) ** 2 * variances[self._mix.picks]
        return np.sqrt(squares.sum(1)) * self._by_samples


def weigh(
    spec: Spec,
    figures: np.ndarray,
    weights: np.ndarray,
    share: bool = False,
    moments: list[Moments] | None = None,
) -> Evidence:
    """From each batch's figures and weights, of shape (batches, rows)."""
    if not spec.sampled:
        return _worst_batch(spec, figures, weights)
    totals = weights.sum(0)
    parts, means = divide(weights, totals), divide((weights * figures).sum(0), totals)
    positive = (figures >= 0).all() & (spec.mix is None or spec.mix.is_ratio)
    picks = (spec.mix or _Mix.identity(spec.size)).picks
    batches = divide(1, (parts**2).sum(0))[picks].min(1)  # a short one counts for less
    present = (weights > 0).sum(0)[picks].min(1)
    enough = present >= FEWEST_BATCHES
    freedom = np.maximum(batches - 1, 1)
    found = Evidence(
        spec=spec,
        means=means,
        totals=totals,
        influence=parts * (figures - means),
        moments=Moments.pooled(moments, parts, figures - means) if moments else None,
        freedom=freedom,
        counted=np.full(spec.size, share),
        positive=np.full(spec.size, positive),
        batches=present,
    )
    spread, by_samples = found._spread(found._mix.own_slopes(means)), found._by_samples
    chance = special.chdtri(freedom, np.where(enough, *_FALSE_ALARMS)) / freedom
    explained = (spread**2 <= chance * found._sample_errors(2.0) ** 2) | (batches < 1 + 1e-9)
    independent = by_samples & explained & (not spec.clustered)
    # Batches that all agree say nothing of the next one.
    varied = enough & (spread > 1e-12 * abs(spec.entries(means)))
    known = (batches > 1.5) & (by_samples | varied)
    return found._replace(freedom=np.where(independent, np.inf, np.where(known, freedom, np.nan)))


def _worst_batch(spec: Spec, figures: np.ndarray, weights: np.ndarray) -> Evidence:
    """An exact limit is for every batch, and not for their mean."""
    values = np.array([spec.entries(rows) for rows in figures])
    seen = np.array([spec.all_of(rows > 0) for rows in weights])
    (lower, upper), entries = spec.limits, np.arange(spec.size)
    excess = np.where(
        np.isinf(spec.limits).all(0), values, np.maximum(lower - values, values - upper)
    )
    worst = values[np.where(seen, excess, -np.inf).argmax(0), entries]
    return Evidence(
        spec=spec._replace(mix=None),
        means=worst,
        totals=weights.sum(0) if spec.mix is None else 1.0 * seen.sum(0),
        influence=np.zeros((1, spec.size)),
        moments=None,
        freedom=np.full(spec.size, np.inf),
        counted=np.zeros(spec.size, bool),
        positive=values.min(0) >= 0,
        batches=seen.sum(0),
    )
