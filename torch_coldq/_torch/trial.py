"""Finding out, by trying, whether a graph survives more than one backward pass.

Some do not, and some of those raise no error: a fused kernel may write its result over the tensors
that it saved, so that the next pass, which is the loss's, comes out wrong. So the trial runs two
passes, and checks that each custom backward function returns the same in both.
"""

from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from .._core.reading import Reading
from . import graph
from .backward import ONE_PASS, BackwardPasses, Gradients, explaining_errors, has_half
from .ranks import Ranks
from .weights import Weights

_COMPARED = 1024  # About this many numbers are compared, of each gradient that a function returns.
_TOLERANCE = 0.02  # This relative difference is more than half-precision kernels show between runs.


class Trials:
    """Tries each constraint once, and again if other custom functions turn up in its graph."""

    def __init__(self) -> None:
        # Each key is a constraint that has passed, with the names of its graph's custom functions.
        self._has_half: dict[tuple[str, frozenset[str]], bool] = {}

    def passes(
        self, readings: dict[str, Reading], weights: Weights, ranks: Ranks
    ) -> BackwardPasses:
        """The passes that suit these values' graph. Raises if it survives only one pass."""
        values = {name: r.value for name, r in readings.items() if r.value.requires_grad}
        nodes = list(graph.nodes(list(values.values())))
        custom = [node for node in nodes if graph.is_custom(node)]
        functions = frozenset(node.name() for node in custom)
        keys = [(name, functions) for name in values]
        if any(key not in self._has_half for key in keys):
            with explaining_errors(list(values)):
                _try_twice(list(values.values()), custom, BackwardPasses(weights, ranks))
            self._has_half |= dict.fromkeys(keys, has_half(nodes, weights))
        half = any(self._has_half[key] for key in keys)
        return BackwardPasses(weights, ranks, half, builtin=not custom and not ranks.sharded)


def _try_twice(values: list[Tensor], custom: list[graph.Node], passes: BackwardPasses) -> None:
    for node in custom:
        if graph.is_reentrant(node):
            raise RuntimeError("activation checkpointing needs use_reentrant=False")
        if graph.is_static_ddp(node):
            raise ValueError(
                "DistributedDataParallel allows a second backward pass only with "
                f"static_graph=False. {ONE_PASS}"
            )
    first = _record_pass(values, custom, passes)
    try:
        second = _record_pass(values, custom, passes)
    except (AttributeError, LookupError, TypeError, AssertionError) as error:
        # These come from a function that deleted its saved state in the first pass.
        raise RuntimeError(f"a second pass raised {error!r}") from error
    for (name, old), (_, new) in zip(first, second, strict=False):
        if not (new - old).norm() <= _TOLERANCE * old.norm():
            raise RuntimeError(
                f"{name} gave another gradient the second time, as kernels do that write over "
                "their saved tensors. This batch's graph is spoilt, so run its forward pass again"
            )


def _record_pass(
    values: list[Tensor], custom: list[graph.Node], passes: BackwardPasses
) -> list[tuple[str, Tensor]]:
    """Run a pass, and keep a sample of each gradient that a custom function returns, by its name.

    Each function is fed fixed noise, since its true incoming gradient may be 0 and hide a fault.
    """
    samples: list[tuple[str, Tensor]] = []

    def record(name: str, returned: Gradients, _: Gradients) -> None:
        for gradient in returned:
            if gradient is not None and _is_dense(gradient):
                flat = gradient.flatten()
                stride = len(flat) // _COMPARED | 1  # An odd stride seldom stays in one column.
                samples.append((name, flat[::stride].float().nan_to_num(0, 0, 0)))

    with ExitStack() as hooks:
        for node in custom:
            hooks.enter_context(node.register_prehook(lambda given: tuple(map(_noise, given))))
            hooks.enter_context(node.register_hook(partial(record, node.name())))
        passes.gradients(values, [torch.ones_like(value) for value in values])
    return samples


def _noise(gradient: Tensor | None) -> Tensor | None:
    """Noise in place of a dense gradient. It is the same on each call."""
    if gradient is None or not _is_dense(gradient):
        return gradient
    generator = torch.Generator(gradient.device).manual_seed(0)
    return torch.empty_like(gradient).uniform_(0.25, 0.75, generator=generator)


def _is_dense(gradient: Tensor) -> bool:
    return type(gradient) is Tensor and gradient.is_floating_point() and not gradient.is_sparse
