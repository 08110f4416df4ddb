"""The samples that a distributed loader repeats, so that all the ranks have equally many."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import DistributedSampler


class Padding(NamedTuple):
    """Of one batch on this rank: its first `real` samples are its own."""

    real: int = 1
    size: int = 1

    def trimmed(self, *parts: Any) -> tuple[tuple[Any, ...], bool]:
        """The parts without the repeats, and whether what is computed from them should count.

        A batch that cannot be cut, or is all repeats, is left whole and does not count. It still
        has to be run, since the other ranks may wait for this one in a collective.
        """
        if self.real == self.size:
            return parts, True
        if not self.real or not all(self._fits(leaf) for leaf in _tensors(parts[0])):
            return parts, False
        return self._cut(parts), True

    def _fits(self, tensor: Tensor) -> bool:
        return not tensor.ndim or len(tensor) == self.size

    def _cut(self, part: Any) -> Any:
        if isinstance(part, Tensor):
            return part[: self.real] if part.ndim and self._fits(part) else part
        if isinstance(part, Mapping):
            cut: Any = copy.copy(part)
            for key, value in part.items():
                cut[key] = self._cut(value)
            return cut
        if not isinstance(part, list | tuple):
            return part
        if len(part) == self.size and not any(True for _ in _tensors(part)):
            return part[: self.real]  # a column of strings, say
        return getattr(part, "_make", type(part))([self._cut(item) for item in part])


def paddings(loader: Any) -> Iterator[Padding]:
    """One for each of the loader's batches, and more after those."""
    sampler, shard = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    if isinstance(sampler, DistributedSampler) and not sampler.drop_last and loader.batch_size:
        total, size = len(loader.dataset), loader.batch_size
        own = len(range(sampler.rank, total, sampler.num_replicas))
        for start in range(0, len(sampler), size):
            yield Padding(min(own - start, size), min(len(sampler) - start, size))
    elif shard is not None and getattr(shard, "even_batches", False) and shard.batch_size:
        # accelerate deals whole batches to the ranks in turn.
        total = len(getattr(shard.batch_sampler, "sampler", loader.dataset))
        size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
        for step in range(len(shard)):
            start = (step * shard.num_processes + shard.process_index) * size
            yield Padding(min(max(total - start, 0), size), size)
    while True:
        yield Padding()


def _tensors(part: Any) -> Iterator[Tensor]:
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _tensors(item)
