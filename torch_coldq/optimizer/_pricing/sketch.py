"""A fixed sample of the weights, on which inner products over all of them are estimated."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._torch.weights import Weights, local, local_indices

# The sketch has about this many weights. On a model of 200,000, half as many do as well, and an
# eighth as many double the violation.
SIZE = 16_384


class Sketch:
    """Each tensor is cut into equal runs, and one seeded weight stands for each run.

    A tensor's share goes with the square root of its size, since biases and other small tensors
    carry much of a gradient. A model of up to `SIZE` weights is taken whole. The choice is the same
    however the model is sharded.

    Attributes:
        whole: Whether it has every weight.
        lengths: How many weights it takes from each tensor.
        counts: How many weights each one stands for, so that a·b ≈ Σ counts · a · b.
        starts: Where each tensor's weights begin, leaving out empty tensors.
        identity: Equal for two sketches that sample the same weights.
    """

    def __init__(self, weights: Weights) -> None:
        self.layout, self._dtype, self._device = weights.layout, weights.dtype, weights.device
        sizes = [param.numel() for param in weights.params]
        self.identity = [[place, size] for (place, _), size in zip(self.layout, sizes, strict=True)]
        self.whole = sum(sizes) <= SIZE
        per_root = SIZE / sum(size**0.5 for size in sizes)
        self.lengths = [n if self.whole else min(n, int(per_root * n**0.5) + 1) for n in sizes]
        self._indices: list[Tensor | None] = []  # None stands for a whole tensor.
        counts, held = [], []
        columns = zip(weights.params, self.identity, self.lengths, strict=True)
        for param, (seed, size), length in columns:
            edges = np.arange(length + 1) * size // max(length, 1)
            run_lengths = np.diff(edges)
            offsets = (np.random.RandomState(seed).rand(length) * run_lengths).astype(int)
            indices, on_this_rank = local_indices(param, edges[:-1] + offsets)
            takes_all = length == size and on_this_rank.all()
            self._indices.append(None if takes_all else torch.from_numpy(indices))
            counts.append(run_lengths)
            held.append(on_this_rank)
        self.counts = np.concatenate(counts).astype(float)
        self.starts = np.cumsum([0, *filter(None, self.lengths)])[:-1]
        self._held = None if weights.mesh is None else torch.from_numpy(np.concatenate(held))

    def fits(self, weights: Weights) -> bool:
        same_type = self._dtype == weights.dtype and self._device == weights.device
        return same_type and self.layout == weights.layout

    def take(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Sample one tensor for each parameter. None and other ranks' shards count as zeros."""
        pieces = []
        for place, (tensor, indices) in enumerate(zip(tensors, self._indices, strict=True)):
            if tensor is None or not self.layout[place][1]:
                pieces.append(torch.zeros(self.lengths[place], device=self._device))
                continue
            tensor = tensor.to_dense() if tensor.is_sparse else local(tensor)
            if indices is None:
                piece = tensor.flatten()
            else:
                if indices.device != tensor.device:
                    indices = self._indices[place] = indices.to(tensor.device)
                piece = tensor.reshape(-1).index_select(0, indices)
            pieces.append(piece if piece.device == self._device else piece.to(self._device))
        vector = torch.cat(pieces)
        vector = vector if vector.dtype == self._dtype else vector.to(self._dtype)
        return vector if self._held is None else vector.where(self._held.to(vector.device), 0)
