"""What pricing keeps of all the constraints together: the rows' gradients, and their products."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._core.arrays import divide, spans
from ..._core.records import from_plain, to_plain
from .bounds import Guard
from .metric import Metric
from .sketch import Sketch

_LEAST = 0.01  # what a tensor counts for in E, if only one of the row and the loss reaches it


@dataclass
class Shared:
    """Its arrays are replaced and never written to, so a shallow copy is a safe one."""

    identity: list[list[int]]  # of the sketch
    metric: Metric
    counts: dict[str, int]  # of each constraint's rows, in the order of the names
    means: np.ndarray  # J̄, on the sketch
    # Products in the measured metric W, at a learning rate of 1.
    gram: np.ndarray  # G = J̄ W J̄ᵀ
    energies: np.ndarray  # E = gᵀ W g for the loss's own gradient, as each row meets it
    countdown: int = 0  # steps until the next turn
    guard: Guard = field(default_factory=Guard)

    @staticmethod
    def start(sketch: Sketch) -> "Shared":
        return Shared(
            identity=sketch.identity,
            metric=Metric.start(len(sketch.counts)),
            counts={},
            means=np.zeros((0, len(sketch.counts))),
            gram=np.zeros((0, 0)),
            energies=np.zeros(0),
        )

    def regrouped(self, counts: dict[str, int], fresh: set[str]) -> "Shared":
        """For other constraints. Those that are new or `fresh` start from zeros."""
        old = spans((name, count) for name, count in self.counts.items() if count)
        sources = [
            old[name].start + row if name in old and name not in fresh else -1
            for name, count in counts.items()
            for row in range(count)
        ]

        def moved(matrix: np.ndarray) -> np.ndarray:
            return np.concatenate([matrix, np.zeros((1, matrix.shape[1]))])[sources]

        return replace(
            self,
            counts=counts,
            means=moved(self.means),
            gram=moved(moved(self.gram).T),
            energies=moved(self.energies[:, None])[:, 0],
        )

    def multiply(self, sizes: np.ndarray, starts: np.ndarray) -> None:
        """Work out G and E again, for these step sizes and these starts of the tensors.

        E is such that E / G compares the loss with the row in the tensors that they share. Over the
        whole model, the loss's gradient in a late layer would let a limit on an early one drown out
        the loss there. And a limit's gradient in a decoder that no loss reaches would leave it too
        weak in the encoder.
        """
        scaled = self.means * np.sqrt(sizes)
        self.gram = scaled @ scaled.T
        rows = np.add.reduceat(np.square(scaled, out=scaled), starts, axis=1)
        loss = np.add.reduceat(self.metric.loss_square * sizes, starts)
        loss = np.where(rows > 0, loss, _LEAST * loss)
        total = loss.sum(1)
        overlap = divide(np.sqrt(loss * rows).sum(1) ** 2, total * rows.sum(1))
        self.energies = total / np.maximum(overlap, _LEAST)

    def to_dict(self) -> dict[str, Any]:
        return to_plain(self)

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Shared":
        return from_plain(Shared, saved)
