"""x(λ) = project(z − W Jᵀλ) and its derivative: all that Newton's method on the dual needs of x."""

import numpy as np
from torch import Tensor

from .._core.arrays import to_device, to_host
from ..domains import Box, Domain
from ._jacobian import Jacobian
from ._problem import Iterate, Problem


class Primal:
    """x(λ) for any domain, computed on the parameters' device."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain = problem, domain
        self.z = problem.origin + problem.step

    def at(self, multipliers: np.ndarray) -> Iterate:
        p = self.problem
        y = p.jacobian.descend_(self.z.clone(), p.metric, multipliers)
        x = self.domain._project(y, p.metric)
        return Iterate(multipliers, y, x, p.values + p.jacobian.times(x - p.origin))

    def curvature(self, now: Iterate) -> np.ndarray:
        p = self.problem
        return curvature(p.jacobian, self.domain, now.unprojected, now.point, p.metric)

    def sizes(self, now: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of J W Jᵀ, and for each row the norm of the terms that make up its value."""
        p = self.problem
        return p.jacobian.squares(p.metric), p.jacobian.norms(self.z, now.point, p.origin)

    def point(self, now: Iterate) -> Tensor:
        return now.point


class SmallBox:
    """The same for a small box, in NumPy, whose calls take a fraction of the time of torch's."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self.problem = problem
        self.rows = to_host(problem.jacobian.dense())
        self.origin = to_host(problem.origin)
        self.scaled_rows = self.rows * to_host(problem.metric)
        self.z = self.origin + to_host(problem.step)
        self.lower = to_host(box.lower) if isinstance(box.lower, Tensor) else box.lower
        self.upper = to_host(box.upper) if isinstance(box.upper, Tensor) else box.upper

    def at(self, multipliers: np.ndarray) -> Iterate:
        y = self.z - multipliers.dot(self.scaled_rows)
        x = np.minimum(np.maximum(y, self.lower), self.upper)
        return Iterate(multipliers, y, x, self.problem.values + self.rows.dot(x - self.origin))

    def curvature(self, now: Iterate) -> np.ndarray:
        inside = (now.point == now.unprojected).nonzero()[0]
        return self.scaled_rows.take(inside, 1).dot(self.rows.take(inside, 1).T)

    def sizes(self, now: Iterate) -> tuple[np.ndarray, np.ndarray]:
        terms = (self.rows**2).dot(self.z**2 + now.point**2 + self.origin**2)
        return (self.scaled_rows * self.rows).sum(1), np.sqrt(terms)

    def point(self, now: Iterate) -> Tensor:
        return to_device(now.point, self.problem.origin)


def curvature(
    jacobian: Jacobian, domain: Domain | None, y: Tensor, x: Tensor, metric: Tensor
) -> np.ndarray:
    """Minus the dual's Hessian, J (∂x/∂y) W Jᵀ, where y projects to x."""
    diagonal, normals = (metric, []) if domain is None else domain._tangent(y, x, metric)
    gram = jacobian.gram(diagonal)
    for normal in normals:
        product = jacobian.times(normal)
        gram -= np.outer(product, product)
    return gram
