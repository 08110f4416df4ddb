"""The set X, which the parameters never leave."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ._core.arrays import norm
from ._core.checks import check_number

__all__ = ["Ball", "Box", "Simplex"]


class Domain(ABC):
    """A closed convex set: a `Box`, a `Ball` or a `Simplex`."""

    # The private methods take flat vectors, and a step size W that is a scalar or one for each
    # variable. With a scalar W they also take a batch of vectors, and do not wait for its device.

    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""
        flat = point.reshape(-1)
        return self._fit([point], flat)._project(flat, flat.new_ones(())).reshape(point.shape)

    def _fit(self, params: Sequence[Tensor], like: Tensor) -> "Domain":
        """This set over `params` laid end to end, in the dtype and on the device of `like`."""
        return self

    @abstractmethod
    def _project(self, y: Tensor, metric: Tensor) -> Tensor:
        """The x in the set that minimises Σ (x − y)² / W."""

    @abstractmethod
    def _tangent(self, y: Tensor, x: Tensor, metric: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The projection's derivative where y projects to x, as D and a list of vectors u.

        They are such that (∂x/∂y) W = diag(D) − Σ uuᵀ.
        """


class Box(Domain):
    """lower ≤ x ≤ upper. A bound is a number, which may be infinite, or a tensor.

    A tensor broadcasts against each parameter, or lists all their entries end to end.

    Example:
        >>> Box(0, 5).project(torch.tensor([-1.0, 2.0, 7.0]))
        tensor([0., 2., 5.])
    """

    def __init__(self, lower: float | Tensor, upper: float | Tensor) -> None:
        low, high = _constant(lower), _constant(upper)
        if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
            raise ValueError(f"Box needs lower ≤ upper, got lower={lower} and upper={upper}")
        scalar = low.ndim == high.ndim == 0
        self.lower = low.item() if scalar else low
        self.upper = high.item() if scalar else high

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper})"

    def _fit(self, params: Sequence[Tensor], like: Tensor) -> "Box":
        if not (isinstance(self.lower, Tensor) and isinstance(self.upper, Tensor)):
            return self
        fitted = copy.copy(self)
        fitted.lower = _spread("Box's lower bound", self.lower, params, like)
        fitted.upper = _spread("Box's upper bound", self.upper, params, like)
        return fitted

    def _project(self, y: Tensor, metric: Tensor) -> Tensor:
        return y.clamp(self.lower, self.upper)  # type: ignore[arg-type]

    def _tangent(self, y: Tensor, x: Tensor, metric: Tensor) -> tuple[Tensor, list[Tensor]]:
        return metric * (x == y), []


class Ball(Domain):
    """‖x − center‖ ≤ radius, over all the covered parameters as one vector.

    The center is a tensor, shaped like a bound of `Box`, or a list of one for each parameter.

    Example:
        >>> Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float, center: Tensor | Sequence[Tensor] | None = None) -> None:
        self.radius = check_number("Ball's radius", radius)
        if isinstance(center, list | tuple):
            center = torch.cat([_constant(part).reshape(-1) for part in center])
        self.center = _constant(0.0 if center is None else center)
        if not self.center.isfinite().all():
            raise ValueError(f"Ball's center must be finite, got {center}")

    def __repr__(self) -> str:
        return f"Ball({self.radius}, center={self.center})"

    def _fit(self, params: Sequence[Tensor], like: Tensor) -> "Ball":
        fitted = copy.copy(self)
        fitted.center = _spread("Ball's center", self.center, params, like)
        return fitted

    def _project(self, y: Tensor, metric: Tensor) -> Tensor:
        offset = y - self.center
        if y.ndim > 1:  # A batch must not branch on its numbers.
            length = offset.norm(dim=-1, keepdim=True).clamp(min=self.radius)
            return y.where(length == self.radius, self.center + offset * (self.radius / length))
        if norm(offset) <= self.radius:
            return y.clone()
        if metric.ndim:
            offset = offset * self._shrinkage(offset, _positive(metric))
        return self.center + offset * (self.radius / norm(offset))

    def _tangent(self, y: Tensor, x: Tensor, metric: Tensor) -> tuple[Tensor, list[Tensor]]:
        offset = y - self.center
        if y.ndim > 1:
            length = offset.norm(dim=-1, keepdim=True).clamp(min=self.radius)
            diagonal = metric * self.radius / length
            normal = offset * (diagonal.sqrt() / length * (length > self.radius))
            return diagonal.expand_as(y), [normal]
        if norm(offset) <= self.radius:
            return metric.expand_as(y), []
        metric = _positive(metric)
        diagonal = metric * self._shrinkage(offset, metric)
        normal = x - self.center
        return diagonal.expand_as(y), [diagonal * normal / (diagonal * normal**2).sum().sqrt()]

    def _shrinkage(self, offset: Tensor, metric: Tensor) -> Tensor:
        """The factors 1 / (1 + μW) that put `offset` on the sphere, by Newton's method in μ."""
        mu = 0.0
        for _ in range(100):
            factors = 1 / (1 + mu * metric)
            squares = (offset * factors) ** 2
            excess = float(squares.sum().sqrt()) / self.radius - 1
            if excess <= 4 * torch.finfo(offset.dtype).eps:
                break
            mu += excess * float(squares.sum() / (squares * factors * metric).sum())
        return factors


class Simplex(Domain):
    """x ≥ 0 and Σ x = 1, over all the covered parameters as one vector.

    Example:
        >>> Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __repr__(self) -> str:
        return "Simplex()"

    def _project(self, y: Tensor, metric: Tensor) -> Tensor:
        # The answer is [y − τW]₊, for the τ at which it sums to 1. With the entries sorted by
        # falling y/W, each prefix gives a lower bound on τ, and the largest of those is τ.
        metric = _positive(metric).expand_as(y)
        order = (y / metric).argsort(descending=True)
        for _ in range(2):  # The second pass removes the rounding error that a large y leaves.
            bounds = (y.gather(-1, order).cumsum(-1) - 1) / metric.gather(-1, order).cumsum(-1)
            y = y - metric * bounds.max(-1, keepdim=True).values
        return y.clamp(min=0)

    def _tangent(self, y: Tensor, x: Tensor, metric: Tensor) -> tuple[Tensor, list[Tensor]]:
        diagonal = _positive(metric) * (x > 0)
        return diagonal, [diagonal / diagonal.sum(-1, keepdim=True).sqrt()]


class _Product(Domain):
    """Separate sets over separate spans of the vector. Other entries are free."""

    def __init__(self, parts: list[tuple[slice, Domain]]) -> None:
        self.parts = parts

    def _project(self, y: Tensor, metric: Tensor) -> Tensor:
        x = y.clone()
        for span, domain in self.parts:
            x[span] = domain._project(y[span], metric.expand_as(y)[span])
        return x

    def _tangent(self, y: Tensor, x: Tensor, metric: Tensor) -> tuple[Tensor, list[Tensor]]:
        metric = metric.expand_as(y)
        diagonal, normals = metric.clone(), []
        for span, domain in self.parts:
            diagonal[span], found = domain._tangent(y[span], x[span], metric[span])
            normals += [torch.nn.functional.pad(u, (span.start, len(y) - span.stop)) for u in found]
        return diagonal, normals


def _nearest(domain: Domain | None, y: Tensor, metric: Tensor) -> Tensor:
    """The projection of y, where None stands for the whole space."""
    return y if domain is None else domain._project(y, metric)


def _check_domain(domain: object) -> None:
    if domain is not None and not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Box, a Ball, a Simplex or None, got {domain!r}")


def _constant(value: object) -> Tensor:
    """A float64 copy on the CPU, without a graph."""
    value = value.cpu() if isinstance(value, Tensor) else value  # MPS has no float64.
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()


def _positive(metric: Tensor) -> Tensor:
    """W with its zeros (a learning rate of 0) lifted just enough to divide by."""
    return metric.clamp(min=(metric.detach().max() * 1e-12).clamp(min=1e-30))


def _spread(what: str, value: Tensor, params: Sequence[Tensor], like: Tensor) -> Tensor:
    """`value` as a flat vector, with one number for each entry of `params`."""
    value = value.to(like)
    if value.shape == (sum(p.numel() for p in params),):
        return value
    try:
        return torch.cat([value.expand(p.shape).reshape(-1) for p in params])
    except RuntimeError:
        shapes = [tuple(p.shape) for p in params]
        raise ValueError(
            f"{what} has shape {tuple(value.shape)}, which does not fit parameters of {shapes}"
        ) from None
