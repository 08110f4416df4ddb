"""Noticing that weights have changed, without keeping a copy of them.

Version counters miss fused optimizers and writes through `.data`, so the numbers themselves are
read. A weight's fingerprint is each row's product with one fixed random vector. Moving, casting or
sharding the weight changes that only by rounding, whereas it would change an exact checksum.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from .._core.arrays import fetch, moved
from .._torch.modes import full_precision
from .._torch.private import version
from .._torch.weights import local

_DTYPES = torch.float16, torch.bfloat16, torch.float32, torch.float64
_MIN_TOLERANCE = 1e-5  # This relative tolerance covers another order of summation in float32.


class FrozenWeights:
    """Watches weights that should not change by more than rounding."""

    def __init__(self, params: Mapping[str, Tensor]) -> None:
        # Quantised and offloaded weights cannot be read, so only their version counters are used.
        self._versions = {name: (id(param), version(param)) for name, param in params.items()}
        self._originals = {name: _Original(p) for name, p in params.items() if _is_readable(p)}

    def names(self) -> set[str]:
        return set(self._versions)

    def forget(self, name: str) -> None:
        self._versions.pop(name, None)
        self._originals.pop(name, None)

    def find_changed(self, params: Mapping[str, Tensor]) -> str | None:
        """The name of a weight that has changed, if any has. It waits for the device once."""
        pairs = {}
        # Weights of one device and precision are compared together, which takes few kernels.
        groups = defaultdict(list)
        for name, (identity, last_version) in self._versions.items():
            param, original = params[name], self._originals.get(name)
            if not _is_readable(param):
                if identity == id(param) and last_version != version(param) and not param.is_meta:
                    return name
            elif original is None:
                self._originals[name] = _Original(param)
            elif param.shape != original.shape:
                return name
            else:
                original.follow(param)
                pairs[name] = _fingerprint(param), original
                groups[param.device, original.dtype].append(pairs[name])
        if not any(fetch([_any_changed(group) for group in groups.values()])):
            return None
        return next(name for name, pair in pairs.items() if _any_changed([pair]))


class _Original:
    """A weight's fingerprint as it was first read, and how far rounding may move that."""

    def __init__(self, param: Tensor) -> None:
        self.shape = param.shape
        self.dtype = param.dtype  # This is the coarsest dtype that the weight has had.
        self.sharded = hasattr(param, "device_mesh")
        self.fingerprint = _fingerprint(param).float()
        # Rounding may move each product by its scale times the dtype's epsilon.
        norms = torch.linalg.vector_norm(_rows(param), dim=1).float()
        self.scale = 2 * norms + self.fingerprint.abs()

    def follow(self, param: Any) -> None:
        """Take on the weight's present device, sharding and precision. Every rank must call it."""
        if self.fingerprint.device != param.device:
            self.fingerprint = self.fingerprint.to(param.device)
            self.scale = self.scale.to(param.device)
        if hasattr(param, "device_mesh") and not self.sharded:
            from torch.distributed.tensor import distribute_tensor

            layout = param.device_mesh, param.placements
            self.fingerprint = distribute_tensor(self.fingerprint, *layout).to_local()
            self.scale = distribute_tensor(self.scale, *layout).to_local()
            self.sharded = True
        if torch.finfo(param.dtype).eps > torch.finfo(self.dtype).eps:
            self.dtype = param.dtype
            self.scale = self.scale + torch.finfo(param.dtype).tiny  # Small numbers may underflow.


def _any_changed(pairs: list[tuple[Tensor, _Original]]) -> Tensor:
    """Whether any fingerprint is further from its original than rounding explains."""
    fingerprints, originals = zip(*pairs, strict=True)
    old = torch.cat([original.fingerprint for original in originals])
    scale = torch.cat([original.scale for original in originals])
    tolerance = max(torch.finfo(originals[0].dtype).eps, _MIN_TOLERANCE)
    near = (torch.cat(fingerprints) - old).abs() <= tolerance * scale
    return (old.isfinite() & ~near).any()


def _is_readable(param: Any) -> bool:
    """Whether this rank holds whole rows of the weight, as plain floating-point numbers."""
    plain = type(local(param)) in (Tensor, nn.Parameter)
    whole_rows = all(p.is_shard(0) or p.is_replicate() for p in getattr(param, "placements", ()))
    dense = param.layout == torch.strided and not param.is_meta and param.numel() > 0
    return plain and whole_rows and dense and param.dtype in _DTYPES


def _fingerprint(param: Tensor) -> Tensor:
    rows = _rows(param)
    with full_precision(rows.device):
        return rows.mv(_random_vector(rows.shape[1], rows.dtype, rows.device))


def _rows(param: Tensor) -> Tensor:
    """This rank's part of the weight, as a matrix."""
    part = local(param).detach()
    return part.flatten(1) if part.ndim > 1 else part.reshape(-1, 1)


@lru_cache(maxsize=256)
def _random_vector(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A fixed vector of eighths from ½ to 1½ with random signs, which every dtype holds exactly."""
    generator = torch.Generator("cpu").manual_seed(0)
    draws = torch.randint(18, (size,), generator=generator, device="cpu")
    magnitudes = (draws // 2 + 4) / 8
    signs = draws % 2 * 2 - 1
    return moved((magnitudes * signs).to(dtype), device)
