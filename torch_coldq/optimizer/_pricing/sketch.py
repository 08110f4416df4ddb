"""A fixed sample of the weights, on which inner products over all of them are estimated."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._torch.weights import Weights, local, local_indices

SIZE = 16_384  # half as many do as well on 200,000 weights, and an eighth double the violation


class Sketch:
    """Each tensor is cut into equal runs, and one seeded weight stands for each run.

    A tensor's share goes with the square root of its size, since biases and other small tensors
    carry much of a gradient. A model of up to `SIZE` weights is taken whole. The choice is the same
    however the model is sharded.

    Attributes:
        counts: How many weights each one stands for, so that a·b ≈ Σ counts · a · b.
        starts: Where each tensor's weights begin, leaving out empty tensors.
        identity: Equal for two sketches that sample the same weights.
    """

    def __init__(self, weights: Weights) -> None:
        self.layout, self._dtype = weights.layout, weights.dtype
        sizes = [param.numel() for param in weights.params]
        self.identity = [[place, size] for (place, _), size in zip(self.layout, sizes, strict=True)]
        self.whole = sum(sizes) <= SIZE
        per_root = SIZE / sum(size**0.5 for size in sizes)
        self.lengths = [n if self.whole else min(n, int(per_root * n**0.5) + 1) for n in sizes]
        self._indices: list[Tensor | None] = []
        counts, held = [], []
        for param, (place, size), length in zip(
            weights.params, self.identity, self.lengths, strict=True
        ):
            edges = np.arange(length + 1) * size // max(length, 1)
            counts.append(np.diff(edges))
            chosen = edges[:-1] + (np.random.RandomState(place).rand(length) * counts[-1]).astype(
                int
            )
            indices, mine = local_indices(param, chosen)
            held.append(mine)
            self._indices.append(
                None if length == size and mine.all() else torch.from_numpy(indices)
            )
        self.counts = np.concatenate(counts).astype(float)
        self.starts = np.cumsum([0, *filter(None, self.lengths)])[:-1]
        self._held = None if weights.mesh is None else torch.from_numpy(np.concatenate(held))
        self._device = weights.device

    def fits(self, weights: Weights) -> bool:
        return (self.layout, self._dtype, self._device) == (
            weights.layout,
            weights.dtype,
            weights.device,
        )

    def take(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """From one tensor for each parameter, where None is zeros, as are other ranks' shards."""
        pieces = []
        for place, (tensor, indices) in enumerate(zip(tensors, self._indices, strict=True)):
            if tensor is None or not self.layout[place][1]:
                pieces.append(torch.zeros(self.lengths[place], device=self._device))
                continue
            tensor = tensor.to_dense() if tensor.is_sparse else local(tensor)
            if indices is not None and indices.device != tensor.device:
                indices = self._indices[place] = indices.to(tensor.device)
            piece = (
                tensor.flatten() if indices is None else tensor.reshape(-1).index_select(0, indices)
            )
            pieces.append(piece if piece.device == self._device else piece.to(self._device))
        vector = torch.cat(pieces)
        vector = vector if vector.dtype == self._dtype else vector.to(self._dtype)
        return vector if self._held is None else vector.where(self._held.to(vector.device), 0)
