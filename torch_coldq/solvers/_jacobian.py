"""The constraints' Jacobian, as the few products that the solvers need.

Model-sized vectors are tensors on the parameters' device. Vectors with one number for each
constraint entry are float64 arrays on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_CHUNK = 1 << 18  # entries of J that may be copied at once


def to_host(tensor: Tensor) -> np.ndarray:
    """A float64 copy of a small tensor."""
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return tensor.numpy(force=True).astype(np.float64)


def to_device(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=like.dtype, device=like.device)


@dataclass
class Jacobian:
    """J = mix @ (the blocks of rows, stacked), which is never formed."""

    blocks: list[Tensor]
    mix: np.ndarray | None = None
    total: Callable[[Tensor], np.ndarray] = to_host  # sums inner products over shards

    def __post_init__(self) -> None:
        if len(self.blocks) > 1 and sum(block.numel() for block in self.blocks) <= _CHUNK:
            self.blocks = [torch.cat(self.blocks)]

    def times(self, vector: Tensor) -> np.ndarray:
        """J v."""
        parts = [block.mv(vector) for block in self.blocks]
        product = self.total(parts[0] if len(parts) == 1 else torch.cat(parts))
        return product if self.mix is None else self.mix @ product

    def descend_(self, vector: Tensor, metric: Tensor, multipliers: np.ndarray) -> Tensor:
        """v ← v − W Jᵀλ, in place."""
        weights = multipliers if self.mix is None else multipliers @ self.mix
        start = 0
        for block in self.blocks:
            part = weights[start : start + block.shape[0]]
            start += len(part)
            if len(part) > 1:
                vector.addcmul_(to_device(part, vector) @ block, metric, value=-1)
            elif part[0]:
                vector.addcmul_(block[0], metric, value=-part[0])
        return vector

    def gram(self, metric: Tensor) -> np.ndarray:
        """J W Jᵀ."""
        size = self.blocks[0].shape[1]
        width = max(_CHUNK // sum(block.shape[0] for block in self.blocks), 4096)
        if size <= width:
            product = _weighted_square(self.blocks, metric)
        else:
            columns = zip(*(block.split(width, 1) for block in self.blocks), strict=True)
            pieces = map(_weighted_square, columns, metric.expand(size).split(width))
            product = sum(pieces, next(pieces))
        gram = self.total(product)
        return gram if self.mix is None else self.mix @ gram @ self.mix.T

    def norms(self, *vectors: Tensor) -> np.ndarray:
        """For each row, the norm of all the terms in its products with these vectors."""
        squares = vectors[0].square()
        for vector in vectors[1:]:
            squares.addcmul_(vector, vector)
        return np.sqrt(np.abs(self.gram(squares).diagonal()))

    def dense(self) -> Tensor:
        rows = torch.cat(self.blocks)
        return rows if self.mix is None else to_device(self.mix, rows) @ rows


def _weighted_square(blocks: list[Tensor] | tuple[Tensor, ...], metric: Tensor) -> Tensor:
    rows = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    return torch.nn.functional.linear(rows * metric, rows)
