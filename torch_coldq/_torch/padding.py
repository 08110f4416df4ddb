"""The samples that a distributed loader repeats, so that all the ranks have equally many."""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import DistributedSampler


class Padding(NamedTuple):
    """Of one batch on this rank: its first `real` samples are its own."""

    real: int = 1
    size: int = 1
    remake: Callable[[], Any] | None = None  # collates those samples again, alone

    def trimmed(self, *parts: Any) -> tuple[tuple[Any, ...], bool]:
        """The parts without the repeats, and whether what is computed from them should count.

        The first is the batch, and any others come from it. A batch that is all repeats, or can be
        neither cut nor made again, is left whole and does not count. It still has to be run, since
        the other ranks may wait for this one in a collective.
        """
        if self.real == self.size:
            return parts, True
        if self.remake and len(parts) == 1 and self.is_tangled(parts[0]):
            return (self.remake(),), True
        if not self.real or self.is_tangled(parts[0]):
            return parts, False
        return self._cut(parts), True

    def is_tangled(self, batch: Any) -> bool:
        """Whether it has repeats that cannot be cut off, as when texts are packed in one row."""
        return 0 < self.real < self.size and not all(map(self._fits, _tensors(batch)))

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
    """One for each of the loader's batches, and more after those. Take each after its batch."""
    sampler, shard = getattr(loader, "sampler", None), getattr(loader, "batch_sampler", None)
    if hasattr(loader, "slice_fn") or hasattr(getattr(loader, "dataset", None), "process_index"):
        while not getattr(loader, "end_of_dataloader", False):  # accelerate's, for streams
            yield Padding()
        yield _end_of_dispatch(loader) if hasattr(loader, "slice_fn") else _end_of_stream(loader)
    elif isinstance(sampler, DistributedSampler) and not sampler.drop_last and loader.batch_size:
        total, size = len(loader.dataset), loader.batch_size
        own = len(range(sampler.rank, total, sampler.num_replicas))
        for start in range(0, len(sampler), size):
            real = min(own - start, size)
            remake = partial(_last_batch, loader, real)
            yield Padding(real=real, size=min(len(sampler) - start, size), remake=remake)
    elif shard is not None and getattr(shard, "even_batches", False) and shard.batch_size:
        # accelerate deals whole batches to the ranks in turn.
        total = len(getattr(shard.batch_sampler, "sampler", loader.dataset))
        size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
        for step in range(len(shard)):
            start = (step * shard.num_processes + shard.process_index) * size
            real = min(max(total - start, 0), size)
            yield Padding(real=real, size=size, remake=partial(_last_batch, loader, real))
    while True:
        yield Padding()


def _end_of_dispatch(loader: Any) -> Padding:
    """One rank has read the last samples, and shared them out."""
    size = -(-loader.remainder // loader.state.num_processes)
    real = min(max(loader.remainder - loader.state.process_index * size, 0), size)
    return Padding(real=real, size=size)


def _end_of_stream(loader: Any) -> Padding:
    """Each rank has read all of the stream, and nothing has counted it. So it is read again."""
    shard = loader.dataset
    if shard.drop_last or loader.num_workers > 1:  # each worker pads a part of its own
        return Padding()
    size = shard.batch_size // (shard.num_processes if shard.split_batches else 1)
    tail = deque(enumerate(shard.dataset), size * shard.num_processes)
    if not (left := tail and (tail[-1][0] + 1) % (size * shard.num_processes)):
        return Padding()
    own = [sample for _, sample in tail][-left:][shard.process_index * size :][:size]
    return Padding(real=len(own), size=size, remake=partial(_collated, loader, own))


def _last_batch(loader: Any, count: int) -> Any:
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
