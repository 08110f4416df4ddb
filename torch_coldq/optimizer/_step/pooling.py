"""Checking and unscaling a step's gradients, and pooling its inputs over the ranks."""

from collections.abc import Callable

import numpy as np

from ..._core.arrays import fetch
from ..._core.indexed import INDEXED
from ..._torch.pool import pack, unpack
from ..._torch.protocols import Scaling
from ..._torch.ranks import Ranks
from ..._torch.term import LossScale, loss_scale
from ..._torch.weights import Weights
from .gather import StepInputs

_LEAST_CLIP_RATIO = 1.01  # A smaller ratio may be only rounding, and does not count as clipping.


def check_and_pool(
    inputs: StepInputs,
    scaling: LossScale,
    scaler: Scaling | None,
    weights: Weights,
    ranks: Ranks,
    check: Callable[[StepInputs, Weights], None],
) -> StepInputs:
    """The inputs of all the ranks together. It takes one wait, and usually one small collective.

    Args:
        scaling: How the loss was scaled in the last step.
        scaler: What a GradScaler says of this step, if there is one.
        check: Further checks. An error in them on any rank is raised on all.
    """
    norms, gradient, products, scaling = _read_gradient(inputs, scaling, scaler, weights)
    sums = gradient
    if ranks.count > 1:
        if not ranks.sharded:
            gradient = gradient / ranks.count
        sums = np.hstack([products, gradient, *pack(inputs.means, len(gradient))])
    with ranks.together(sums) as meeting:
        check(inputs, weights)
        if any(backward.gradient is None for backward in inputs.backwards):
            raise RuntimeError(
                "a loss that constrain() returned was never backpropagated, so its constraints "
                "would have no effect. Call backward() on what it returns, not on what it was given"
            )
        weights.check_gradients(norms)
        if not gradient.dot(gradient) < 1e120:
            raise ValueError("the loss's gradient was not finite when backward() ended")
    if scaler and scaler.scale:
        for param in weights.params:
            if param.grad is not None:
                param.grad.div_(scaler.scale)

    if ranks.count > 1:
        products, gradient, sums = np.split(meeting.numbers, [2, 2 + len(gradient)])
        inputs = inputs._replace(means=unpack(inputs.means, sums, len(gradient), weights, ranks))
        if inputs.term_gradient is not None and not ranks.sharded:
            inputs = inputs._replace(term_gradient=ranks.sum_(inputs.term_gradient / ranks.count))
        if any(mean.spec.kind == INDEXED for mean in inputs.sampled.values()):
            inputs = inputs._replace(visits=sum(ranks.gather(inputs.visits), ()))
    # This is the least-squares ratio, in which gradients that were masked to 0 do not count.
    cross, square = products.tolist()
    clip_ratio = cross / square if cross > _LEAST_CLIP_RATIO * square > 0 else 1.0
    return inputs._replace(gradient=gradient, scaling=scaling, clip_ratio=clip_ratio)


def _read_gradient(
    inputs: StepInputs, scaling: LossScale, scaler: Scaling | None, weights: Weights
) -> tuple[np.ndarray, np.ndarray, np.ndarray, LossScale]:
    """Bring what the step needs of this rank's gradient to the host, in one wait.

    Returns:
        The norm of each `.grad`; the unscaled gradient g on the sketch; the products c·g and c·c,
        where c is the gradient after the user's clipping; and the scaling of the loss.
    """
    plan, products = inputs.plan, np.zeros(2)
    if plan is None or inputs.layout != weights.layout:
        (norms,) = fetch([weights.gradient_norms()])
        return norms, np.zeros(0), products, scaling

    gradients = [param.grad for param in weights.params]
    last = max(inputs.backwards, key=lambda backward: backward.order, default=None)
    unclipped = last.gradient if last else None
    tensors = {
        "norms": weights.gradient_norms(),
        "gradient": plan.sketch.take(gradients) if unclipped is None else unclipped,
    }
    if inputs.term_gradient is not None:
        tensors["term"] = plan.sketch.take(weights.split(inputs.term_gradient))
    if inputs.backwards and plan.allowance > 1:
        tensors["clipped"] = plan.sketch.take(gradients)
    upstream = [backward.upstream for backward in inputs.backwards if backward.upstream is not None]
    arrays = fetch([*tensors.values(), *upstream])
    found = dict(zip(tensors, arrays, strict=False))

    scaler_scale = scaler.scale if scaler else None
    scale = scaler_scale or 1.0
    if upstream:
        factors = [array.item() for array in arrays[len(tensors) :]]
        scale, scaling = loss_scale(factors, scaler is not None, scaler_scale)
    gradient = found["gradient"] if scale == 1 else found["gradient"] / scale
    if "clipped" in found:
        clipped = found["clipped"] / (scaler_scale or 1)
        products = np.array([clipped @ gradient, clipped @ clipped])
    if "term" in found:
        gradient = gradient + found["term"]
    return found["norms"], gradient, products, scaling
