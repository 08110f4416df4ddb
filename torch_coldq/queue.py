"""The virtual queues of equation (8)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

__all__ = ["DoublyBoundedQueue"]

_SIDES = ("lower", "upper")


class VirtualQueue(nn.Module):
    """An algorithm's virtual queues, with a float64 buffer for each side of each constraint.

    A side has a buffer once it has had a limit.
    """

    _buffers: dict[str, Any]

    def get(self, name: str, side: str = "upper") -> Tensor:
        """The queues of one constraint's "lower" or "upper" limits, one for each entry."""
        if _key(name, side) not in self._buffers:
            raise KeyError(f"no queue for the {side} limit of constraint {name!r}")
        return self._buffers[_key(name, side)]

    def _read(self, name: str, out: np.ndarray) -> None:
        """Fill `out`, of shape (2, ..., entries), with the lower and upper sides' queues."""
        for index, side in enumerate(_SIDES):
            buffer = self._buffers.get(_key(name, side))
            if buffer is not None:
                out[index] = buffer.numpy(force=True)

    def _write(self, name: str, queues: np.ndarray, limited: list[bool]) -> None:
        """Store the queues of the sides that are `limited`."""
        for index, side in enumerate(_SIDES):
            if limited[index]:
                self._buffers[_key(name, side)] = torch.from_numpy(queues[index].copy())

    def _take(self, other: "VirtualQueue") -> None:
        self._buffers = other._buffers

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Which buffers exist depends on the constraints seen, so the checkpoint decides.
        self._buffers.clear()
        for key, value in state_dict.items():
            if key.startswith(prefix):
                buffer = torch.empty(value.shape, dtype=torch.float64, device="cpu")
                self.register_buffer(key.removeprefix(prefix), buffer)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class DoublyBoundedQueue(VirtualQueue):
    """Q_t = max((1 − η) Q_{t−1} + [g_t(x_t)]₊, γ), from Q_1 = γ, for each limit.

    By Lemma 1, γ ≤ Q_t ≤ G/η wherever |g| ≤ G and γ < G/η. The queues are this module's
    buffers, in float64 on the CPU whatever the model's dtype and device.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = COLDQOptimizer([x], horizon=100)
        >>> optimizer.step(constraints=lambda: {"budget": x.sum() - 1})
        >>> optimizer.queue.get("budget", "upper")
        tensor([50.], dtype=torch.float64)
    """

    @staticmethod
    def _advance(queues: np.ndarray, violation: np.ndarray, eta: float, gamma: float) -> np.ndarray:
        """Equation (8). A queue of 0 belongs to a new limit, and starts at γ."""
        return np.maximum((1 - eta) * queues + violation * (queues > 0), gamma)


def _key(name: str, side: str) -> str:
    """A buffer's name. Dots are escaped, since torch forbids them there."""
    return f"{name}:{side}".replace("%", "%25").replace(".", "%2E")
