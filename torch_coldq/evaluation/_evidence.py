"""Pooling one constraint's batches into values, errors, confidence intervals and verdicts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._core.arrays import SIGNS, divide, excess_of
from .._core.reading import Spec
from ._batches import BatchSummary
from ._moments import Moments

MET, BROKEN, UNDECIDED, ABSENT = "met", "broken", "too few samples to tell", "absent"
FEWEST_BATCHES = 5  # The spread between batches gives a standard error from this many on.
_FEWEST_SAMPLES = 30  # A mean that is not a share needs this many samples for an interval.
# These are the significance levels of the test for correlated samples, with enough batches and
# with too few. A false alarm only widens an interval, but with few batches by a great deal.
_SIGNIFICANCE = 0.05, 0.005
_BISECTIONS = 40  # Each end of a ratio's interval is found in this many steps.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What all the batches show of one constraint.

    An interval has two possible sources. One is the individual samples, where those are known. The
    other is the spread between batches. That is used where the samples are not known, and where it
    is more than independent samples explain, as when the tokens of a text are correlated.

    Attributes:
        tail: The chance that the truth lies beyond one given end of an interval.
        share: The rows are shares of samples, which have exact intervals. The constraint's maker
            declares this.
        means, totals: Each row's weighted mean, and its total weight.
        influence: How far each batch moves each mean, of shape (batches, rows).
        moments: Those of the samples, if the batches have them.
        freedom: For each entry, the degrees of freedom of the spread between batches. It is
            infinite where the spread is not needed, and NaN where it is needed but not known.
        nonnegative: For each entry, whether it was at least 0 in every batch.
        batch_counts: For each entry, how many batches had samples of it.
        groups: The groups' names. The rows run through them, again for each class or outcome.
        absent: For each entry, whether one of its groups never occurred. None without groups.
    """

    spec: Spec
    tail: float
    share: bool
    means: np.ndarray
    totals: np.ndarray
    influence: np.ndarray
    moments: Moments | None
    freedom: np.ndarray
    nonnegative: np.ndarray
    batch_counts: np.ndarray
    groups: list[str] | None = None
    absent: np.ndarray | None = None

    @staticmethod
    def of(batches: list[BatchSummary], confidence: float) -> "Evidence":
        spec = batches[0].spec
        pool = _mean_of_batches if spec.sampled else _worst_of_batches
        evidence = pool(batches, tail=(1 - confidence) / 2)
        members = [batch.has_members for batch in batches if batch.has_members is not None]
        absent = ~spec.all_of(np.any(members, 0)) if members else None
        return replace(evidence, groups=batches[0].groups, absent=absent)

    @property
    def compares_groups(self) -> bool:
        """Whether the entries are gaps or ratios between the rates of groups."""
        return self.spec.mix is not None and self.spec.kind == "rates"

    @property
    def z(self) -> float:
        """How many standard errors a normal interval reaches to each side."""
        return -special.ndtri(self.tail)

    @property
    def values(self) -> np.ndarray:
        """Each entry's value, or NaN if it has no samples."""
        return np.where(self.spec.all_of(self.totals > 0), self.spec.entries(self.means), np.nan)

    @property
    def errors(self) -> np.ndarray:
        """Each entry's standard error, or NaN if that is not known."""
        errors = np.maximum(self._sample_errors(self.z), self._batch_errors(self._slopes))
        return errors + 0 * self.values

    @property
    def row_samples(self) -> np.ndarray:
        """How many samples lie behind each row. With sample weights, the effective number."""
        return self.totals if self.moments is None else divide(1, self.moments.squared_weights)

    @property
    def samples(self) -> np.ndarray:
        """How many samples lie behind each entry's rarest row."""
        return self.row_samples[self.spec.full_mix.picks].min(1)

    def verdicts(self, tail: float) -> list[str]:
        """Each entry's verdict. If the truth is on the limit, it is wrong with a chance of `tail`.

        A ratio a / b is above a limit L just where a − L·b is above 0, which is a plain sum.
        """
        mix, reach = self.spec.full_mix, self._reach(tail)
        seen = ~np.isnan(self.values)
        met, broken = seen, np.zeros(self.spec.size, bool)
        for sign, limits in zip((-1, 1), self.spec.limits, strict=True):
            unlimited = np.isinf(limits)
            limit = np.where(unlimited, 0, limits)
            if mix.denominator is None:
                factors = sign * self._slopes
                ceiling = sign * limit
            else:
                factors = sign * (mix.numerator - limit[:, None] * mix.denominator)
                ceiling = 0 * limit
            met = met & (unlimited | (self._upper_bound(factors, reach, tail) <= ceiling))
            broken |= ~unlimited & seen & (-self._upper_bound(-factors, reach, tail) > ceiling)
        return np.where(met, MET, np.where(broken, BROKEN, UNDECIDED)).tolist()

    def interval(self) -> np.ndarray:
        """The ends of each entry's interval, of shape (2, entries), or NaN where not known.

        A limit between those ends would be neither met nor broken.
        """
        mix, tail = self.spec.full_mix, self.tail
        reach = self._reach(tail)
        nan_if_unknown = 0 * self.errors
        if mix.denominator is None:
            ends = [self._upper_bound(sign * self._slopes, reach, tail) for sign in (-1, 1)]
            return SIGNS * ends + nan_if_unknown
        # A ratio has no upper bound, so the bisection is on its arctangent.
        ends = []
        for sign, extreme in (-1, 0.0), (1, np.pi / 2):
            inner = np.arctan(self.spec.entries(self.means))[:, None]
            outer = np.full_like(inner, extreme)
            for _ in range(_BISECTIONS):
                angle = (inner + outer) / 2
                factors = sign * (np.cos(angle) * mix.numerator - np.sin(angle) * mix.denominator)
                within = self._upper_bound(factors, reach, tail)[:, None] > 0
                inner, outer = np.where(within, angle, inner), np.where(within, outer, angle)
            ends.append(np.where(outer < np.pi / 2, np.tan(outer), np.inf)[:, 0])
        return np.array(ends) + nan_if_unknown

    @property
    def _slopes(self) -> np.ndarray:
        """Each entry's derivative by the means that it is made from."""
        return self.spec.full_mix.own_slopes(self.means)

    @property
    def _has_sample_interval(self) -> np.ndarray:
        """Whether each entry's individual samples give it an interval."""
        if self.share or self.moments is None:
            return np.full(self.spec.size, self.share)
        return (self.samples > _FEWEST_SAMPLES - 0.5) & self.spec.all_of(self.moments.can_vary)

    @property
    def _trials(self) -> np.ndarray:
        """The number of binomial trials that each share is worth."""
        if self.moments is None:
            return self.totals
        return self.moments.trials(self.means, poisson=self.spec.kind == "counts")

    def _reach(self, tail: float) -> np.ndarray:
        """The ends of each row's interval from its samples, minus its mean, of shape (2, rows)."""
        if self.share:
            trials = np.maximum(self._trials, 1e-9)
            hits = np.clip(self.means, 0, 1) * trials
            levels = [[tail], [1 - tail]]
            if self.spec.kind == "counts":
                # A ratio of counts does not depend on their total, so each gets Poisson's interval.
                ends = special.gammaincinv([hits, hits + 1], levels) / trials
            else:
                # This is Clopper and Pearson's interval.
                misses = trials - hits
                ends = special.betaincinv([hits, hits + 1], [misses + 1, misses], levels)
        else:
            ends = self.means if self.moments is None else self.moments.interval(self.means, tail)
        return np.broadcast_to(np.nan_to_num(ends - self.means), (2, len(self.means)))

    def _upper_bound(self, factors: np.ndarray, reach: np.ndarray, tail: float) -> np.ndarray:
        """The upper confidence bound on each entry's Σ factor · mean, from the wider source."""
        picks = self.spec.full_mix.picks
        centre = (factors * self.means[picks]).sum(1)

        # The rows' own intervals are added in squares, as in Newcombe's interval for a difference.
        by_row = factors * np.where(factors > 0, reach[1, picks], reach[0, picks])
        by_samples = np.sqrt((by_row**2).sum(1)) * self._has_sample_interval

        by_batches = -special.stdtrit(self.freedom, tail) * self._batch_errors(factors)
        if not self.share:
            # Data that missed the long tail of a cost has a low mean, and a low spread too. So the
            # upper bound on what is never negative is found on a logarithmic scale.
            logarithmic = centre * np.expm1(np.minimum(divide(by_batches, centre), 100))
            by_batches = np.where(self.nonnegative & (centre > 0), logarithmic, by_batches)
        return centre + np.maximum(by_samples, by_batches)

    def _batch_errors(self, factors: np.ndarray) -> np.ndarray:
        """The standard error of each entry's Σ factor · mean, from the spread between batches."""
        influence = np.einsum("bek,ek->be", self.influence[:, self.spec.full_mix.picks], factors)
        variances = (influence**2).sum(0) * (1 + 1 / self.freedom)
        return np.where(np.isinf(self.freedom), 0, np.sqrt(variances))

    def _sample_errors(self, z: float) -> np.ndarray:
        """Each entry's standard error if its samples are independent, or 0 if they give none.

        A share gets z²/2 more of each outcome (Agresti and Coull), so that 0 of 3 has an error.
        """
        if self.share:
            trials = self._trials
            means = (np.clip(self.means, 0, 1) * trials + z**2 / 2) / (trials + z**2)
            variances = means * (1 if self.spec.kind == "counts" else 1 - means) / (trials + z**2)
        elif self.moments is not None:
            means = self.means
            variances = divide(self.moments.variance, 1 - self.moments.squared_weights)
        else:
            return np.zeros(self.spec.size)
        squares = self.spec.full_mix.own_slopes(means, 0) ** 2 * variances[self.spec.full_mix.picks]
        return np.sqrt(squares.sum(1)) * self._has_sample_interval


def _mean_of_batches(batches: list[BatchSummary], tail: float) -> Evidence:
    """The evidence on a sampled constraint, whose limits are for its mean."""
    spec = batches[0].spec
    figures, weights = np.array([(batch.figure, batch.weight) for batch in batches]).swapaxes(0, 1)
    moments = [batch.moments for batch in batches if batch.moments is not None]
    totals = weights.sum(0)
    fractions = divide(weights, totals)
    means = divide((weights * figures).sum(0), totals)
    nonnegative = (figures >= 0).all() & (spec.mix is None or spec.mix.is_ratio)
    picks = spec.full_mix.picks
    # A short batch counts for less than one.
    effective_batches = divide(1, (fractions**2).sum(0))[picks].min(1)
    freedom = np.maximum(effective_batches - 1, 1)
    evidence = Evidence(
        spec=spec,
        tail=tail,
        share=batches[0].share,
        means=means,
        totals=totals,
        influence=fractions * (figures - means),
        moments=Moments.pooled(moments, fractions, figures - means) if moments else None,
        freedom=freedom,
        nonnegative=np.full(spec.size, nonnegative),
        batch_counts=(weights > 0).sum(0)[picks].min(1),
    )

    # A chi-squared test decides whether independent samples explain the spread between batches.
    spread = evidence._batch_errors(evidence._slopes)
    enough = evidence.batch_counts >= FEWEST_BATCHES
    critical = special.chdtri(freedom, np.where(enough, *_SIGNIFICANCE)) / freedom
    explained = spread**2 <= critical * evidence._sample_errors(2.0) ** 2
    explained |= effective_batches < 1 + 1e-9
    independent = evidence._has_sample_interval & explained & (not spec.clustered)

    # Batches that all agree say nothing of the next one.
    varies = enough & (spread > 1e-12 * abs(spec.entries(means)))
    known = (effective_batches > 1.5) & (evidence._has_sample_interval | varies)
    freedom = np.where(independent, np.inf, np.where(known, freedom, np.nan))
    return replace(evidence, freedom=freedom)


def _worst_of_batches(batches: list[BatchSummary], tail: float) -> Evidence:
    """The evidence on an exact constraint, whose limits are for every batch."""
    spec = batches[0].spec
    values = np.array([spec.entries(batch.figure) for batch in batches])
    weights = np.array([batch.weight for batch in batches])
    seen = np.array([spec.all_of(rows > 0) for rows in weights])
    unlimited = np.isinf(spec.limits).all(0)
    excess = np.where(unlimited, values, excess_of(values, spec.limits))
    worst = np.where(seen, excess, -np.inf).argmax(0)
    return Evidence(
        spec=spec._replace(mix=None),
        tail=tail,
        share=False,
        means=values[worst, np.arange(spec.size)],
        totals=weights.sum(0) if spec.mix is None else 1.0 * seen.sum(0),
        influence=np.zeros((1, spec.size)),
        moments=None,
        freedom=np.full(spec.size, np.inf),
        nonnegative=values.min(0) >= 0,
        batch_counts=seen.sum(0),
    )
