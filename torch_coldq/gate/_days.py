"""Learning how the cases vary over the course of a period, which is called a day here.

The rest of today is expected to be like the rest of yesterday, as far as that has proved right:
yesterday must have been like the day before it, and today so far like yesterday.
"""

from dataclasses import dataclass, replace

import numpy as np

from ._forecast import Forecast
from ._records import Cases, Window

_BINS = 13  # Days are compared in this many bins of time, a number that no usual cycle divides.
_QUANTILES = 0.2, 0.5, 0.8, 0.95  # Bins are compared by their shares above these quantiles.
_MIN_CASES = 32  # No pattern is learned from fewer cases than this.
_MISMATCH_RANGE = 0.4, 0.9  # Trust in yesterday falls from 1 to 0 over this range of mismatch.
_HEAD_START = 0.1  # Before it begins, today counts as having matched for this share of a day.


@dataclass(frozen=True)
class Days:
    today: Window  # This has the day's cases in order, or an even sample of them if it is long.
    yesterday: Cases
    trust: float = 0.0  # This is the similarity of yesterday to the day before it, from 0 to 1.

    def add(self, cases: Cases, start: int, length: int) -> "Days":
        """Record cases that come after the first `start` of a day of `length` cases."""
        if length < _MIN_CASES:
            return self
        positions = start + np.arange(len(cases))
        # An irrational step spreads the sample evenly, and never falls into step with a cycle.
        kept = (positions * 2**0.5 % 1 < self.today.capacity / length) & (positions < length)
        return replace(self, today=self.today.add(cases if kept.all() else cases[kept]))

    def next(self, complete: bool) -> "Days":
        """Start a new day. Today becomes yesterday, if it was `complete` and had enough cases."""
        today = self.today.merged().cases
        if len(today) < _MIN_CASES or not complete:
            return replace(self, today=Window.empty_like(today))
        trust = _similarity(self.yesterday, today, progress=1.0)
        return Days(today=Window.empty_like(today), yesterday=today, trust=trust)

    def blend(self, recent: Forecast, remaining: int, length: int) -> Forecast:
        """Mix the rest of yesterday into a forecast from recent cases, as far as it is trusted."""
        if not self.trust or not remaining:
            return recent
        trust = self.trust * _similarity(self.yesterday, self.today.cases, 1 - remaining / length)
        if not trust:
            return recent
        rest = self.yesterday[-max(round(len(self.yesterday) * remaining / length), _MIN_CASES) :]
        counts = np.full((len(rest), len(recent.indices)), trust * remaining / len(rest))
        start = -recent.batch_size if trust == 1 else 0
        return replace(
            recent,
            cases=rest.followed_by(recent.cases[start:]),
            counts=np.vstack([counts, (1 - trust) * recent.counts[start:]]),
            min_lull=np.inf,  # A lull that yesterday had too is not the end of an incident.
        )


def _similarity(yesterday: Cases, today: Cases, progress: float) -> float:
    """How like yesterday today has been, from 0 to 1, when the share `progress` of it has passed.

    The mismatch is the mean squared difference between the two days' bins, over the variance among
    yesterday's bins, both less their sampling noise. It is about 0 for like days, and 2 for
    unrelated ones.
    """
    if not len(yesterday) or not len(today):
        return 0.0
    old, new = _margins(yesterday), _margins(today)
    levels = np.quantile(old[:: 1 + len(old) // 512], _QUANTILES, 0)
    old_above = (old[:, None] > levels).reshape(len(old), -1)
    new_above = (new[:, None] > levels).reshape(len(new), -1)

    shares, noise = _shares_by_bin(old_above, 1.0)
    overall = shares.mean(0)
    weights = 1 / (overall * (1 - overall) + 0.02)  # Each share is weighted by 1 / its variance.
    variance = (np.square(shares - overall) - noise).mean(0) @ weights
    old_so_far = old_above[: round(progress * len(old))]
    if variance <= 0 or min(len(old_so_far), len(new)) < 2 * _BINS:
        return float(variance > 0)

    old_shares, old_noise = _shares_by_bin(old_so_far, progress)
    new_shares, new_noise = _shares_by_bin(new_above, progress)
    difference = (np.square(new_shares - old_shares) - old_noise - new_noise).mean(0) @ weights
    mismatch = difference / variance * progress / (progress + _HEAD_START * (1 - progress))
    return float(np.interp(mismatch, _MISMATCH_RANGE, [1, 0]))


def _margins(cases: Cases) -> np.ndarray:
    """How much more each action gains than action 0, and how much more it spends."""
    both = np.hstack([cases.scores, cases.effects.sum(3)])
    return (both[..., 1:] - both[..., :1]).reshape(len(cases), -1)


def _shares_by_bin(marks: np.ndarray, progress: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of each column that is marked in each bin so far, and its sampling variance."""
    edges = np.linspace(0, len(marks), int(np.ceil(progress * _BINS)) + 1).astype(int)
    counts = np.diff(edges)[:, None]
    shares = np.add.reduceat(marks, edges[:-1], dtype=int) / counts
    return shares, shares * (1 - shares) / (counts - 1)
