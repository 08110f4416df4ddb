"""One P_t with a row for each limit, in units where a conic solver sees numbers near 1."""

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import SIGNS, to_device
from ..domains import Domain, _nearest
from ._jacobian import Jacobian
from ._primal import curvature


def to_cpu_double(tensor: Tensor) -> Tensor:
    return torch.as_tensor(tensor, device="cpu").double()  # It moves first, as MPS has no float64.


class Scaled:
    """P_t in the variables u, where x = z + radius · u.

    Each finite limit has a row, g = sign · (value − limit), which is measured in its own `unit`.
    Everything keeps its graph but the scales, on which the answer does not depend.

    The arguments mean what `Problem`'s fields do. Projections are made in `origin`'s own dtype and
    on its device, and the rest is in float64 on the CPU.
    """

    def __init__(
        self,
        origin: Tensor,
        step: Tensor,
        metric: Tensor,
        values: Tensor,
        jacobian: Tensor,
        queues: Tensor,
        limits: np.ndarray,
        domain: Domain | None,
    ) -> None:
        self.origin, self.metric, self.domain = origin, metric, domain
        self.values, self.jacobian = to_cpu_double(values), to_cpu_double(jacobian)
        self.sides, self.entries = np.nonzero(np.isfinite(limits))
        self.signs = torch.from_numpy(SIGNS[self.sides, 0])
        self.limits = torch.from_numpy(limits[self.sides, self.entries])
        step = to_cpu_double(step)
        queues = to_cpu_double(queues)[self.sides, self.entries]
        self.z = to_cpu_double(origin) + step
        self.rows = self.signs[:, None] * self.jacobian[self.entries]
        self.excess_at_z = self.excess(self.values) + self.rows @ step
        root = to_cpu_double(metric).expand_as(step).clamp(min=1e-30).sqrt()
        with torch.no_grad():
            # Estimate the length of x − z in the metric, from the limits, the step and the domain.
            norms = (self.rows * root).norm(dim=1)
            norms = torch.where(norms > 0, norms, root.max())
            needed = torch.minimum(self.excess_at_z / norms, queues * norms).max()
            outside = (self.project(self.z) - self.z) / root
            length = float(max(needed, (step / root).norm(), outside.norm())) or 1.0
        self.radius = root * length
        self.unit = norms * length
        self.dual_unit = length / norms  # A dual value of 1 in the scaled problem is this λ.
        self.caps = queues / self.dual_unit  # The queues bound the dual values by these.

    def excess(self, values: Tensor) -> Tensor:
        """Each row's g, from the entries' values."""
        return self.signs * (values[self.entries] - self.limits)

    def project(self, y: Tensor) -> Tensor:
        return to_cpu_double(_nearest(self.domain, y.to(self.origin), self.metric))

    def ascend(self, duals: Tensor, excess: Tensor) -> Tensor:
        """One step of projected gradient ascent on the dual. Only the optimum stays in place."""
        return torch.minimum((duals + excess / self.unit).clamp(min=0), self.caps)

    def polish(self, duals: Tensor) -> Tensor | None:
        """The point after two Newton steps on the dual, if that is optimal to rounding error.

        An interior-point answer is good to about 1e-6, which is too rough for finite differences.
        """
        y, x, excess = self._at(duals)
        inverse = self._inverse_curvature(y, x, free=((duals > 0) & (duals < self.caps)).numpy())
        for _ in range(2):
            duals = duals + to_device(inverse, excess) @ excess / self.dual_unit
            _, x, excess = self._at(duals)
        error = (duals - self.ascend(duals, excess)).abs().max()
        return x if error <= 100 * torch.finfo(self.origin.dtype).eps * (1 + duals.max()) else None

    def _at(self, duals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """z − W Jᵀλ, its projection x(λ), and each row's g there."""
        y = self.z - to_cpu_double(self.metric) * ((duals * self.dual_unit) @ self.rows)
        x = self.project(y)
        return y, x, self.excess_at_z + self.rows @ (x - self.z)

    def _inverse_curvature(self, y: Tensor, x: Tensor, free: np.ndarray) -> np.ndarray:
        """The matrix that turns a small g into the change in the free λ that brings it to 0."""
        like = self.origin
        jacobian = Jacobian([self.rows.to(like)])
        gram = curvature(jacobian, self.domain, y.to(like), x.to(like), self.metric)
        # Scaling the rows to the same length lets pinv judge their rank.
        free = free & (gram.diagonal() > 0)
        scale = free / np.sqrt(np.where(free, gram.diagonal(), 1))
        scales = np.outer(scale, scale)
        cutoff = 100 * torch.finfo(like.dtype).eps
        return scales * np.linalg.pinv(scales * gram, cutoff, hermitian=True)
