"""The metric W: how the base optimizer turns gradients into steps, measured on the sketch.

No optimizer's state is read, so any base will do, and clipping counts as part of it.
"""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.linalg import blas
from torch.optim import ASGD, SGD, Optimizer

from ..._core.records import SavedAs
from ..._torch.protocols import is_from_torch
from ..._torch.weights import Weights, learning_rate
from .sketch import Sketch

_RATE = 0.02  # This is the rate of the mean squares of the steps and of the momentum.
_LOSS_RATE = 0.05  # This is the rate, for each step, of the mean square of the loss's gradient.
_MAX_LOSS_STEPS = 8  # One sample of the loss's gradient stands for at most this many steps.
_MIN_LOSS_SHARE = 0.02  # A smaller share of the whole gradient may be rounding, in half precision.
_SMOOTHING = 0.1  # Both sides of W's ratio get this share of their means, for unused weights' sake.


class Base(NamedTuple):
    """What the base optimizer's parameter groups say of the next step."""

    lr: float  # The largest learning rate of any group.
    relative_lrs: np.ndarray | float  # Each sketched weight's learning rate, divided by `lr`.
    beta: float  # The momentum.
    sign: float  # It is −1 if the base maximises, and otherwise 1.
    proportional: bool  # The step grows with the gradient, as SGD's does and Adam's does not.


def is_proportional(base: Optimizer) -> bool:
    """Whether its step grows with the gradient. One from outside torch is judged by its options."""
    if isinstance(base, SGD | ASGD):
        return True
    plain = any("eps" not in group and "betas" not in group for group in base.param_groups)
    return plain and not is_from_torch(base)


def describe(weights: Weights, sketch: Sketch, proportional: bool) -> Base:
    groups = [block.group for block in weights.blocks]
    lrs = list(map(learning_rate, groups))
    relative_lrs: np.ndarray | float = 1.0
    if len(set(lrs)) > 1:
        tensor_lrs = np.repeat(lrs, [len(block.params) for block in weights.blocks])
        relative_lrs = np.repeat(tensor_lrs / max(lrs), sketch.lengths)
    maximize = {bool(group.get("maximize")) for group in groups}
    if len(maximize) > 1:
        raise ValueError("sampled constraints need the same `maximize` in every parameter group")
    return Base(
        lr=max(lrs),
        relative_lrs=relative_lrs,
        beta=min(float(max(map(_momentum, groups))), 0.99),
        sign=-1.0 if True in maximize else 1.0,
        proportional=proportional,
    )


def _momentum(group: dict[str, Any]) -> float:
    if group.get("betas"):
        return group["betas"][0]
    return group.get("momentum") or group.get("beta1") or 0


@dataclass
class Metric:
    """Each array has a number for each sketched weight, and is replaced, never written to."""

    position: np.ndarray  # The weights x.
    mean_step: Annotated[np.ndarray, SavedAs("trail")]  # The mean Δx of the last few steps.
    momentum: np.ndarray  # The running mean m of the gradient, at the base's β.
    momentum_square: np.ndarray  # The mean square of m.
    step_square: np.ndarray  # The mean square of Δx / lr.
    loss_square: np.ndarray  # The mean square of the loss's own gradient.
    steps: int = 0
    loss_samples: int = 0  # The number of steps that have shown the loss's own gradient.
    loss_age: int = 0  # The steps since one last did.

    @staticmethod
    def start(size: int) -> "Metric":
        zeros = np.zeros(size)
        return Metric(
            position=zeros,
            mean_step=zeros,
            momentum=zeros,
            momentum_square=zeros,
            step_square=zeros,
            loss_square=zeros,
        )

    def learn(
        self, step: np.ndarray, gradient: np.ndarray, loss_part: np.ndarray | None, base: Base
    ) -> None:
        """Take in a step, the gradient that it followed, and if known, the loss's part of that."""
        least_square = _MIN_LOSS_SHARE**2 * gradient.dot(gradient)
        if loss_part is None or loss_part.dot(loss_part) < least_square:
            self.loss_age += 1
        else:
            if loss_part.any():  # A gradient of 0 says nothing of the loss's scale.
                self.loss_samples += 1
                elapsed = min(self.loss_age + 1, _MAX_LOSS_STEPS)
                rate = max(1 - (1 - _LOSS_RATE) ** elapsed, 1 / self.loss_samples)
                self.loss_square = _blend(self.loss_square, 1 - rate, rate * loss_part**2)
            self.loss_age = 0
        if not base.lr:
            return
        self.steps += 1
        self.momentum = _blend(self.momentum, base.beta, (1 - base.beta) * gradient)
        rate = max(_RATE, 1 / self.steps)
        momentum_term = np.square(self.momentum)
        momentum_term *= rate / (1 - base.beta**self.steps) ** 2  # This is Adam's bias correction.
        self.momentum_square = _blend(self.momentum_square, 1 - rate, momentum_term)
        step_term = np.square(step)
        step_term *= rate / np.maximum(base.lr * base.relative_lrs, 1e-30) ** 2
        self.step_square = _blend(self.step_square, 1 - rate, step_term)

    def step_sizes(self, base: Base, counts: np.ndarray) -> np.ndarray:
        """W = rms(Δx) / rms(m), over the largest lr, and times the weights that each stands for.

        Where rms(m) is small, W tends to the mean of rms(Δx) over the mean of rms(m).
        """
        step, momentum = np.sqrt(self.step_square), np.sqrt(self.momentum_square)
        floors = _SMOOTHING * np.array([counts @ step, counts @ momentum]) / counts.sum()
        if not floors.all():  # Nothing has moved yet.
            return counts * base.relative_lrs
        return counts * base.relative_lrs * (step + floors[0]) / (momentum + floors[1])


def _blend(old: np.ndarray, decay: float, new: np.ndarray) -> np.ndarray:
    """decay · old + new, in one pass. It writes over `new`."""
    return blas.daxpy(old, new, a=decay)
