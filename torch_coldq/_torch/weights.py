"""The trainable parameters, seen as the one vector x."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._core.arrays import LARGEST, fetch
from ..domains import Domain, _Product
from .private import is_from_fsdp1, private

Group = dict[str, Any]
# Each pair is a trainable parameter's position, and its size on this rank.
WeightLayout = list[list[int]]


class Block(NamedTuple):
    """One parameter group's part of x."""

    group: Group
    span: slice
    params: list[Tensor]


def is_trainable(param: Tensor) -> bool:
    """Whether it requires grad and has a shape, which a lazy module's lacks until it is run."""
    return param.requires_grad and not is_lazy(param)


class Weights:
    """Reads and writes the trainable parameters as one vector, in float32 at least.

    Trainers swap, freeze and add parameters at any time, so ask `still_fit` before each use. Under
    FSDP2 the vector is this rank's shard.
    """

    def __init__(self, groups: list[Group]) -> None:
        self.params: list[Tensor] = []
        self.blocks: list[Block] = []
        layout: WeightLayout = []
        size = position = 0
        # Groups under the optimizer's domain come first, so that every domain covers one span.
        for group in sorted(groups, key=lambda group: group.get("domain") is not None):
            start, members = size, []
            for param in dict.fromkeys(group["params"]):
                position += 1
                if is_trainable(param):
                    members.append(param)
                    layout.append([position, local(param).numel()])
                    size += layout[-1][1]
            if members:
                self.params += members
                self.blocks.append(Block(group, slice(start, size), members))
        if not self.params:
            raise ValueError("the optimizer has no parameter with requires_grad=True")
        self.layout, self.size = layout, size
        self.dtypes = {param.dtype for param in self.params}
        self.dtype = torch.float64 if torch.float64 in self.dtypes else torch.float32
        self.device = self.params[0].device
        self._several_devices = any(param.device != self.device for param in self.params[1:])
        self.mesh = getattr(self.params[0], "device_mesh", None)
        self._check()
        self._signature = _signature(groups)
        # The signature has the ids of these objects. Holding them keeps the ids from being reused.
        self._held = [(group, list(group["params"])) for group in groups]

    def still_fit(self, groups: list[Group]) -> bool:
        """Whether the groups have the same trainable parameters as when this was made."""
        return self._signature == _signature(groups)

    def _check(self) -> None:
        if not all(dtype.is_floating_point for dtype in self.dtypes):
            raise TypeError("complex parameters are not supported: use torch.view_as_real")
        if is_from_fsdp1(self.params[0]):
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
            pieces.append((tensor.to(self.device) if self._several_devices else tensor).flatten())
        vector = torch.cat(pieces) if len(pieces) > 1 else pieces[0].clone()
        return vector if vector.dtype == self.dtype else vector.to(self.dtype)

    def read(self) -> Tensor:
        return self.flatten(self.params)

    def gradient(self) -> Tensor:
        return self.flatten([param.grad for param in self.params])

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        if len(self.layout) == 1:
            return [vector]
        return vector.split_with_sizes([size for _, size in self.layout])

    def write(self, vector: Tensor) -> None:
        write_weights(self.params, self.split(vector))

    def spread(self, numbers: list[float]) -> Tensor:
        """One number for each group as one for each weight, or as a scalar if all are equal."""
        if len(set(numbers)) == 1:
            return torch.scalar_tensor(numbers[0], dtype=self.dtype, device=self.device)
        vector = self.zeros()
        for block, number in zip(self.blocks, numbers, strict=True):
            vector[block.span] = number
        return vector

    def domain(self, default: Domain | None) -> Domain | None:
        """X: a group's own domain covers that group, and `default` covers the rest together."""
        shared = [block for block in self.blocks if block.group.get("domain") is None]
        covered = [(b.group["domain"], b.span, b.params) for b in self.blocks[len(shared) :]]
        if shared and default is not None:
            members = [param for block in shared for param in block.params]
            covered.append((default, slice(0, shared[-1].span.stop), members))
        if not covered:
            return None
        for domain, _, _ in covered:
            if self.mesh is not None and not isinstance(getattr(domain, "lower", None), float):
                raise ValueError(
                    "with FSDP2 the domain must be a Box with numbers for bounds. "
                    "Give any other limit to observe(), as a Constraint"
                )
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        parts = [(span, domain._fit(params, like)) for domain, span, params in covered]
        if len(parts) == 1 and parts[0][0] == slice(0, self.size):
            return parts[0][1]
        return _Product(parts)

    @contextmanager
    def gradients_replaced(self, gradients: Sequence[Tensor | None]) -> Iterator[None]:
        """A block in which each parameter's `.grad` is the given one."""
        kept = [param.grad for param in self.params]
        try:
            for param, gradient in zip(self.params, gradients, strict=True):
                param.grad = gradient
            yield
        finally:
            for param, gradient in zip(self.params, kept, strict=True):
                param.grad = gradient

    def gradients_plus(self, vector: Tensor) -> list[Tensor | None]:
        """`.grad` + `vector`, for each parameter. One that neither reaches stays None."""
        sums: list[Tensor | None] = []
        for param, piece in zip(self.params, self.split(vector), strict=True):
            gradient = param.grad
            if gradient is None and self.mesh is None and not piece.any():
                sums.append(None)
            elif gradient is not None and gradient.is_sparse:
                sparse = piece.view_as(param).to(param).to_sparse(gradient.sparse_dim())
                sums.append(gradient + sparse)
            else:
                total = torch.zeros_like(param) if gradient is None else gradient.clone()
                shard = local(total)
                shard.add_(piece.view_as(shard).to(shard.device))
                sums.append(total)
        return sums

    def norms(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """The norm of each tensor that is not None. It is rough, and only for finding overflow."""
        present = [
            private(tensor, "_values")() if tensor.is_sparse else local(tensor)
            for tensor in tensors
            if tensor is not None
        ]
        if not present:
            return torch.zeros(0, device=self.device)
        norms = private(torch, "_foreach_norm")(present, dtype=self.dtype)
        if self._several_devices:
            norms = [norm.to(self.device) for norm in norms]
        return torch.stack(norms)

    def gradient_norms(self) -> Tensor:
        return self.norms([param.grad for param in self.params])

    def check_gradients(self, norms: np.ndarray) -> None:
        """Raise unless the gradients with these norms are finite, and small enough to square."""
        params = [param for param in self.params if param.grad is not None]
        for param, norm in zip(params, norms.tolist(), strict=True):
            if not norm < LARGEST:
                raise ValueError(
                    f"the loss's gradient is not finite for a parameter of shape "
                    f"{tuple(param.shape)}, so the step was not taken"
                )

    def check_fits(self, vector: Tensor, what: str = "the new point") -> None:
        """Raise unless `vector` is finite in the parameters' dtypes."""
        narrow = vector.half().float() if torch.float16 in self.dtypes else vector
        if not math.isfinite(narrow.sum()):
            raise not_finite(what)


def _signature(groups: list[Group]) -> list[Any]:
    """All that a `Weights` depends on, in a form that is quick to compare."""
    return [
        (
            id(group),
            group.get("domain") is None,
            [(id(p), is_trainable(p) and (p.shape, p.dtype, p.device)) for p in group["params"]],
        )
        for group in groups
    ]


def not_finite(what: str) -> ValueError:
    return ValueError(f"{what} is not finite, so the step was not taken: check lr and eps")


def copy_weights(params: Sequence[Tensor]) -> list[Tensor]:
    """A copy of this rank's part of each weight, on its own device and in its own dtype."""
    return [local(param).detach().clone() for param in params]


def write_weights(params: Sequence[Tensor], values: Iterable[Tensor]) -> None:
    """Overwrite this rank's part of each weight. The values may be flat."""
    for param, value in zip(params, values, strict=True):
        target = local(param).detach()
        target.copy_(value.view_as(target))
    torch.clear_autocast_cache()  # Otherwise the next forward pass would use the old weights.


def checksums(params: Iterable[Tensor]) -> list[bytes]:
    """For each weight, bytes that change with it, even by one small step.

    Version counters would miss a fused optimizer's step. A softmax's gradient leaves the sum of its
    layer as it is, so the first number is included beside the sum.
    """
    with torch.no_grad():
        parts = [local(param).flatten() for param in params if not param.is_meta]
        pairs = [torch.cat([p.sum(0, True, dtype=torch.float32), p[:1].float()]) for p in parts]
    return [pair.tobytes() for pair in fetch(pairs)]


def learning_rate(group: Group) -> float:
    """A group's lr, or 1 if its optimizer works out its own."""
    return 1.0 if group.get("lr") is None else float(group["lr"])


def scale_(tensors: Sequence[Tensor], factors: list[float]) -> None:
    """Multiply each tensor by its factor, in place."""
    private(torch, "_foreach_mul_")(list(tensors), factors)


def local(tensor: Tensor) -> Tensor:
    """This rank's shard of a DTensor, or any other tensor as it is."""
    return private(tensor, "_local_tensor") if hasattr(tensor, "device_mesh") else tensor


def local_indices(param: Any, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where these flat indices of a parameter lie in this rank's shard, and which it holds."""
    if not hasattr(param, "device_mesh"):
        return indices, np.ones(len(indices), dtype=bool)
    mesh, axis, shape = param.device_mesh, param.placements[0].dim, local(param).shape
    places = np.array(np.unravel_index(indices, param.shape))
    places[axis] -= mesh.get_local_rank() * math.ceil(param.shape[axis] / mesh.size())
    held = (places[axis] >= 0) & (places[axis] < shape[axis])
    # An index that another rank holds becomes 0, even in a shard that is empty.
    return np.ravel_multi_index(tuple(places * held), np.maximum(shape, 1).tolist()), held
