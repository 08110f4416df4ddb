"""Finding out, by trying, whether a graph survives more than one backward pass.

Some do not, and some of those say nothing: a fused kernel may write its result over the tensors
that it saved, so that the next pass, which is the loss's, comes out wrong.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.reading import Reading
from . import graph
from .backward import ONE_PASS, Passes, explain
from .ranks import Ranks
from .weights import Weights

_KEPT = 1024  # numbers compared, of each gradient that a custom function sends on
_TOLERANCE = 0.02  # above a half-precision kernel's own differences between runs


class Trials:
    """Tries each constraint once, and again if other custom functions turn up in its graph."""

    def __init__(self) -> None:
        self._half: dict[tuple[str, frozenset[str]], bool] = {}

    def passes(self, readings: dict[str, Reading], weights: Weights, ranks: Ranks) -> Passes:
        """The means to differentiate these values. Raises if their graph cannot stand it."""
        values = {name: r.value for name, r in readings.items() if r.value.requires_grad}
        nodes = list(graph.nodes(list(values.values())))
        custom = [node for node in nodes if graph.is_custom(node)]
        kinds = frozenset(node.name() for node in custom)
        if any((name, kinds) not in self._half for name in values):
            try:
                _try_twice(list(values.values()), custom, Passes(weights, ranks))
            except Exception as error:
                explain(error, list(values))
            half = torch.float16 in weights.dtypes or any(map(graph.is_half, nodes))
            self._half |= {(name, kinds): half for name in values}
        half = any(self._half[name, kinds] for name in values)
        return Passes(weights, ranks, half, plain=not custom and not ranks.sharded)


def _try_twice(values: list[Tensor], custom: list[graph.Node], passes: Passes) -> None:
    for node in custom:
        if graph.is_reentrant(node):
            raise RuntimeError("activation checkpointing needs use_reentrant=False")
        if graph.is_static_ddp(node):
            raise ValueError(
                "DistributedDataParallel allows a second backward pass only with "
                f"static_graph=False. {ONE_PASS}"
            )
    first = _probe(values, custom, passes)
    try:
        second = _probe(values, custom, passes)
    except (AttributeError, LookupError, TypeError, AssertionError) as error:
        raise RuntimeError(f"a second pass raised {error!r}") from error
    for (name, old), (_, new) in zip(first, second, strict=False):
        if not (new - old).norm() <= _TOLERANCE * old.norm():
            raise RuntimeError(
                f"{name} gave another gradient the second time, as kernels do that write over "
                "their saved tensors. This batch's graph is spoilt, so run its forward pass again"
            )


def _probe(
    values: list[Tensor], custom: list[graph.Node], passes: Passes
) -> list[tuple[str, Tensor]]:
    """What each custom function sends on when given seeded noise. The true gradient might be 0."""
    sent: list[tuple[str, Tensor]] = []

    def dense(gradient: Tensor | None) -> bool:
        return type(gradient) is Tensor and gradient.is_floating_point() and not gradient.is_sparse

    def noise(gradient: Tensor) -> Tensor:
        generator = torch.Generator(gradient.device).manual_seed(0)
        return torch.empty_like(gradient).uniform_(0.25, 0.75, generator=generator)

    def keep(name: str, gradients: Any, _: Any) -> None:
        for flat in (gradient.flatten() for gradient in gradients if dense(gradient)):
            sent.append((name, flat[:: len(flat) // _KEPT | 1].float().nan_to_num(0, 0, 0)))

    with ExitStack() as hooks:
        for node in custom:
            hooks.enter_context(
                node.register_prehook(lambda gs: tuple(noise(g) if dense(g) else g for g in gs))
            )
            hooks.enter_context(node.register_hook(partial(keep, node.name())))
        passes.gradients(values, [torch.ones_like(value) for value in values])
    return sent
