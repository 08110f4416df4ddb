"""Noticing that a constraint depends on weights which something else is moving."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._arrays import fetch
from .._reading import Reading
from .._torch import graph
from .._torch.weights import Weights


class _Watch(NamedTuple):
    params: list[Tensor]
    sums: list[float]
    steps: int = 0


class UnheldWeights:
    """Trainable weights in a constraint's graph that the optimizer does not hold.

    Left alone they do no harm. So they are watched, ever more rarely, and named once they move.
    """

    def __init__(self) -> None:
        self._watches: dict[str, _Watch | None] = {}

    def look(self, readings: dict[str, Reading], weights: Weights) -> None:
        if weights.mesh is not None:  # FSDP2's graphs hold gathered copies of the weights
            return
        for name, reading in readings.items():
            if name not in self._watches and reading.value.requires_grad:
                held = set(weights.params)
                params = [
                    p for p in graph.parameters(list(graph.nodes([reading.value]))) if p not in held
                ]
                self._watches[name] = _Watch(params, _sums(params)) if params else None

    def warnings(self, weights: Weights) -> list[str]:
        messages = []
        for name, watch in self._watches.items():
            if watch is None:
                continue
            self._watches[name] = watch = watch._replace(steps=watch.steps + 1)
            if watch.steps.bit_count() > 1:
                continue
            held, pairs = set(weights.params), zip(watch.sums, _sums(watch.params), strict=True)
            moved = [
                p for p, (a, b) in zip(watch.params, pairs, strict=True) if a != b and p not in held
            ]
            if moved:
                self._watches[name] = None
                messages.append(
                    f"constraint {name!r} depends on weights that this optimizer does not hold, "
                    f"such as one of shape {tuple(moved[0].shape)}, and another optimizer is "
                    "moving them. The limit may be broken while the report shows it met. Wrap "
                    "them together: COLDQOptimizer.wrap([first, second])"
                )
        return messages


def _sums(params: list[Tensor]) -> list[float]:
    with torch.no_grad():
        return [total.item() for total in fetch([p.abs().sum(dtype=torch.float32) for p in params])]
