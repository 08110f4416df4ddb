"""The samples that a distributed loader repeats, so that all the ranks have equally many."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import DistributedSampler


class Padding(NamedTuple):
    """One batch on this rank has `size` samples, and all after the first `real` are repeats."""

    real: int = 1
    size: int = 1
    remake: Callable[[], Any] | None = None  # It collates a batch of the real samples alone.

    def trimmed(self, *parts: Any) -> tuple[tuple[Any, ...], bool]:
        """The parts without the repeats, and whether what is computed from them should count.

        The first part is the batch, and any others were computed from it. A batch that is all
        repeats, or can be neither cut nor made again, is left whole and does not count. It still
        has to be run, since the other ranks may wait for this one in a collective.
        """
        if self.real == self.size:
            return parts, True
        if self.remake and len(parts) == 1 and self.cannot_be_cut(parts[0]):
            return (self.remake(),), True
        if not self.real or self.cannot_be_cut(parts[0]):
            return parts, False
        return self._cut(parts), True

    def cannot_be_cut(self, batch: Any) -> bool:
        """Whether it has repeats that cannot be cut off, as when texts are packed in one row."""
        return 0 < self.real < self.size and not all(map(self._fits, _tensors(batch)))

    def _fits(self, tensor: Tensor) -> bool:
        """Whether it is a scalar, or has one row for each sample."""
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
        if len(part) == self.size and not list(_tensors(part)):
            return part[: self.real]  # It has an item for each sample, such as a string.
        rebuild = getattr(part, "_make", type(part))  # A named tuple has `_make`.
        return rebuild([self._cut(item) for item in part])


def paddings(loader: Any) -> Iterator[Padding]:
    """The padding of each of the loader's batches, and then no padding for ever.

    Take each one after its batch, since a stream's end is known only once it has been read.
    """
    sampler = getattr(loader, "sampler", None)
    shard = getattr(loader, "batch_sampler", None)
    # Accelerate's classes are recognised by their attributes, so that it need not be imported.
    is_dispatcher = hasattr(loader, "slice_fn")
    if is_dispatcher or hasattr(getattr(loader, "dataset", None), "process_index"):
        while not getattr(loader, "end_of_dataloader", False):
            yield Padding()
        yield _end_of_dispatch(loader) if is_dispatcher else _end_of_stream(loader)
    elif isinstance(sampler, DistributedSampler) and not sampler.drop_last and loader.batch_size:
        # Torch deals single samples to the ranks in turn.
        own = len(range(sampler.rank, len(loader.dataset), sampler.num_replicas))
        for start in range(0, len(sampler), loader.batch_size):
            real = min(own - start, loader.batch_size)
            size = min(len(sampler) - start, loader.batch_size)
            yield Padding(real=real, size=size, remake=partial(_last_batch, loader, real))
    elif shard is not None and getattr(shard, "even_batches", False) and shard.batch_size:
        # Accelerate deals whole batches to the ranks in turn.
        total = len(getattr(shard.batch_sampler, "sampler", loader.dataset))
        size = _size_on_each_rank(shard)
        for step in range(len(shard)):
            start = (step * shard.num_processes + shard.process_index) * size
            real = min(max(total - start, 0), size)
            yield Padding(real=real, size=size, remake=partial(_last_batch, loader, real))
    while True:
        yield Padding()


def _end_of_dispatch(loader: Any) -> Padding:
    """The last batch's padding, where one rank reads the samples and shares them out."""
    size = math.ceil(loader.remainder / loader.state.num_processes)
    real = min(max(loader.remainder - loader.state.process_index * size, 0), size)
    return Padding(real=real, size=size)


def _end_of_stream(loader: Any) -> Padding:
    """The last batch's padding, where each rank reads a whole stream and keeps its own share.

    Nothing has counted the stream's samples, so it is read once more.
    """
    shard = loader.dataset
    if shard.drop_last or loader.num_workers > 1:  # With several workers, each pads its own part.
        return Padding()
    size = _size_on_each_rank(shard)
    global_size = size * shard.num_processes
    tail = deque(enumerate(shard.dataset, 1), maxlen=global_size)
    remainder = tail[-1][0] % global_size if tail else 0
    if not remainder:
        return Padding()
    last = [sample for _, sample in tail][-remainder:]
    start = shard.process_index * size
    own = last[start : start + size]
    return Padding(real=len(own), size=size, remake=partial(_collated, loader, own))


def _size_on_each_rank(shard: Any) -> int:
    return shard.batch_size // (shard.num_processes if shard.split_batches else 1)


def _last_batch(loader: Any, count: int) -> Any:
    """The first `count` samples of the loader's last batch, collated."""
    *_, indices = loader.batch_sampler
    return _collated(loader, [loader.dataset[index] for index in indices[:count]])


def _collated(loader: Any, samples: list[Any]) -> Any:
    batch = loader.collate_fn(samples)
    if getattr(loader, "device", None) is None:
        return batch
    from accelerate.utils import send_to_device

    return send_to_device(batch, loader.device)


def _tensors(part: Any) -> Iterator[Tensor]:
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _tensors(item)
