"""Adding Σ price · value to a loss's gradient, while the loss's own value stays as it is.

`constrain` returns the loss through a custom autograd function that also takes the values as
inputs. In the user's backward pass, it hands each value its price as a gradient. It also sees the
*upstream* gradient, which is whatever factor the user's loop has put on the loss.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .private import private

# An upstream factor this large contains a loss scale, which someone will divide out again, so the
# term must be scaled too. A smaller factor, such as 1/k for accumulation, weighs the loss alone:
# the term's own weights already add up over micro-batches.
_LEAST_SCALE = 16.0
_PASS_NUMBERS = count(1)


class LossScale(NamedTuple):
    """What the last step showed of how the user's loop scales the loss. Checkpoints hold it."""

    # The loss scale is this many times one micro-batch's upstream factor, as it is k times that
    # factor in a loop that divides each of k losses by k.
    parts: float = 1.0
    certain: bool = False  # A GradScaler is in use, so even a small factor contains a loss scale.


def loss_scale(upstream: list[float], scaler: bool, told: float | None) -> tuple[float, LossScale]:
    """A step's loss scale, and what to expect of the next step.

    Args:
        upstream: Each micro-batch's upstream factor. They add up to the loss scale, if any.
        scaler: Whether a GradScaler called the step.
        told: The scale that it gave, if it gave one.
    """
    total = sum(upstream)
    is_scaled = scaler or max(upstream) >= _LEAST_SCALE
    if not (is_scaled and 0 < total < math.inf):
        return 1.0, LossScale(len(upstream), scaler)
    scale = told or total
    return scale, LossScale(scale * len(upstream) / total, scaler)


@dataclass
class Backward:
    """What the user's backward pass did with one result of `constrain`."""

    upstream: Tensor | None = None  # The upstream factor's size, set when the pass begins.
    gradient: Tensor | None = None  # `.grad` as the latest pass left it, before any clipping.
    order: int = 0  # A record whose gradient was read later has a higher number.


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

    Args:
        prices: The gradient to send to each of `values`, before any loss scale.
        read_gradient: Reads `.grad` for the record, as soon as the pass has ended.
        listen: Arranges for its argument to be called at the end of the next pass after that.
        alone: Whether to leave out the loss's own gradient.
    """
    record = Backward()

    def record_gradient() -> None:
        record.gradient = read_gradient()
        record.order = next(_PASS_NUMBERS)
        listen(record_gradient)

    def backward(upstream: Tensor) -> list[Tensor]:
        _after_backward(record_gradient)
        size = (upstream.float() if upstream.itemsize < 4 else upstream).abs()
        record.upstream = size
        # The term's factor is the loss scale if there is one, and otherwise 1, or 0 for a loss that
        # was multiplied by 0. An `if` in place of `where` would wait for the device.
        size = size.reshape(()) if size.ndim else size
        is_scaled = size >= (0 if scaling.certain else _LEAST_SCALE)
        factor = torch.where(is_scaled, size * scaling.parts, size.sign())
        for_loss = 0 * upstream if alone else upstream
        return [for_loss, *(price * factor.to(price.device) for price in prices)]

    return _Term.apply(backward, loss, *values), record


class _Term(torch.autograd.Function):
    """Returns the loss unchanged. `backward` gives the gradients of the loss and of the values."""

    @staticmethod
    def forward(ctx: Any, backward: Callable[..., Any], loss: Tensor, *values: Tensor) -> Tensor:
        ctx.gradients = backward
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.gradients(upstream)


class LaterPasses:
    """Notices a backward pass that adds to `.grad` after the term's, as a second loss's does.

    That takes a hook on each weight. Registering them all in each step would be slow, so this keeps
    each weight's dict of hooks, and writes to it directly.
    """

    def __init__(self) -> None:
        self._params: Sequence[Tensor] = ()
        self._hook_dicts: list[dict[int, Any]] = []

    def listen(self, params: Sequence[Tensor], callback: Callable[[], None]) -> None:
        """Call `callback` at the end of the next pass that reaches these weights."""
        pending = [callback]

        def hook(_: Tensor) -> None:
            if pending:  # Only the first weight that the pass reaches queues the callback.
                _after_backward(pending.pop())

        if params is not self._params:
            self.stop()
            self._params, self._hook_dicts = params, []
            for param in params:
                if param.requires_grad:
                    # Torch makes the dict when the first hook is registered.
                    param.register_post_accumulate_grad_hook(hook).remove()
                    self._hook_dicts.append(private(param, "_post_accumulate_grad_hooks"))
        for hooks in self._hook_dicts:
            hooks[id(self)] = hook

    def stop(self) -> None:
        for hooks in self._hook_dicts:
            hooks.pop(id(self), None)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LaterPasses, ()  # A copy starts afresh, since copied weights have no hooks.


def _after_backward(callback: Callable[[], None]) -> None:
    """From inside a backward pass, have `callback` run once the pass has ended.

    DDP and FSDP2 finish the gradients in such callbacks, which they may queue later in the pass. So
    the first callback only queues the real one, which then comes after theirs.
    """
    queue = private(torch.autograd.Variable, "_execution_engine.queue_callback")
    queue(lambda: queue(callback))
