"""Adding Σ price · value to a loss's gradient, while the loss's own value stays as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A gradient that arrives at the loss with a factor this large carries a loss scale, which someone
# will divide out again, so the term must carry it too. A smaller factor, such as 1/k for
# accumulation, weighs the loss alone: the term's own weights already add up over micro-batches.
_LEAST_SCALE = 16.0
_ORDER = count(1)


class LossScale(NamedTuple):
    """What the last step showed of how the user's loop scales the loss."""

    parts: float = 1.0  # the loss scale, over the factor that reaches one micro-batch's loss
    certain: bool = False  # a GradScaler is at work, however small its scale


def loss_scale(upstream: list[float], scaler: bool, told: float | None) -> tuple[float, LossScale]:
    """A step's loss scale, from the factors that reached its losses or as a GradScaler told it."""
    if not (scaler or max(upstream) >= _LEAST_SCALE) or not 0 < sum(upstream) < float("inf"):
        return 1.0, LossScale(len(upstream), scaler)
    scale = told or sum(upstream)
    return scale, LossScale(scale * len(upstream) / sum(upstream), scaler)


@dataclass
class Backward:
    """What the user's backward pass did with one result of `constrain`."""

    upstream: Tensor | None = None  # the factor that reached the loss
    gradient: Tensor | None = None  # all of `.grad` after the latest pass, before any clipping
    order: int = 0  # higher for a later pass


class LaterPasses:
    """Notices a backward pass that adds to `.grad` after the term's, as a second loss's does."""

    def __init__(self) -> None:
        self._params: Sequence[Tensor] = ()
        self._tables: list[Any] = []  # of each weight's hooks. Registering in each step is slow

    def listen(self, params: Sequence[Tensor], finish: Callable[[], None]) -> None:
        """Call `finish` at the end of the next pass that reaches these weights."""
        waiting = [finish]

        def hook(_: Tensor) -> None:
            if waiting:
                _after_backward(waiting.pop())

        if params is not self._params:
            self.stop()
            self._params, self._tables = params, []
            for param in (param for param in params if param.requires_grad):
                param.register_post_accumulate_grad_hook(hook).remove()
                self._tables.append(param._post_accumulate_grad_hooks)
        for table in self._tables:
            table[id(self)] = hook

    def stop(self) -> None:
        for table in self._tables:
            table.pop(id(self), None)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LaterPasses, ()  # a copy of the weights has no hooks


def _after_backward(callback: Callable[[], None]) -> None:
    """Queued twice, so as to run after DDP's and FSDP2's own last steps."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def with_term(
    loss: Tensor,
    values: Sequence[Tensor],
    prices: Sequence[Tensor],
    scaling: LossScale,
    read_gradient: Callable[[], Tensor],
    listen: Callable[[Callable[[], None]], None],
    alone: bool,
) -> tuple[Tensor, Backward]:
    """The loss with the term in its gradient, and the record that its backward pass fills in.

    With `alone`, the gradient is the term's and not the loss's.
    """
    backward = Backward()

    def finish() -> None:
        backward.gradient, backward.order = read_gradient(), next(_ORDER)
        listen(finish)

    def seeds(upstream: Tensor) -> list[Tensor]:
        _after_backward(finish)
        backward.upstream = size = (upstream.float() if upstream.itemsize < 4 else upstream).abs()
        size = size.reshape(()) if size.ndim else size
        scaled = size >= (0 if scaling.certain else _LEAST_SCALE)
        factor = torch.where(scaled, size * scaling.parts, size.sign())
        return [0 * upstream if alone else upstream, *(p * factor.to(p.device) for p in prices)]

    return _Term.apply(seeds, loss, *values), backward


class _Term(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, seeds: Callable[..., Any], loss: Tensor, *values: Tensor) -> Tensor:
        ctx.seeds = seeds
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.seeds(upstream)
