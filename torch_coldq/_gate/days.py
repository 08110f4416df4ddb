"""The shape of a period, which is called a day here.

The rest of today is expected to be like the rest of yesterday, as far as that has proved right:
yesterday must have been like the day before it, and today so far like yesterday.
"""

from dataclasses import dataclass, replace

import numpy as np

from . import prices
from .forecast import Forecast
from .records import Cases, Entries, Window

_STRETCHES = 8  # Days are compared in this many parts.
_QUANTILES = 0.2, 0.5, 0.8, 0.95
_FEWEST = 32  # Fewer cases than this show no shape.
# Yesterday is trusted fully up to the first of these mismatches, and not at all from the second.
_ALIKE, _UNLIKE = 0.4, 0.9
_HEAD_START = 0.1  # Today counts as having matched for this share of a day before it begins.


@dataclass(frozen=True)
class Days:
    today: Window  # It has the day's cases in order, or an even sample of a long day's.
    yesterday: Cases
    row_prices: np.ndarray  # These would have been best for yesterday.
    trust: float = 0.0  # How like yesterday was to the day before it, from 0 to 1.

    def add(self, cases: Cases, seen: int, length: int) -> "Days":
        if length < _FEWEST:
            return self
        places = seen + np.arange(len(cases))
        # An irrational step spreads the sample evenly, and never falls in with a cycle.
        kept = (places * 2**0.5 % 1 < self.today.capacity / length) & (places < length)
        return replace(self, today=self.today.add(cases if kept.all() else cases[kept]))

    def next(self, entries: Entries, hard: np.ndarray) -> "Days":
        """Today becomes yesterday, if it had enough cases and any entries that are `hard`."""
        today = self.today.merged().cases
        none = today[np.arange(0)]
        if len(today) < _FEWEST or not hard.any():
            return replace(self, today=Window(none, none))
        shares = np.ones((len(today), hard.sum()))
        hindsight = Forecast(np.flatnonzero(hard), entries[hard], today, shares)
        plans = [prices.plan(hindsight, np.zeros(entries.limits.shape))]
        row_prices = prices.on_rows(plans, prices.solve(plans, np.zeros(len(hard))))
        return Days(Window(none, none), today, row_prices, self._likeness(today, 1.0))

    def blend(self, recent: Forecast, remaining: int, length: int) -> Forecast:
        """The forecast from recent cases, mixed with the rest of yesterday if it is trusted."""
        if not self.trust or not remaining:
            return recent
        trust = self.trust * self._likeness(self.today.cases, 1 - remaining / length)
        if not trust:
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

    def _likeness(self, today: Cases, progress: float) -> float:
        """From 0 to 1, for cases that cover the first `progress` of a day.

        The mismatch is how much the two days differ at the same hours, over how much yesterday's
        hours differ from each other. It is about 0 for like days, and 2 for unrelated ones.
        """
        if not len(self.yesterday) or not len(today):
            return 0.0
        old, new = (self._margins(cases) for cases in (self.yesterday, today))
        # The days are compared by the shares of their margins that pass 0 and some quantiles.
        levels = np.quantile(old[:: 1 + len(old) // 512], _QUANTILES, 0)
        levels = np.vstack([levels, 0 * levels[:1]])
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

    def _margins(self, cases: Cases) -> np.ndarray:
        """How much better each action is than the first, at yesterday's prices."""
        scores = cases.priced(self.row_prices)
        return (scores[..., 1:] - scores[..., :1]).reshape(len(cases), -1)


def _by_stretch(marks: np.ndarray, progress: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of each column that is marked in each part of a day, and its sampling variance."""
    edges = np.linspace(0, len(marks), int(np.ceil(progress * _STRETCHES)) + 1).astype(int)
    counts = np.diff(edges)[:, None]
    shares = np.add.reduceat(marks, edges[:-1], dtype=int) / counts
    return shares, shares * (1 - shares) / (counts - 1)
