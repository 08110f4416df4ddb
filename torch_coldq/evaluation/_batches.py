"""Counting and recognising the samples in a user's batch, whatever its structure."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._core.arrays import to_host

_MOST_NUMBERS = 1024  # A fingerprint reads about this many numbers of a larger sample.


def count_samples(batch: Any) -> int:
    """The length of the batch's first array, or of the batch itself if it holds no array."""
    leaves = _leaves(batch)
    arrays = (leaf for leaf in leaves if getattr(leaf, "ndim", 0))
    array = next(arrays, None)
    if array is None:
        return max(len(leaves), 1)
    return array.size(0) if isinstance(array, Tensor) else array.shape[0]


def fingerprints(batch: Any) -> list[int]:
    """A checksum for each sample, from the batch's plain tensors. Padding does not change it."""
    count = count_samples(batch)
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    sums: list[int] = []
    for leaf in _leaves(batch):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
            leaf = torch.tensor(leaf, device="cpu")
        plain = isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_nested
        if not (plain and leaf.numel() and leaf.shape[:1] == (count,)):
            continue
        table = leaf.real.reshape(count, -1)
        if isinstance(mask, Tensor) and leaf.shape == mask.shape:
            real = to_host(mask).reshape(count, -1) != 0
            rows = [row[own] for row, own in zip(to_host(table), real, strict=True)]
        else:
            rows = list(to_host(table[:, :: 1 + table.shape[1] // _MOST_NUMBERS]))
        pairs = zip(rows, sums or [0] * count, strict=True)
        sums = [crc32(row.tobytes(), total) for row, total in pairs]
    return sums


def _leaves(batch: Any) -> list[Any]:
    if hasattr(batch, "keys"):
        batch = [batch[key] for key in batch.keys()]
    elif is_dataclass(batch):
        batch = [getattr(batch, field.name, None) for field in fields(batch)]
    elif isinstance(batch, range):
        batch = list(batch)
    elif hasattr(batch, "__dict__") and not (hasattr(batch, "ndim") or isinstance(batch, Sequence)):
        batch = list(vars(batch).values())
    return tree_leaves(batch)
