"""All of a round's exact constraints at one point, with their entries concatenated."""

from functools import cached_property

import numpy as np

from ..._core.arrays import SIGNS, spans, violation
from ..._torch.pool import Mean
from ..._torch.ranks import Ranks
from ...solvers._jacobian import Jacobian


class Linearisation:
    """g(x) ≈ values + jacobian @ (x − x_t).

    Attributes:
        spans: Where each constraint's entries lie.
        known: Which entries were seen in this step. The others have no limits.
        limits: Of shape (2, entries), with the lower side first.
        limited: Which of those are finite.
    """

    def __init__(self, means: dict[str, Mean], ranks: Ranks) -> None:
        self.means = means
        self._ranks = ranks
        self.spans = spans((name, mean.spec.size) for name, mean in means.items())
        size = sum(mean.spec.size for mean in means.values())
        self.values = np.empty(size)
        self.known = np.ones(size, dtype=bool)
        self.limits = np.empty((2, size))
        for name, span in self.spans.items():
            spec, seen = means[name].spec, means[name].weight > 0
            self.values[span] = spec.entries(means[name].figure)
            self.limits[:, span] = spec.limits
            if not seen.all():
                self.known[span] = spec.all_of(seen)
                self.limits[:, span] = np.where(self.known[span], spec.limits, SIGNS * np.inf)
        self.limited = np.isfinite(self.limits)

    @cached_property
    def violation(self) -> np.ndarray:
        return violation(self.values, self.limits)

    @cached_property
    def jacobian(self) -> Jacobian:
        means = self.means.values()
        over_shards = self._ranks.over_shards if self._ranks.sharded else None
        rows = [mean.rows.get(index) for mean in means for index in range(mean.spec.rows)]
        blocks = [row.gradient.unsqueeze(0) for row in rows if row is not None]
        if len(blocks) == len(rows) and all(mean.spec.mix is None for mean in means):
            return Jacobian(blocks, None, over_shards)
        # Some rows were not seen, or some entries are made of several rows, as a gap is.
        mix = np.zeros((len(self.values), len(rows)))
        for name, columns in spans((n, m.spec.rows) for n, m in self.means.items()).items():
            mix[self.spans[name], columns] = self.means[name].spec.slopes(self.means[name].figure)
        return Jacobian(blocks, mix[:, [row is not None for row in rows]], over_shards)
