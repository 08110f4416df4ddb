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
    """Args: the process group, the device of the weights, and under FSDP2 their mesh."""

    def __init__(self, group: Any, device: torch.device, mesh: Any = None) -> None:
        self.sharded = mesh is not None
        self.group = group if mesh is None else mesh.get_group()
        running = dist.is_available() and dist.is_initialized()
        self.count = dist.get_world_size(self.group) if running else 1
        self.device = device
        if self.count > 1:  # offloaded weights lie on the CPU, which NCCL does not take
            kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
            self.device = device if device.type in kinds else torch.device(kinds[0])

    def alone(self) -> "Ranks":
        """This rank, as if there were no others."""
        alone = copy.copy(self)
        alone.count = 1
        return alone

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            dist.all_reduce(sent := tensor.to(self.device), group=self.group)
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
    """On leaving the block, `numbers` is summed, and `agreed` says if every `claim` was equal."""

    ranks: Ranks
    numbers: np.ndarray
    claim: object = None
    agreed: bool = True

    def __enter__(self) -> "Meeting":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        ranks = self.ranks
        if ranks.count == 1 or not (error is None or isinstance(error, Exception)):
            return
        digest = np.array(list(blake2b(repr(self.claim).encode(), digest_size=8).digest()))
        sums = ranks.sum(np.hstack([error is not None, digest, digest**2, self.numbers]))
        failures, total, squares, self.numbers = np.split(sums, [1, 9, 17])
        self.agreed = bool((total**2 == ranks.count * squares).all())  # no variance
        if failures[0]:
            messages = ranks.gather("" if error is None else f"{kind.__name__}: {error}")
            if error is None:
                rank, message = next(pair for pair in enumerate(messages) if pair[1])
                raise ValueError(f"rank {rank} raised {message}")
