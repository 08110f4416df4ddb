"""What pricing keeps of all the constraints together: the rows' gradients, and their products."""

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ..._core.arrays import divide, spans
from ..._core.records import SavedAs
from .bounds import Guard
from .metric import Metric
from .sketch import Sketch

# In E, a tensor that only one of the row and the loss reaches counts for this share of its size.
_MIN_OVERLAP = 0.01


@dataclass
class Shared:
    """Its arrays are replaced and never written to, so a shallow copy is a safe one."""

    identity: list[list[int]]  # The identity of the sketch that these arrays lie on.
    metric: Metric
    counts: dict[str, int]  # Each constraint's number of rows, in order of name.
    gradients: Annotated[np.ndarray, SavedAs("means")]  # Each row's J̄, on the sketch.
    # These products are in the measured metric W, at a learning rate of 1.
    gram: np.ndarray  # G = J̄ W J̄ᵀ.
    energies: np.ndarray  # E = gᵀ W g for the loss's own gradient g, as it compares with each row.
    countdown: int = 0  # The steps until the next turn.
    guard: Guard = field(default_factory=Guard)

    @staticmethod
    def start(sketch: Sketch) -> "Shared":
        return Shared(
            identity=sketch.identity,
            metric=Metric.start(len(sketch.counts)),
            counts={},
            gradients=np.zeros((0, len(sketch.counts))),
            gram=np.zeros((0, 0)),
            energies=np.zeros(0),
        )

    @property
    def row_spans(self) -> dict[str, slice]:
        """Where each constraint's rows lie among them all."""
        return spans(self.counts.items())

    def regrouped(self, counts: dict[str, int], reset: set[str]) -> "Shared":
        """A copy for another set of constraints. Those that are new or `reset` start from zeros."""
        old_spans = self.row_spans
        sources = [
            old_spans[name].start + row if self.counts.get(name) and name not in reset else -1
            for name, count in counts.items()
            for row in range(count)
        ]

        def reordered(array: np.ndarray) -> np.ndarray:
            zeros = np.zeros((1, *array.shape[1:]))  # A source of -1 picks this row.
            return np.concatenate([array, zeros])[sources]

        return replace(
            self,
            counts=counts,
            gradients=reordered(self.gradients),
            gram=reordered(reordered(self.gram).T),
            energies=reordered(self.energies),
        )

    def update_products(self, step_sizes: np.ndarray, starts: np.ndarray) -> None:
        """Work out G and E again. `starts` has the index at which each tensor's weights begin.

        E is such that E / G compares the loss with the row in the tensors that they share. Over the
        whole model, the loss's gradient in a late layer would let a limit on an early one drown out
        the loss there. And a limit's gradient in a decoder that no loss reaches would leave it too
        weak in the encoder.
        """
        scaled = self.gradients * np.sqrt(step_sizes)
        self.gram = scaled @ scaled.T
        rows = np.add.reduceat(np.square(scaled, out=scaled), starts, axis=1)
        loss = np.add.reduceat(self.metric.loss_square * step_sizes, starts)
        loss = np.where(rows > 0, loss, _MIN_OVERLAP * loss)
        total = loss.sum(1)
        overlap = divide(np.sqrt(loss * rows).sum(1) ** 2, total * rows.sum(1))
        self.energies = total / np.maximum(overlap, _MIN_OVERLAP)
