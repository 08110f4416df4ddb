"""The constraints' Jacobian, as the few products that the solvers need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import inner, to_device, to_host

_CHUNK = 1 << 18  # About this many elements of J may be copied at once.


@dataclass
class Jacobian:
    """J = mix @ (the blocks of rows, stacked), which is never formed.

    Vectors as long as the weights are tensors, and those with a number for each entry are arrays.
    """

    blocks: list[Tensor]
    mix: np.ndarray | None = None
    # Under FSDP2, this function sums a product over the ranks.
    over_shards: Callable[[Tensor], np.ndarray] | None = None

    def __post_init__(self) -> None:
        if len(self.blocks) > 1 and sum(block.numel() for block in self.blocks) <= _CHUNK:
            self.blocks = [torch.cat(self.blocks)]

    def is_small(self) -> bool:
        """Whether this rank has all of J, and a copy on the host would cost little."""
        return self.over_shards is None and sum(b.numel() for b in self.blocks) <= _CHUNK

    def times(self, vector: Tensor) -> np.ndarray:
        """J v."""
        product = self._summed(lambda rows, part: inner(rows, part[None]), vector)[:, 0]
        return product if self.mix is None else self.mix @ product

    def descend_(self, vector: Tensor, metric: Tensor, multipliers: np.ndarray) -> Tensor:
        """v ← v − W Jᵀλ, in place."""
        factors = multipliers if self.mix is None else multipliers @ self.mix
        start = 0
        for block in self.blocks:
            part = factors[start : start + block.shape[0]]
            start += len(part)
            if len(part) > 1:
                vector.addcmul_(to_device(part, vector) @ block, metric, value=-1)
            elif part[0]:
                vector.addcmul_(block[0], metric, value=-part[0])
        return vector

    def gram(self, metric: Tensor) -> np.ndarray:
        """J W Jᵀ."""
        gram = self._summed(lambda rows, part: inner(rows * part, rows), metric)
        if self.mix is not None:
            gram = self.mix @ gram @ self.mix.T
            np.fill_diagonal(gram, np.abs(gram.diagonal()))  # Rounding can make it negative.
        return gram

    def squares(self, metric: Tensor) -> np.ndarray:
        """The diagonal of J W Jᵀ."""
        if self.mix is not None:
            return self.gram(metric).diagonal()
        return self._summed(lambda rows, part: rows.square().mul_(part).sum(1), metric)

    def reach(self, steps: Tensor) -> np.ndarray:
        """|J| s: the most that each value changes if each weight moves by its step."""
        sums = self._summed(lambda rows, part: rows.abs().mul_(part).sum(1), steps)
        return sums if self.mix is None else abs(self.mix) @ sums

    def norms(self, *vectors: Tensor) -> np.ndarray:
        """For each row, the norm of all the terms in its products with these vectors."""
        squares = vectors[0].square()
        for vector in vectors[1:]:
            squares.addcmul_(vector, vector)
        return np.sqrt(self.squares(squares))

    def _summed(self, product: Callable[[Tensor, Tensor], Tensor], vector: Tensor) -> np.ndarray:
        """`product(rows, vector)` as a sum over spans of the weights, to bound what is copied."""
        size = self.blocks[0].shape[1]
        width = max(_CHUNK // sum(block.shape[0] for block in self.blocks), 4096)
        total = self.over_shards or to_host
        if size <= width:
            return total(product(_stacked(self.blocks), vector))
        columns = zip(*(block.split(width, 1) for block in self.blocks), strict=True)
        spans = zip(columns, vector.expand(size).split(width), strict=True)
        return total(torch.stack([product(_stacked(rows), part) for rows, part in spans]).sum(0))

    def dense(self) -> Tensor:
        rows = _stacked(self.blocks)
        return rows if self.mix is None else to_device(self.mix, rows) @ rows


def _stacked(blocks: Sequence[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks))
