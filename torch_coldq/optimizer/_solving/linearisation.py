"""All of a round's exact constraints at one point, laid end to end."""

from functools import cached_property

import numpy as np

from ..._core.arrays import SIGNS, spans, violation
from ..._torch.pool import Mean
from ..._torch.ranks import Ranks
from ...solvers._jacobian import Jacobian


class Linearisation:
    """g(x) ≈ values + jacobian @ (x − x_t). An entry that was not seen has no limits."""

    def __init__(self, means: dict[str, Mean], ranks: Ranks) -> None:
        self.means, self._ranks = means, ranks
        self.spans = spans((name, mean.spec.size) for name, mean in means.items())
        size = sum(mean.spec.size for mean in means.values())
        self.values, self.known = np.empty(size), np.ones(size, dtype=bool)
        self.limits = np.empty((2, size))
        for name, span in self.spans.items():
            spec, seen = means[name].spec, means[name].weight > 0
            self.values[span], self.limits[:, span] = spec.entries(means[name].figure), spec.limits
            if not seen.all():
                self.known[span] = spec.all_of(seen)
                self.limits[:, span] = np.where(self.known[span], spec.limits, SIGNS * np.inf)
        self.limited = np.isfinite(self.limits)

    @cached_property
    def violation(self) -> np.ndarray:
        return violation(self.values, self.limits)

    @cached_property
    def jacobian(self) -> Jacobian:
        means, over_shards = (
            self.means.values(),
            self._ranks.over_shards if self._ranks.sharded else None,
        )
        rows = [mean.rows.get(index) for mean in means for index in range(mean.spec.rows)]
        blocks = [row.gradient.unsqueeze(0) for row in rows if row is not None]
        if len(blocks) == len(rows) and all(mean.spec.mix is None for mean in means):
            return Jacobian(blocks, None, over_shards)
        mix = np.zeros((len(self.values), len(rows)))
        for name, columns in spans((n, m.spec.rows) for n, m in self.means.items()).items():
            mix[self.spans[name], columns] = self.means[name].spec.slopes(self.means[name].figure)
        return Jacobian(blocks, mix[:, [row is not None for row in rows]], over_shards)
