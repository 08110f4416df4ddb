"""Keeping the ranks of a distributed job in step. On one process, all of this does nothing."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from hashlib import blake2b
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..solvers._jacobian import to_host
from .weights import Weights

T = TypeVar("T")


class Ranks:
    def __init__(self, group: Any, weights: Weights) -> None:
        self.sharded = weights.mesh is not None
        self.group = group if weights.mesh is None else weights.mesh.get_group()
        self.device = weights.device
        running = dist.is_available() and dist.is_initialized()
        self.count = dist.get_world_size(self.group) if running else 1

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def sum(self, array: np.ndarray) -> np.ndarray:
        if self.count == 1:
            return array
        return to_host(self.sum_(torch.tensor(array, dtype=torch.float64, device=self.device)))

    def any(self, flag: bool) -> bool:
        return flag if self.count == 1 else bool(self.sum(np.array([flag]))[0])

    def over_shards(self, partial: Tensor) -> np.ndarray:
        """A sum over all the weights, from each rank's sum over those it holds."""
        return to_host(self.sum_(partial.double()) if self.sharded else partial)

    def same(self, value: object) -> bool:
        """Whether every rank has a value with the same repr."""
        if self.count == 1:
            return True
        digest = np.frombuffer(blake2b(repr(value).encode(), digest_size=8).digest(), np.uint8)
        mine = np.stack([digest, digest.astype(np.float64) ** 2])
        total, squares = self.sum(mine)
        return bool((total**2 == self.count * squares).all())  # no variance

    def gather(self, value: T) -> list[T]:
        values = [value] * self.count
        dist.all_gather_object(values, value, group=self.group)
        return values

    def together(self) -> AbstractContextManager[None]:
        """An error inside this block, on any rank, is raised on all of them."""
        return nullcontext() if self.count == 1 else self._together()

    @contextmanager
    def _together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.any(True)
            self.gather(f"{type(error).__name__}: {error}")
            raise
        if self.any(False):
            rank, message = next(pair for pair in enumerate(self.gather("")) if pair[1])
            raise ValueError(f"rank {rank} raised {message}")
