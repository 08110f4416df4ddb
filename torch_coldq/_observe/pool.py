"""Weighted means of values and rows, over micro-batches and then over ranks."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from .ranks import Ranks
from .reading import Spec
from .weights import Weights


@dataclass
class Sample:
    """What one round has seen of one constraint."""

    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    wanted: list[int]  # the rows being differentiated this round
    rows: dict[int, tuple[float, Tensor]] = field(default_factory=dict)  # weight and gradient

    def absorb(self, other: "Sample") -> None:
        """Average in another micro-batch, whose limits replace these."""
        self.spec, self.weight = other.spec, self.weight + other.weight
        self.figure = self.figure + (other.figure - self.figure) * _ratio(other.weight, self.weight)
        for index, (weight, row) in other.rows.items():
            before, mean = self.rows.get(index, (0.0, row))
            self.rows[index] = before + weight, mean.lerp_(row, weight / (before + weight))


def pool_ranks(samples: dict[str, Sample], weights: Weights, ranks: Ranks) -> dict[str, Sample]:
    """The same samples on every rank, covering all of them."""
    if ranks.count == 1:
        return samples
    if not ranks.same([_signature(name, sample) for name, sample in samples.items()]):
        samples = _reconcile(samples, ranks)
    if not samples:
        return samples
    sums = ranks.sum(np.hstack([[s.weight * s.figure, s.weight] for s in samples.values()]))
    pooled, start = {}, 0
    for name, sample in samples.items():
        total, weight = sums[:, start : start + sample.spec.rows]
        start += sample.spec.rows
        rows = sample.rows
        if not ranks.sharded:  # FSDP2's backward pass has pooled them already
            rows = {}
            for index in sample.wanted:
                if weight[index] > 0:
                    mine, row = sample.rows.get(index) or (0.0, weights.zeros())
                    rows[index] = float(weight[index]), ranks.sum_(row * (mine / weight[index]))
        pooled[name] = Sample(sample.spec, _ratio(total, weight), weight, sample.wanted, rows)
    return pooled


def _signature(name: str, sample: Sample) -> tuple[object, ...]:
    spec = sample.spec
    return name, spec.shape, spec.limits.tolist(), spec.sampled, spec.smooth, sample.wanted


def _reconcile(samples: dict[str, Sample], ranks: Ranks) -> dict[str, Sample]:
    """Put the names in one order. One that a rank lacks was not seen there."""
    mine = {
        name: Sample(s.spec, np.zeros_like(s.figure), np.zeros_like(s.weight), s.wanted)
        for name, s in samples.items()
    }
    unseen: dict[str, Sample] = {}
    for theirs in ranks.gather(mine):
        for name, sample in theirs.items():
            if _signature(name, unseen.setdefault(name, sample)) != _signature(name, sample):
                raise ValueError(
                    f"constraint {name!r}: its shape, limits or kind differ between ranks. Move "
                    "whatever depends on the batch from the limits into the value"
                )
    return {name: samples.get(name, blank) for name, blank in unseen.items()}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, 1)
