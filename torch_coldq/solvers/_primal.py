"""x(λ) = project(z − W Jᵀλ) and its derivative: all that Newton's method on the dual needs of x."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core.arrays import to_device, to_host
from ..domains import Box, Domain
from ._jacobian import Jacobian
from ._problem import Problem


class Trial(NamedTuple):
    multipliers: np.ndarray
    unprojected: Any
    point: Any
    values: np.ndarray


class Primal:
    """Any domain, on the parameters' device."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self.problem, self.domain, self.z = problem, domain, problem.origin + problem.step

    def at(self, multipliers: np.ndarray) -> Trial:
        p = self.problem
        y = p.jacobian.descend_(self.z.clone(), p.metric, multipliers)
        x = self.domain._project(y, p.metric)
        return Trial(multipliers, y, x, p.values + p.jacobian.times(x - p.origin))

    def curvature(self, trial: Trial) -> np.ndarray:
        p = self.problem
        return curvature(p.jacobian, self.domain, trial.unprojected, trial.point, p.metric)

    def sizes(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of J W Jᵀ, and for each row the norm of the terms that make up its value."""
        p = self.problem
        return p.jacobian.squares(p.metric), p.jacobian.norms(self.z, trial.point, p.origin)

    def tensor(self, trial: Trial) -> Tensor:
        return trial.point


class SmallBox(Primal):
    """The same for a small box, in NumPy, whose calls take a fraction of the time of torch's."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self.problem, self.rows = problem, to_host(problem.jacobian.dense())
        self.origin, self.metric = to_host(problem.origin), to_host(problem.metric)
        self.start, self.scaled = self.origin + to_host(problem.step), self.rows * self.metric
        self.bounds = [to_host(b) if isinstance(b, Tensor) else b for b in (box.lower, box.upper)]

    def at(self, multipliers: np.ndarray) -> Trial:
        y = self.start - multipliers.dot(self.scaled)
        x = np.minimum(np.maximum(y, self.bounds[0]), self.bounds[1])
        return Trial(multipliers, y, x, self.problem.values + self.rows.dot(x - self.origin))

    def curvature(self, trial: Trial) -> np.ndarray:
        free = (trial.point == trial.unprojected).nonzero()[0]
        return self.scaled.take(free, 1).dot(self.rows.take(free, 1).T)

    def sizes(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        terms = (self.rows**2).dot(self.start**2 + trial.point**2 + self.origin**2)
        return (self.scaled * self.rows).sum(1), np.sqrt(terms)

    def tensor(self, trial: Trial) -> Tensor:
        return to_device(trial.point, self.problem.origin)


def primal(problem: Problem, domain: Domain) -> Primal:
    if type(domain) is Box and problem.jacobian.is_small():
        return SmallBox(problem, domain)
    return Primal(problem, domain)


def curvature(jacobian: Jacobian, domain: Domain, y: Tensor, x: Tensor, w: Tensor) -> np.ndarray:
    """Minus the dual's Hessian, where y projects to x in the metric w."""
    diagonal, normals = domain._tangent(y, x, w)
    gram = jacobian.gram(diagonal)
    for normal in normals:
        product = jacobian.times(normal)
        gram -= np.outer(product, product)
    return gram
