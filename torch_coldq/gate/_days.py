"""The shape of a period, which is called a day here.

The rest of today is expected to be like the rest of yesterday, as far as that has proved right:
yesterday must have been like the day before it, and today so far like yesterday.
"""

from dataclasses import dataclass, replace

import numpy as np

from ._forecast import Forecast
from ._records import Cases, Window

_STRETCHES = 13  # Days are compared in this many parts, a number that no usual cycle divides.
_QUANTILES = 0.2, 0.5, 0.8, 0.95
_FEWEST = 32  # Fewer cases than this show no shape.
# Yesterday is trusted fully up to the first of these mismatches, and not at all from the second.
_ALIKE, _UNLIKE = 0.4, 0.9
_HEAD_START = 0.1  # Today counts as having matched for this share of a day before it begins.


@dataclass(frozen=True)
class Days:
    today: Window  # It has the day's cases in order, or an even sample of a long day's.
    yesterday: Cases
    trust: float = 0.0  # How like yesterday was to the day before it, from 0 to 1.

    def add(self, cases: Cases, seen: int, length: int) -> "Days":
        if length < _FEWEST:
            return self
        places = seen + np.arange(len(cases))
        # An irrational step spreads the sample evenly, and never falls in with a cycle.
        kept = (places * 2**0.5 % 1 < self.today.capacity / length) & (places < length)
        return replace(self, today=self.today.add(cases if kept.all() else cases[kept]))

    def next(self, counts: bool) -> "Days":
        """Start a new day. Today becomes yesterday, if it `counts` and had enough cases."""
        today = self.today.merged().cases
        if len(today) < _FEWEST or not counts:
            return replace(self, today=Window.like(today))
        return Days(Window.like(today), today, _likeness(self.yesterday, today, 1.0))

    def blend(self, recent: Forecast, remaining: int, length: int) -> Forecast:
        """The forecast from recent cases, mixed with the rest of yesterday if it is trusted."""
        progress = 1 - remaining / length
        trust = self.trust and self.trust * _likeness(self.yesterday, self.today.cases, progress)
        if not trust or not remaining:
            return recent
        rest = self.yesterday[-max(round(len(self.yesterday) * remaining / length), _FEWEST) :]
        shares = np.full((len(rest), len(recent.numbers)), trust * remaining / len(rest))
        kept = slice(-recent.at_hand if trust == 1 else 0, None)
        return replace(
            recent,
            cases=rest.then(recent.cases[kept]),
            shares=np.vstack([shares, (1 - trust) * recent.shares[kept]]),
            patience=np.inf,  # A lull that yesterday had too is not the end of an incident.
        )


def _likeness(yesterday: Cases, today: Cases, progress: float) -> float:
    """How like yesterday the first `progress` of today has been, from 0 to 1.

    The mismatch is how much the two days differ at the same hours, over how much yesterday's
    hours differ from each other. It is about 0 for like days, and 2 for unrelated ones.
    """
    if not len(yesterday) or not len(today):
        return 0.0
    # The days are compared by the shares of their margins that pass some quantiles.
    old, new = _margins(yesterday), _margins(today)
    levels = np.quantile(old[:: 1 + len(old) // 512], _QUANTILES, 0)
    old, new = ((m[:, None] > levels).reshape(len(m), -1) for m in (old, new))
    whole, noise = _by_stretch(old, 1.0)
    overall = whole.mean(0)
    weights = 1 / (overall * (1 - overall) + 0.02)  # This is one over each share's variance.
    shape = (np.square(whole - overall) - noise).mean(0) @ weights
    so_far = old[: round(progress * len(old))]
    if shape <= 0 or min(len(so_far), len(new)) < 2 * _STRETCHES:
        return float(shape > 0)
    (old, old_noise), (new, new_noise) = (_by_stretch(m, progress) for m in (so_far, new))
    differences = (np.square(new - old) - old_noise - new_noise).mean(0) @ weights
    mismatch = differences / shape * progress / (progress + _HEAD_START * (1 - progress))
    return float(np.interp(mismatch, [_ALIKE, _UNLIKE], [1, 0]))


def _margins(cases: Cases) -> np.ndarray:
    """How much more each action gains than the first, and how much more it spends."""
    both = np.hstack([cases.scores, cases.effects.sum(3)])
    return (both[..., 1:] - both[..., :1]).reshape(len(cases), -1)


def _by_stretch(marks: np.ndarray, progress: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of each column that is marked in each part of a day, and its sampling variance."""
    edges = np.linspace(0, len(marks), int(np.ceil(progress * _STRETCHES)) + 1).astype(int)
    counts = np.diff(edges)[:, None]
    shares = np.add.reduceat(marks, edges[:-1], dtype=int) / counts
    return shares, shares * (1 - shares) / (counts - 1)
