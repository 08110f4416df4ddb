"""The few directions in which the weights may move. Each tensor stays on its parameter's device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_device
from .._predictions.batch import precise
from .._torch.graph import is_half, is_reentrant, nodes

# In float16, a backward pass starts from the largest of these at which it does not overflow.
_LOSS_SCALES = 2.0**10, 1.0, 2.0**-10


class Span:
    """The weights eˢ (x + Σ aᵢ dᵢ), around the present ones x. A *place* is the aᵢ, and then s.

    Scaling the weights changes few predictions, so in this form s and the aᵢ hardly interact.

    Args:
        directions: For each parameter, a matrix with its part of each dᵢ as a row.
        scaled: Whether eˢ applies to each parameter.
    """

    def __init__(self, params: list[Tensor], directions: list[Tensor], scaled: list[bool]) -> None:
        self._params, self._directions, self._scaled = params, directions, scaled
        self._base, self._scale = copy(params), 1.0
        self.size = len(directions[0]) + 1

    def move(self, place: np.ndarray) -> None:
        self._scale = float(np.exp(place[-1]))
        for n, (base, rows) in enumerate(zip(self._base, self._directions, strict=True)):
            with torch.autocast(rows.device.type, enabled=False):
                weights = base + (to_device(place[:-1], rows) @ rows).view_as(base)
            self._params[n].detach().copy_(weights * self._scale if self._scaled[n] else weights)
        torch.clear_autocast_cache()

    def slopes(self, value: Tensor) -> Tensor:
        """The value's derivative by the place, at the present one."""
        total = self._directions[0].new_zeros(self.size)
        for n, gradient in enumerate(gradient_of(value, self._params)):
            if gradient is None:
                continue
            rows, weights = self._directions[n], self._params[n].detach().flatten()
            with torch.autocast(rows.device.type, enabled=False):
                along = torch.cat([rows @ gradient, (weights * gradient).sum()[None]]).to(total)
            along[:-1] *= self._scale if self._scaled[n] else 1
            along[-1] *= self._scaled[n]
            total += along
        return total


def write(params: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for param, value in zip(params, values, strict=True):
        param.detach().copy_(value)
    torch.clear_autocast_cache()  # Otherwise the next forward pass would use the old weights.


def copy(params: Sequence[Tensor]) -> list[Tensor]:
    return [param.detach().clone() for param in params]


def gradient_of(value: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
    """Flat, in float32 at least, and None for an input that is not used. `.grad` is left alone."""
    if not value.requires_grad:
        return [None] * len(inputs)
    graph = list(nodes([value]))
    if any(map(is_reentrant, graph)):
        raise ValueError(
            "finishing cannot take gradients through a reentrant activation checkpoint. Pass "
            "use_reentrant=False to it, or turn checkpointing off while you finish"
        )
    half = any(map(is_half, graph))
    flat: list[Tensor | None] = []
    for scale in _LOSS_SCALES if half else [1.0]:
        found = torch.autograd.grad(scale * value, inputs, retain_graph=half, allow_unused=True)
        flat = [g if g is None else precise(g.to_dense().flatten()) / scale for g in found]
        if not half or all(g is None or g.isfinite().all() for g in flat):
            break
    return flat
