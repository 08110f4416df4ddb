"""Arithmetic that every layer shares.

Model-sized vectors are tensors on the parameters' device. Vectors with one number for each
constraint entry are float64 arrays on the host.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, pad

SIGNS = np.array([[-1.0], [1.0]])  # of the lower and the upper side
LARGEST = 1e60  # of a figure, weight or norm, so that products of a few stay finite
_OPPOSITE = -0.3  # the cosine between two terms, below which they pull against each other

# `norm`, `dot` and matrix products add their terms one after another, which loses digits in
# float32. So they are given only this many at a time, and `sum`, which adds in a tree, the rest.
_BLOCK = 1024
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def tightening(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """How far each entry's limits have moved inward, on the side where they moved more."""
    moves = np.subtract(old, new, out=np.zeros(old.shape), where=old != new)
    return np.maximum(SIGNS * moves, 0).max(0)


def violation(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[g]₊ for each side of each entry, of shape (2, N)."""
    return np.maximum(SIGNS * (values - limits), 0)


def divide(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def spans(sizes: Iterable[tuple[str, int]]) -> dict[str, slice]:
    """Where each name lies when all are laid end to end."""
    end = 0
    return {name: slice(end, end := end + size) for name, size in sizes}


def opponent(
    gram: np.ndarray, multipliers: np.ndarray, places: dict[str, slice], entry: int
) -> tuple[str, int] | None:
    """The constraint and entry whose term pulls hardest against this entry's, if any does."""
    lengths, signs = np.sqrt(abs(gram.diagonal())), np.sign(multipliers)
    cosines = divide(gram[entry], lengths * lengths[entry]) * signs * signs[entry]
    other = int(np.argmin((cosines < _OPPOSITE) * cosines * lengths * abs(multipliers)))
    if not cosines[other] < _OPPOSITE:
        return None
    return next((n, other - span.start) for n, span in places.items() if other < span.stop)


def to_host(tensor: Tensor) -> np.ndarray:
    """A float64 copy of a small tensor."""
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return tensor.numpy(force=True).astype(np.float64)


def to_device(array: np.ndarray, like: Tensor) -> Tensor:
    if like.is_cpu and like.dtype in _NUMPY:  # the same, in a third of the time
        return torch.from_numpy(array.astype(_NUMPY[like.dtype]))
    return moved(torch.tensor(array, dtype=like.dtype, device="cpu"), like.device)


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`, in a type that it has, and without a wait wherever that is safe."""
    if tensor.device == device:
        return tensor
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest(device))
    # MPS may read the source only after it has been freed.
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def fetch(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """`to_host` of each tensor, with one wait for the device in place of one for each."""
    if len(tensors) < 2:
        return [to_host(tensor) for tensor in tensors]
    if len({tensor.is_cpu for tensor in tensors}) > 1:
        far = iter(fetch([tensor for tensor in tensors if not tensor.is_cpu]))
        return [to_host(tensor) if tensor.is_cpu else next(far) for tensor in tensors]
    device, dtypes = tensors[0].device, {tensor.dtype for tensor in tensors}
    dtype = torch.float64 if torch.float64 in dtypes else torch.float32
    flat = [(t.detach() if t.requires_grad else t).flatten() for t in tensors]
    flat = [t if t.dtype == dtype and t.device == device else t.to(device, dtype) for t in flat]
    joined, end = to_host(torch.cat(flat)), 0
    return [joined[end : (end := end + t.numel())].reshape(t.shape) for t in tensors]


def norm(tensor: Tensor) -> Tensor:
    """The Euclidean norm, accurate at any size. Its gradient at 0 is 0."""
    vector = tensor.flatten()
    while len(vector) > _BLOCK:
        vector = pad(vector, (0, -len(vector) % _BLOCK)).view(-1, _BLOCK).norm(dim=1)
    return vector.norm()


def inner(left: Tensor, right: Tensor) -> Tensor:
    """left @ right.T for matrices with long rows, accurate at any length."""
    if left.shape[1] <= _BLOCK or left.dtype == torch.float64:
        return linear(left, right)
    whole = left.shape[1] // _BLOCK * _BLOCK
    first, second = (m[:, :whole].unflatten(1, (-1, _BLOCK)).transpose(0, 1) for m in (left, right))
    return (first @ second.mT).sum(0) + linear(left[:, whole:], right[:, whole:])
