"""Keeping the ranks of a distributed job in step. On one process, all of this does nothing."""

import copy
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._core.arrays import to_host

T = TypeVar("T")
_NOTHING = np.zeros(0)


class Ranks:
    """The collectives of one process group. Every rank must make the same calls in the same order.

    Args:
        group: The process group, or None for the default one.
        device: The device of the weights.
        mesh: Under FSDP2, the weights' device mesh, whose group is then used.
    """

    def __init__(self, group: Any, device: torch.device, mesh: Any = None) -> None:
        self.sharded = mesh is not None
        self.group = group if mesh is None else mesh.get_group()
        running = dist.is_available() and dist.is_initialized()
        self.count = dist.get_world_size(self.group) if running else 1
        self.device = device
        if self.count > 1:  # Offloaded weights lie on the CPU, which NCCL does not take.
            backends = dist.get_backend_config(self.group).split(",")  # Each is like "cuda:nccl".
            types = [backend.split(":")[0] for backend in backends]
            self.device = device if device.type in types else torch.device(types[0])

    def alone(self) -> "Ranks":
        """This rank, as if there were no others."""
        alone = copy.copy(self)
        alone.count = 1
        return alone

    def sum_(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over the ranks, in place."""
        if self.count > 1:
            sent = tensor.to(self.device)
            dist.all_reduce(sent, group=self.group)
            if sent is not tensor:
                tensor.copy_(sent)
        return tensor

    def sum(self, array: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return array
        return to_host(self.sum_(torch.tensor(array, dtype=torch.float64, device=self.device)))

    def any(self, flag: bool) -> bool:
        return flag if self.count == 1 else bool(self.sum(np.array([flag]))[0])

    def over_shards(self, partial: Tensor) -> np.ndarray:
        """A sum over all the weights, from each rank's sum over those it holds."""
        return self.sum(to_host(partial)) if self.sharded else to_host(partial)

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def together(self, numbers: np.ndarray = _NOTHING) -> "Meeting":
        """A block that ends in one collective. An error in it, on any rank, is raised on all."""
        return Meeting(self, numbers)


@dataclass
class Meeting:
    """The block that `Ranks.together` gives. Its one collective does three jobs.

    It spreads any rank's error to all, replaces `numbers` by their sum over the ranks, and sets
    `agreed` to whether all the ranks set the same `claim` inside the block.
    """

    ranks: Ranks
    numbers: np.ndarray
    claim: object = None
    agreed: bool = True

    def __enter__(self) -> "Meeting":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        ranks = self.ranks
        interrupted = error is not None and not isinstance(error, Exception)
        if ranks.count == 1 or interrupted:
            return
        # The claims are equal if each byte of their hashes has no variance over the ranks.
        digest = np.array(list(blake2b(repr(self.claim).encode(), digest_size=8).digest()))
        sums = ranks.sum(np.hstack([error is not None, digest, digest**2, self.numbers]))
        failures, total, squares, self.numbers = np.split(sums, [1, 9, 17])
        self.agreed = bool((total**2 == ranks.count * squares).all())
        if failures[0]:
            messages = ranks.gather("" if error is None else f"{kind.__name__}: {error}")
            if error is None:
                rank = next(rank for rank, message in enumerate(messages) if message)
                raise ValueError(f"rank {rank} raised {messages[rank]}")
