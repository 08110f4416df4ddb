"""How the base optimizer turns gradients into steps, measured on the sketch.

No optimizer's state is read, so any base will do, and clipping counts as part of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from torch.optim import ASGD, SGD, Optimizer

from ..._torch.weights import Weights
from .sketch import Sketch

_RATE = 0.02
_LOSS_RATE = 0.05  # for each step between samples
_RESOLVED = 0.02  # of the whole gradient: a smaller part may be rounding, in half precision
_FLOOR = 0.1  # of the mean gradient: a weight with less takes after the others


class Base(NamedTuple):
    """What the parameter groups say of the next step."""

    rate: float  # the largest lr
    shares: np.ndarray | float  # each sketched weight's lr, over that
    beta: float  # the momentum
    sign: float  # −1 if it maximises
    proportional: bool  # its step grows with the gradient, as SGD's does and Adam's does not


def is_proportional(base: Optimizer) -> bool:
    """Whether its step grows with the gradient. One from outside torch is judged by its options."""
    if isinstance(base, SGD | ASGD):
        return True
    plain = any("eps" not in group and "betas" not in group for group in base.param_groups)
    return plain and not type(base).__module__.startswith("torch.optim.")


def describe(weights: Weights, sketch: Sketch, proportional: bool) -> Base:
    groups = [block.group for block in weights.blocks]
    rates = [1.0 if group.get("lr") is None else float(group["lr"]) for group in groups]
    shares: np.ndarray | float = 1.0
    if len(set(rates)) > 1:
        each = np.repeat(rates, [len(block.params) for block in weights.blocks])
        shares = np.repeat(each / max(rates), sketch.lengths)
    betas = [(g.get("betas") or [g.get("momentum") or g.get("beta1") or 0])[0] for g in groups]
    if len(directions := {bool(group.get("maximize")) for group in groups}) > 1:
        raise ValueError("sampled constraints need the same `maximize` in every parameter group")
    beta, sign = min(float(max(betas)), 0.99), -1.0 if True in directions else 1.0
    return Base(rate=max(rates), shares=shares, beta=beta, sign=sign, proportional=proportional)


@dataclass
class Metric:
    """Running means, with one number for each sketched weight. They are replaced, never written."""

    position: np.ndarray  # x
    trail: np.ndarray  # of Δx, over the last few steps
    momentum: np.ndarray  # m: of the gradient, at the base's β
    momentum_square: np.ndarray
    step_square: np.ndarray  # of Δx / lr
    loss_square: np.ndarray  # of the loss's own gradient
    steps: int = 0
    loss_samples: int = 0
    loss_age: int = 0  # priced steps since the last of those

    @staticmethod
    def start(size: int) -> "Metric":
        zeros = np.zeros(size)
        return Metric(
            position=zeros,
            trail=zeros,
            momentum=zeros,
            momentum_square=zeros,
            step_square=zeros,
            loss_square=zeros,
        )

    def learn(
        self, step: np.ndarray, gradient: np.ndarray, own: np.ndarray | None, base: Base
    ) -> None:
        """Take in a step, the gradient that it followed, and if known, the loss's `own` part."""
        if own is None or own.dot(own) < _RESOLVED**2 * gradient.dot(gradient):
            self.loss_age += 1
        else:
            if own.any():  # a loss with no gradient says nothing of its scale
                self.loss_samples += 1
                rate = max(1 - (1 - _LOSS_RATE) ** min(self.loss_age + 1, 8), 1 / self.loss_samples)
                self.loss_square = _blend(self.loss_square, 1 - rate, rate * own**2)
            self.loss_age = 0
        if not base.rate:
            return
        self.steps, beta = self.steps + 1, base.beta
        self.momentum = _blend(self.momentum, beta, (1 - beta) * gradient)
        rate, pushed, moved = max(_RATE, 1 / self.steps), np.square(self.momentum), np.square(step)
        pushed *= rate / (1 - beta**self.steps) ** 2
        moved *= rate / np.maximum(base.rate * base.shares, 1e-30) ** 2
        self.momentum_square = _blend(self.momentum_square, 1 - rate, pushed)
        self.step_square = _blend(self.step_square, 1 - rate, moved)

    def step_sizes(self, base: Base, counts: np.ndarray) -> np.ndarray:
        """W = rms(Δx) / rms(m), over the largest lr, and times the weights that each stands for.

        Where rms(m) is small, W tends to the mean of rms(Δx) over the mean of rms(m).
        """
        moved, pushed = np.sqrt(self.step_square), np.sqrt(self.momentum_square)
        floors = _FLOOR * np.array([counts @ moved, counts @ pushed]) / counts.sum()
        if not floors.all():  # nothing has moved yet
            return counts * base.shares
        return counts * base.shares * (moved + floors[0]) / (pushed + floors[1])


def _blend(old: np.ndarray, keep: float, new: np.ndarray) -> np.ndarray:
    """keep · old + new, in one pass. It writes over `new`."""
    return blas.daxpy(old, new, a=keep)
