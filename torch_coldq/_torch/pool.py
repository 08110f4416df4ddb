"""Weighted means of figures and rows, over micro-batches and then over ranks."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import divide
from .._core.reading import Reading, Spec
from .ranks import Ranks
from .weights import Weights


class RowGradient(NamedTuple):
    """One row of the Jacobian, as a mean over samples with this total weight."""

    weight: float
    gradient: Any  # An exact constraint's is a whole tensor. A sampled one's is a sketched array.


class Mean(NamedTuple):
    """All that one step has seen of one constraint, row by row."""

    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    samples: np.ndarray  # The number of samples that make up each row's weight.
    wanted: list[int]  # The rows to differentiate in this step.
    rows: dict[int, RowGradient]  # The gradients of the wanted rows that had samples.
    suspects: int = 0  # This is `Reading.suspect_logits`, for all the micro-batches together.

    @staticmethod
    def of(
        spec: Spec, reading: Reading | None, wanted: list[int], rows: dict[int, RowGradient]
    ) -> "Mean":
        """One micro-batch's mean. There is no reading if this rank did not see the constraint."""
        if reading is None:
            none = np.zeros(spec.rows)
            return Mean(spec=spec, figure=none, weight=none, samples=none, wanted=wanted, rows=rows)
        return Mean(
            spec=spec,
            figure=reading.figure,
            weight=reading.weight,
            samples=reading.samples,
            wanted=wanted,
            rows=rows,
            suspects=reading.suspect_logits,
        )

    def merged(self, other: "Mean") -> "Mean":
        """The mean with a later micro-batch, whose limits it takes and whose rows it overwrites."""
        weight = self.weight + other.weight
        rows = self.rows | other.rows
        for index in self.rows.keys() & other.rows.keys():
            old, new = self.rows[index], other.rows[index]
            total = old.weight + new.weight
            gradient = new.gradient
            gradient += (old.gradient - gradient) * (old.weight / total)
            rows[index] = RowGradient(total, gradient)
        figure = self.figure + (other.figure - self.figure) * divide(other.weight, weight)
        both_suspect = self.suspects and other.suspects
        return self._replace(
            spec=other.spec,
            figure=figure,
            weight=weight,
            samples=self.samples + other.samples,
            rows=rows,
            suspects=self.suspects + other.suspects if both_suspect else 0,
        )


def pack(means: dict[str, Mean], sketch_size: int) -> list[np.ndarray]:
    """This rank's small sums, for `unpack` to read once they are summed over the ranks."""
    parts = []
    for _, mean in sorted(means.items()):
        parts += [mean.weight * mean.figure, mean.weight, mean.samples]
        parts.append(np.array([mean.suspects, not mean.suspects]))
        for index in mean.wanted if mean.spec.sampled else ():
            row = mean.rows.get(index)
            parts.append(row.weight * row.gradient if row else np.zeros(sketch_size))
    return parts


def unpack(
    means: dict[str, Mean], sums: np.ndarray, sketch_size: int, weights: Weights, ranks: Ranks
) -> dict[str, Mean]:
    """The means over all the ranks, from `pack`'s sums. Each exact row adds a collective."""
    pooled = {}

    def take(count: int) -> np.ndarray:
        nonlocal sums
        first, sums = sums[:count], sums[count:]
        return first

    for name, mean in sorted(means.items()):
        total, weight, samples = (take(mean.spec.rows) for _ in range(3))
        suspects, ranks_without_suspects = take(2)
        rows = {}
        for index in mean.wanted:
            sketched = take(sketch_size) if mean.spec.sampled else None
            row_weight = float(weight[index])
            if not row_weight:
                continue
            if sketched is not None:
                rows[index] = RowGradient(row_weight, sketched / row_weight)
            elif ranks.sharded:  # FSDP2's backward pass has pooled the row already.
                rows[index] = mean.rows[index]
            else:
                own = mean.rows.get(index) or RowGradient(0.0, weights.zeros())
                gradient = ranks.sum_(own.gradient * (own.weight / row_weight))
                rows[index] = RowGradient(row_weight, gradient)
        pooled[name] = mean._replace(
            figure=divide(total, weight),
            weight=weight,
            samples=samples,
            rows=rows,
            suspects=0 if ranks_without_suspects else int(suspects),
        )
    return {name: pooled[name] for name in means}


def pool(means: dict[str, Mean], weights: Weights, ranks: Ranks) -> dict[str, Mean]:
    """Exact constraints' means over all the ranks."""
    if ranks.count == 1 or not means:
        return means
    return unpack(means, ranks.sum(np.hstack(pack(means, 0))), 0, weights, ranks)
