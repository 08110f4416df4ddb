"""Arithmetic that every layer shares.

Model-sized vectors are tensors on the parameters' device. Vectors with one number for each
constraint entry are float64 arrays on the host.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, pad

# SIGNS * (values - limits) is positive where a lower or an upper limit is broken.
SIGNS = np.array([[-1.0], [1.0]])
# Figures, weights and norms must stay below this, so that a product of a few is still finite.
LARGEST = 1e60
# Two gradients pull against each other if their cosine is below this.
_OPPOSING_COSINE = -0.3
# torch's `norm`, `dot` and matrix products add their terms one after another, which loses digits in
# float32. So they get only this many terms at a time, and the partial results are combined.
_BLOCK = 1024
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def tightening(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """How far each entry's limits have moved inward, on the side where they moved more."""
    moves = np.subtract(old, new, out=np.zeros(old.shape), where=old != new)
    return np.maximum(SIGNS * moves, 0).max(0)


def violation(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far each value is below its lower and above its upper limit, of shape (2, entries)."""
    return np.maximum(SIGNS * (values - limits), 0)


def excess_of(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """How far each value is beyond its limits. It is negative within them."""
    return np.maximum(limits[0] - values, values - limits[1])


def divide(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.inf)


def spans(sizes: Iterable[tuple[str, int]]) -> dict[str, slice]:
    """The slice that each name takes when blocks of these sizes are laid end to end."""
    slices = {}
    start = 0
    for name, size in sizes:
        slices[name] = slice(start, start + size)
        start += size
    return slices


def opponent(
    gram: np.ndarray, multipliers: np.ndarray, places: dict[str, slice], entry: int
) -> tuple[str, int] | None:
    """The constraint and the entry in it that pull hardest against `entry`, if any does.

    Args:
        gram: The Gram matrix of all the entries' gradients.
        multipliers: The entries' multipliers, which are negative at a lower limit.
        places: Where each constraint's entries lie among them all.
    """
    lengths = np.sqrt(abs(gram.diagonal()))
    signs = np.sign(multipliers)
    cosines = divide(gram[entry], lengths * lengths[entry]) * signs * signs[entry]
    opposing = cosines < _OPPOSING_COSINE
    other = int(np.argmin(opposing * cosines * lengths * abs(multipliers)))
    if not opposing[other]:
        return None
    return next((name, other - span.start) for name, span in places.items() if other < span.stop)


def to_host(tensor: Tensor) -> np.ndarray:
    """A float64 copy of a small tensor."""
    if tensor.dtype == torch.bfloat16:
        tensor = tensor.float()
    return tensor.numpy(force=True).astype(np.float64)


def to_device(array: np.ndarray, like: Tensor) -> Tensor:
    """A copy of the array, with the dtype and the device of `like`."""
    if like.is_cpu and like.dtype in _NUMPY_TYPES:  # This way takes a third of the time.
        return torch.from_numpy(array.astype(_NUMPY_TYPES[like.dtype]))
    return moved(torch.tensor(array, dtype=like.dtype, device="cpu"), like.device)


def widest(device: torch.device) -> torch.dtype:
    """The most precise floating-point type that the device supports."""
    return torch.float32 if device.type == "mps" else torch.float64


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, in a dtype that it supports. It is non-blocking where safe."""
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
        fetched = iter(fetch([tensor for tensor in tensors if not tensor.is_cpu]))
        return [to_host(tensor) if tensor.is_cpu else next(fetched) for tensor in tensors]

    device = tensors[0].device
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32
    # `detach` and `to` take time even when they have nothing to do, so they are skipped then.
    flat = [(t.detach() if t.requires_grad else t).flatten() for t in tensors]
    flat = [t if t.dtype == dtype and t.device == device else t.to(device, dtype) for t in flat]
    joined = to_host(torch.cat(flat))
    arrays = []
    start = 0
    for tensor in tensors:
        end = start + tensor.numel()
        arrays.append(joined[start:end].reshape(tensor.shape))
        start = end
    return arrays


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
    end = left.shape[1] // _BLOCK * _BLOCK
    left_blocks = left[:, :end].unflatten(1, (-1, _BLOCK)).transpose(0, 1)
    right_blocks = right[:, :end].unflatten(1, (-1, _BLOCK)).transpose(0, 1)
    return (left_blocks @ right_blocks.mT).sum(0) + linear(left[:, end:], right[:, end:])
