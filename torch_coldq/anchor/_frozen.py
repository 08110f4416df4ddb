"""Noticing that a frozen weight has changed, without keeping a copy of it.

Version counters miss fused optimizers and writes through `.data`, so the numbers themselves are
read: each row's product with one fixed random vector. A move, a cast or sharding changes that only
by rounding.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from .._core.arrays import fetch, moved

_DTYPES = torch.float16, torch.bfloat16, torch.float32, torch.float64
_FINEST = 1e-5  # above what another order of summing changes in float32


@dataclass(frozen=True)
class _Mark:
    shape: torch.Size
    dtype: torch.dtype  # the coarsest that the weight has had
    sharded: bool
    products: Tensor
    slack: Tensor  # what rounding may add to each, in units of the dtype's precision


class Frozen:
    def __init__(self, params: Mapping[str, Tensor]) -> None:
        self._versions = {name: (id(param), param._version) for name, param in params.items()}
        self._marks = {name: _mark(param) for name, param in params.items() if _readable(param)}

    def names(self) -> set[str]:
        return set(self._versions)

    def forget(self, name: str) -> None:
        self._versions.pop(name, None)
        self._marks.pop(name, None)

    def changed(self, params: Mapping[str, Tensor]) -> str | None:
        """The name of one that is not as it was, if any. It waits for the device once."""
        by_device: dict[torch.device, dict[str, tuple[Tensor, _Mark]]] = {}
        for name, (identity, version) in self._versions.items():
            param = params[name]
            if not _readable(param):  # quantised, or offloaded
                if identity == id(param) and version != param._version and not param.is_meta:
                    return name
            elif name not in self._marks:
                self._marks[name] = _mark(param)
            elif param.shape != self._marks[name].shape:
                return name
            else:
                self._marks[name] = mark = _following(self._marks[name], param)
                by_device.setdefault(param.device, {})[name] = _products(param), mark
        teams = list(by_device.values())
        for team, off in zip(teams, fetch([_off(list(t.values())) for t in teams]), strict=True):
            if off:
                return next(name for name, pair in team.items() if _off([pair]))
        return None


def _readable(param: Any) -> bool:
    """Whether this rank holds whole rows of plain numbers."""
    plain = type(getattr(param, "_local_tensor", param)) in (Tensor, nn.Parameter)
    rows = all(p.is_shard(0) or p.is_replicate() for p in getattr(param, "placements", ()))
    dense = param.layout == torch.strided and not param.is_meta and param.numel()
    return bool(plain and rows and dense and param.dtype in _DTYPES)


def _rows(param: Any) -> Tensor:
    own = getattr(param, "_local_tensor", param).detach()
    return own.flatten(1) if own.ndim > 1 else own.reshape(-1, 1)


@lru_cache(maxsize=256)
def _vector(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Of eighths from ½ to 1½, with random signs, which every dtype holds exactly."""
    seeded = torch.Generator("cpu").manual_seed(0)
    draws = torch.randint(18, (size,), generator=seeded, device="cpu")
    return moved(((draws // 2 + 4) / 8 * (draws % 2 * 2 - 1)).to(dtype), device)


def _products(param: Tensor) -> Tensor:
    rows = _rows(param)
    with torch.autocast(rows.device.type, enabled=False):
        return rows.mv(_vector(rows.shape[1], rows.dtype, rows.device))


def _mark(param: Tensor) -> _Mark:
    products = _products(param).float()
    lengths = torch.linalg.vector_norm(_rows(param), dim=1).float()
    return _Mark(
        shape=param.shape,
        dtype=param.dtype,
        sharded=hasattr(param, "device_mesh"),
        products=products,
        slack=2 * lengths + products.abs(),
    )


def _following(mark: _Mark, param: Any) -> _Mark:
    """For the weight as it now lies."""
    if mark.products.device != param.device:
        products, slack = (each.to(param.device) for each in (mark.products, mark.slack))
        mark = replace(mark, products=products, slack=slack)
    if hasattr(param, "device_mesh") and not mark.sharded:
        from torch.distributed.tensor import distribute_tensor

        layout = param.device_mesh, param.placements
        products, slack = (
            distribute_tensor(each, *layout).to_local() for each in (mark.products, mark.slack)
        )
        mark = replace(mark, sharded=True, products=products, slack=slack)
    if torch.finfo(param.dtype).eps > torch.finfo(mark.dtype).eps:
        # Small numbers underflow in float16.
        mark = replace(mark, dtype=param.dtype, slack=mark.slack + torch.finfo(param.dtype).tiny)
    return mark


def _off(pairs: list[tuple[Tensor, _Mark]]) -> Tensor:
    """Whether any product is further from its mark than rounding explains."""
    found = []
    for dtype in {mark.dtype for _, mark in pairs}:
        alike = [(new, mark.products, mark.slack) for new, mark in pairs if mark.dtype == dtype]
        new, old, slack = map(torch.cat, zip(*alike, strict=True))
        near = (new - old).abs() <= max(torch.finfo(dtype).eps, _FINEST) * slack
        found.append((old.isfinite() & ~near).any())
    return torch.stack(found).any()
