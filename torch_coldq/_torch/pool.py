"""Weighted means of figures and rows, over micro-batches and then over ranks."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import divide
from .._core.reading import Reading, Spec
from .ranks import Ranks
from .weights import Weights


class RowGradient(NamedTuple):
    weight: float
    gradient: Any  # a whole vector if its constraint is exact, and otherwise on the sketch


class Mean(NamedTuple):
    """All that one step has seen of one constraint, row by row."""

    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    samples: np.ndarray  # behind that weight
    wanted: list[int]  # the rows to differentiate in this step
    rows: dict[int, RowGradient]  # those of them that were seen
    suspects: int = 0  # its logits, if they could all be probabilities

    @staticmethod
    def of(
        spec: Spec, reading: Reading | None, wanted: list[int], rows: dict[int, RowGradient]
    ) -> "Mean":
        """From one micro-batch. Without a reading, the constraint was not seen on this rank."""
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
            suspects=reading.suspect * reading.source.size,
        )

    def merged(self, other: "Mean") -> "Mean":
        """With another micro-batch, whose limits replace these. It writes over `other`'s rows."""
        weight, rows = self.weight + other.weight, self.rows | other.rows
        for index in self.rows.keys() & other.rows.keys():
            old, new = self.rows[index], other.rows[index]
            total = old.weight + new.weight
            gradient = new.gradient
            gradient += (old.gradient - gradient) * (old.weight / total)
            rows[index] = RowGradient(total, gradient)
        figure = self.figure + (other.figure - self.figure) * divide(other.weight, weight)
        return self._replace(
            spec=other.spec,
            figure=figure,
            weight=weight,
            samples=self.samples + other.samples,
            rows=rows,
            suspects=self.suspects and other.suspects and self.suspects + other.suspects,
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
    """The means over all the ranks. Each exact row takes a collective of its own."""
    pooled, end = {}, 0

    def take(count: int) -> np.ndarray:
        nonlocal end
        return sums[end : (end := end + count)]

    for name, mean in sorted(means.items()):
        total, weight, samples = (take(mean.spec.rows) for _ in range(3))
        suspects, cleared = take(2)
        rows = {}
        for index in mean.wanted:
            sketched = take(sketch_size) if mean.spec.sampled else None
            if not (everyone := float(weight[index])):
                continue
            if sketched is not None:
                rows[index] = RowGradient(everyone, sketched / everyone)
            elif ranks.sharded:  # FSDP2's backward pass has pooled it already
                rows[index] = mean.rows[index]
            else:
                mine = mean.rows.get(index) or RowGradient(0.0, weights.zeros())
                rows[index] = RowGradient(
                    everyone, ranks.sum_(mine.gradient * (mine.weight / everyone))
                )
        pooled[name] = mean._replace(
            figure=divide(total, weight),
            weight=weight,
            samples=samples,
            rows=rows,
            suspects=0 if cleared else int(suspects),
        )
    return {name: pooled[name] for name in means}


def pool(means: dict[str, Mean], weights: Weights, ranks: Ranks) -> dict[str, Mean]:
    """Exact constraints' means over all the ranks."""
    if ranks.count == 1 or not means:
        return means
    return unpack(means, ranks.sum(np.hstack(pack(means, 0))), 0, weights, ranks)
