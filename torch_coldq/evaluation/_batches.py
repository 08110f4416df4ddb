"""What an evaluation keeps of each batch, and how it counts and recognises the samples in one."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from .._core.reading import Reading, Spec
from .._torch.private import tree_leaves
from ._moments import Moments

_MOST_NUMBERS = 1024  # A fingerprint reads about this many numbers of a larger sample.


class BatchSummary(NamedTuple):
    """One constraint on one batch. It holds no tensor, so it can be sent between ranks.

    Attributes:
        spec, figure, weight, share, suspect_logits: As in `Reading`.
        moments: None for an unweighted share, which needs none, and for a user's own constraint.
        has_members: Whether each row's group has a sample. None if there are no groups.
        groups: The groups' names, if there are groups.
        signature: Bytes that are equal for two batches of the same samples. Empty if not known.
    """

    spec: Spec
    figure: np.ndarray
    weight: np.ndarray
    share: bool
    suspect_logits: int
    moments: Moments | None
    has_members: np.ndarray | None
    groups: list[str] | None
    signature: bytes

    @staticmethod
    def of(reading: Reading, batch: Any) -> "BatchSummary":
        samples = reading.source.samples
        moments = has_members = None
        if samples is not None and (samples.weights is not None or not reading.share):
            moments = Moments.of(samples)
        if samples is not None and samples.members is not None:
            has_members = np.resize(to_host(samples.members.any(1)) > 0, reading.spec.rows)
        return BatchSummary(
            spec=reading.spec,
            figure=reading.figure,
            weight=reading.weight,
            share=reading.share,
            suspect_logits=reading.suspect_logits,
            moments=moments,
            has_members=has_members,
            groups=reading.source.groups,
            signature=_signature(reading, batch),
        )


def without_repeats(batches: list[BatchSummary]) -> list[BatchSummary]:
    """The first cycle of the batches if they repeat in a cycle, and otherwise all of them."""
    signatures = [batch.signature for batch in batches]
    if not signatures[0] or signatures[0] not in signatures[1:]:
        return batches
    period = signatures.index(signatures[0], 1)
    repeats = 2 * period <= len(batches) and signatures[period:] == signatures[:-period]
    return batches[:period] if repeats else batches


def count_samples(batch: Any) -> int:
    """The length of the batch's first array, or of the batch itself if it holds no array."""
    leaves = _leaves(batch)
    for leaf in leaves:
        if getattr(leaf, "ndim", 0):
            return leaf.size(0) if isinstance(leaf, Tensor) else leaf.shape[0]
    return max(len(leaves), 1)


def fingerprints(batch: Any) -> list[int]:
    """A checksum for each sample, from the batch's plain tensors. Padding does not change it."""
    count = count_samples(batch)
    mask = batch.get("attention_mask") if isinstance(batch, Mapping) else None
    checksums: list[int] = []
    for leaf in _leaves(batch):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf":
            leaf = torch.tensor(leaf, device="cpu")
        plain = isinstance(leaf, Tensor) and leaf.layout == torch.strided and not leaf.is_nested
        if not (plain and leaf.numel() and leaf.shape[:1] == (count,)):
            continue
        table = leaf.real.reshape(count, -1)
        if isinstance(mask, Tensor) and leaf.shape == mask.shape:
            unmasked = to_host(mask).reshape(count, -1) != 0
            rows = [row[kept] for row, kept in zip(to_host(table), unmasked, strict=True)]
        else:
            rows = list(to_host(table[:, :: 1 + table.shape[1] // _MOST_NUMBERS]))
        pairs = zip(rows, checksums or [0] * count, strict=True)
        checksums = [crc32(row.tobytes(), so_far) for row, so_far in pairs]
    return checksums


def _signature(reading: Reading, batch: Any) -> bytes:
    """Bytes that are equal for two readings of the same samples.

    A smooth value recurs only if its samples do, so it is enough alone. That matters where the
    constraint's samples are not the batch's. But saturated scores make the value a mere count,
    which can recur by chance, so then the batch's own fingerprints are added.
    """
    if not reading.smooth.any():  # Different samples often give values that are all 0.
        return b""
    numbers = np.array([reading.smooth, reading.figure, reading.weight]).tobytes()
    hits = reading.smooth * reading.samples
    saturated = not reading.spec.smooth and np.allclose(reading.smooth, reading.figure, atol=1e-5)
    if saturated or np.allclose(hits, hits.round(), rtol=0, atol=1e-3):
        checksums = fingerprints(batch)
        return numbers + np.array(checksums).tobytes() if checksums else b""
    return numbers


def _leaves(batch: Any) -> list[Any]:
    """The arrays and other values in a batch, whatever container it is."""
    if hasattr(batch, "keys"):
        batch = [batch[key] for key in batch.keys()]
    elif is_dataclass(batch):
        batch = [getattr(batch, field.name, None) for field in fields(batch)]
    elif isinstance(batch, range):
        batch = list(batch)
    elif hasattr(batch, "__dict__") and not (hasattr(batch, "ndim") or isinstance(batch, Sequence)):
        batch = list(vars(batch).values())
    return tree_leaves(batch)
