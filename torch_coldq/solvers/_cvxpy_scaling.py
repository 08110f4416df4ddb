"""P_t with one row for each limit, in units where a conic solver sees numbers near 1."""

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import SIGNS, to_device, to_host
from ..domains import _nearest
from ._dual import response
from ._jacobian import Jacobian
from ._problem import Problem, Problems


def double(tensor: Tensor) -> Tensor:
    return torch.as_tensor(tensor, device="cpu").double()  # in two steps, as MPS has no float64


class Scaled:
    """x = z + radius · u, and each limit's g = sign · (value − limit) counts in its own `unit`.

    Everything keeps its graph but the units, on which the answer does not depend.
    """

    def __init__(self, problem: Problem, values: Tensor, jacobian: Tensor, queues: Tensor) -> None:
        self.problem, self.values, self.jacobian = problem, double(values), double(jacobian)
        self.sides, self.entries = np.nonzero(np.isfinite(problem.limits))
        self.signs = torch.from_numpy(SIGNS[self.sides, 0])
        self.limits = torch.from_numpy(problem.limits[self.sides, self.entries])
        step, queues = double(problem.step), double(queues)[self.sides, self.entries]
        self.z = double(problem.origin) + step
        self.rows = self.signs[:, None] * self.jacobian[self.entries]
        self.at_z = self.excess(self.values) + self.rows @ step
        root = double(problem.metric).expand_as(step).clamp(min=1e-30).sqrt()
        with torch.no_grad():
            # The correction's likely length, and how far each g changes over it.
            reach = (self.rows * root).norm(dim=1)
            reach = torch.where(reach > 0, reach, root.max())
            needed = torch.minimum(self.at_z / reach, queues * reach).max()
            outside = (self.nearest(self.z) - self.z) / root
            length = float(max(needed, (step / root).norm(), outside.norm())) or 1.0
        self.radius, self.unit = root * length, reach * length
        self.worth = length / reach  # λ, for a dual value of 1
        self.price = queues / self.worth

    @staticmethod
    def each(problems: Problems) -> list["Scaled"]:
        """One for each problem of a batch, in its flattened order."""

        def listed(tensor: Tensor, own: int = 1) -> tuple[Tensor, ...]:
            tail = tensor.shape[-own:]
            return double(tensor).expand(problems.shape + tail).reshape(-1, *tail).unbind()

        vectors = problems.origin, problems.step, problems.metric, problems.values, problems.queues
        columns = [*map(listed, vectors), listed(problems.jacobian, 2)]
        first, zeros, scaled = columns[0][0], np.zeros(problems.values.shape[-1]), []
        domain = problems.domain and problems.domain._fit([first], first)
        for origin, step, metric, values, queues, jacobian in zip(*columns, strict=True):
            problem = Problem(
                origin=origin,
                step=step,
                metric=metric[0],
                domain=domain,
                values=to_host(values),
                jacobian=Jacobian([jacobian]),
                limits=np.stack([zeros - np.inf, zeros]),
                queues=np.stack([zeros, to_host(queues)]),
                guess=zeros,
            )
            scaled.append(Scaled(problem, values, jacobian, queues.expand(2, -1)))
        return scaled

    def excess(self, values: Tensor) -> Tensor:
        return self.signs * (values[self.entries] - self.limits)

    def nearest(self, y: Tensor) -> Tensor:
        problem = self.problem
        return double(_nearest(problem.domain, y.to(problem.origin), problem.metric))

    def balance(self, duals: Tensor, excess: Tensor) -> Tensor:
        """`duals` again if they are optimal for this excess, and otherwise nearer to being so."""
        return torch.minimum((duals + excess / self.unit).clamp(min=0), self.price)

    def polish(self, duals: Tensor) -> Tensor | None:
        """The point after two Newton steps on balanced duals, if that is optimal to rounding error.

        An interior-point answer is good to about 1e-6, which is too rough for finite differences.
        """
        problem, rows = self.problem, self.rows

        def reached(duals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            y = self.z - double(problem.metric) * ((duals * self.worth) @ rows)
            x = self.nearest(y)
            return y, x, self.at_z + rows @ (x - self.z)

        y, _, excess = reached(duals)
        free, like = ((duals > 0) & (duals < self.price)).numpy(), problem.origin
        inverse = response(
            Jacobian([rows.to(like)]), problem.domain, y.to(like), problem.metric, free
        )
        for _ in range(2):
            duals = duals + to_device(inverse, excess) @ excess / self.worth
            _, x, excess = reached(duals)
        error = (duals - self.balance(duals, excess)).abs().max()
        return x if error <= 100 * torch.finfo(like.dtype).eps * (1 + duals.max()) else None
