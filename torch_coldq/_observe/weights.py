"""The trainable parameters, seen as the one vector x."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..domains import _Domain, _Product

Group = dict[str, Any]
Layout = list[list[int]]  # each trainable parameter's position and size


class Weights:
    """Built anew for each call, since trainers swap, freeze and add parameters at any time.

    Under FSDP2 the vector is this rank's shard. It is never less precise than float32.
    """

    def __init__(self, groups: list[Group]) -> None:
        self.params: list[Tensor] = []
        self.groups: list[tuple[Group, slice, list[Tensor]]] = []
        layout: Layout = []
        size = position = 0
        # Groups under the optimizer's domain come first, so that every domain covers one span.
        for group in sorted(groups, key=lambda group: group.get("domain") is not None):
            start, members = size, []
            for param in dict.fromkeys(group["params"]):
                position += 1
                if param.requires_grad:
                    members.append(param)
                    layout.append([position, local(param).numel()])
                    size += layout[-1][1]
            if members:
                self.params += members
                self.groups.append((group, slice(start, size), members))
        if not self.params:
            raise ValueError("the optimizer has no parameter with requires_grad=True")
        self.layout, self.size = layout, size
        self.dtypes = {param.dtype for param in self.params}
        self.dtype = torch.float64 if torch.float64 in self.dtypes else torch.float32
        self.device = self.params[0].device
        self._scattered = any(param.device != self.device for param in self.params[1:])
        self.mesh = getattr(self.params[0], "device_mesh", None)
        self._check()

    def _check(self) -> None:
        if not all(dtype.is_floating_point for dtype in self.dtypes):
            raise TypeError("complex parameters are not supported: use torch.view_as_real")
        if hasattr(self.params[0], "_is_flat_param") or hasattr(self.params[0], "_fsdp_flattened"):
            raise ValueError("FullyShardedDataParallel is not supported: use fully_shard (FSDP2)")
        if not any(hasattr(param, "device_mesh") for param in self.params):
            return
        for param in self.params:
            placements: Sequence[Any] = getattr(param, "placements", ())
            if len(placements) != 1 or not placements[0].is_shard():
                raise ValueError(
                    "with FSDP2, every trainable parameter must be sharded over one "
                    "one-dimensional mesh: call fully_shard on the root module, with such a mesh"
                )

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from one tensor for each parameter, where None is zeros."""
        pieces = []
        for tensor, (_, size) in zip(tensors, self.layout, strict=True):
            if tensor is None:
                tensor = torch.zeros((), dtype=self.dtype, device=self.device).expand(size)
            elif tensor.is_sparse:
                tensor = tensor.to_dense()
            elif self.mesh is not None:
                tensor = local(tensor)
            pieces.append((tensor.to(self.device) if self._scattered else tensor).flatten())
        vector = torch.cat(pieces)
        return vector if vector.dtype == self.dtype else vector.to(self.dtype)

    def read(self) -> Tensor:
        return self.flatten(self.params)

    def gradient(self) -> Tensor:
        return self.flatten([param.grad for param in self.params])

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.split_with_sizes([size for _, size in self.layout])

    def write(self, vector: Tensor) -> None:
        for param, piece in zip(self.params, self.split(vector), strict=True):
            target = param if self.mesh is None else local(param)
            target.copy_(piece.view_as(target))
        torch.clear_autocast_cache()  # or the next forward pass would use the old weights

    def spread(self, numbers: list[float]) -> Tensor:
        """One number for each group as one for each weight, or as a scalar if all are equal."""
        if len(set(numbers)) == 1:
            return torch.scalar_tensor(numbers[0], dtype=self.dtype, device=self.device)
        vector = self.zeros()
        for (_, span, _), number in zip(self.groups, numbers, strict=True):
            vector[span] = number
        return vector

    def domain(self, default: _Domain | None) -> _Domain | None:
        """X: a group's own domain covers that group, and `default` covers the rest together."""
        shared = [entry for entry in self.groups if entry[0].get("domain") is None]
        covered = [(g["domain"], span, params) for g, span, params in self.groups[len(shared) :]]
        if shared and default is not None:
            members = [param for _, _, params in shared for param in params]
            covered.append((default, slice(0, shared[-1][1].stop), members))
        for domain, _, _ in covered:
            if self.mesh is not None and not isinstance(getattr(domain, "lower", None), float):
                raise ValueError(
                    "with FSDP2 the domain must be a Box with numbers for bounds. "
                    "Give any other limit to observe(), as a Constraint"
                )
        like = torch.empty(0, dtype=self.dtype, device=self.device) if covered else self.params[0]
        parts = [(span, domain._fit(params, like)) for domain, span, params in covered]
        if len(parts) == 1 and parts[0][0] == slice(0, self.size):
            return parts[0][1]
        return _Product(parts) if parts else None

    def check_gradients(self) -> None:
        """Raise unless the loss's gradients are finite, and small enough to square."""
        params = [param for param in self.params if param.grad is not None]
        grads = [
            g._values() if g.is_sparse else local(g) for p in params if (g := p.grad) is not None
        ]
        if not grads:
            return
        norms = torch._foreach_norm(grads, dtype=self.dtype)
        norms = tuple(norm.to(self.device) for norm in norms) if self._scattered else norms
        for param, norm in zip(params, torch.stack(norms).tolist(), strict=True):
            if not math.isfinite(norm):
                raise ValueError(
                    f"the loss's gradient is not finite for a parameter of shape "
                    f"{tuple(param.shape)}, so the step was not taken"
                )

    def check_fits(self, vector: Tensor, what: str = "the new point") -> None:
        """Raise unless `vector` is finite in the parameters' dtypes."""
        narrow = vector.half().float() if torch.float16 in self.dtypes else vector
        if not math.isfinite(narrow.sum()):
            raise ValueError(f"{what} is not finite, so the step was not taken: check lr and eps")


def local(tensor: Tensor) -> Tensor:
    """This rank's part of a tensor."""
    return getattr(tensor, "_local_tensor", tensor)
