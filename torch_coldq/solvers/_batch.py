"""A batch of P_t with linear constraints, as duals in torch, on the tensors' own device.

This is the dual that `_problem` derives, rescaled: J's rows have unit length, and the multipliers
μ = W λ take in the step size. So x(μ) = project(z − Jᵀμ), and both g and μ are distances, whatever
the problem's own units.

Tensors have shape (G, M, ...): there are G groups of M problems, and a group shares one Jacobian.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.arrays import widest
from ..domains import Domain, _nearest
from ._problem import Iterate, Problems

_CHUNK = 1 << 18  # Hessians are formed a few rows at a time, from about this many products.

# The projection's derivative is diag(D) − Σ uuᵀ. This holds D and the list of u.
Tangent = tuple[Tensor, list[Tensor]]


@dataclass(frozen=True)
class Duals:
    """For each problem, g(x) = offsets + rows @ (x − origin), and 0 ≤ μ ≤ caps."""

    rows: Tensor  # This alone has shape (G, N, p).
    origin: Tensor
    z: Tensor  # This is the point after the plain gradient step.
    offsets: Tensor
    caps: Tensor
    domain: Domain | None

    @staticmethod
    def of(problems: Problems) -> "Duals":
        """The problems' duals, in the device's widest dtype. They keep the tensors' graphs."""
        dtype = widest(problems.origin.device)
        given = problems.origin, problems.step, problems.metric, problems.values, problems.queues
        origin, step, metric, values, queues = (fold(part.to(dtype), problems) for part in given)
        rows = problems.jacobian.to(dtype).reshape(-1, *problems.jacobian.shape[-2:])
        lengths = rows.detach().norm(dim=2)[:, None]
        lengths = lengths.where(lengths > 0, 1)
        return Duals(
            rows=rows / lengths.mT,
            origin=origin,
            z=origin + step,
            offsets=values / lengths,
            caps=queues * metric * lengths,
            domain=problems.domain and problems.domain._fit([origin[0, 0]], origin),
        )

    def part(self, groups: Tensor, members: Tensor) -> "Duals":
        """The problems at these indices along G and along M."""
        tensors = self.origin, self.z, self.offsets, self.caps
        origin, z, offsets, caps = (select(tensor, groups, members) for tensor in tensors)
        rows = self.rows if len(groups) == len(self.rows) else self.rows[groups]
        return Duals(rows, origin, z, offsets, caps, self.domain)

    @cached_property
    def eps(self) -> float:
        return torch.finfo(self.rows.dtype).eps

    @cached_property
    def _one(self) -> Tensor:
        return self.rows.new_ones(())

    @cached_property
    def _gram(self) -> Tensor:
        return self.rows.bmm(self.rows.mT)[:, None]

    @cached_property
    def _magnitudes(self) -> tuple[Tensor, Tensor, Tensor]:
        """The parts of `term_sizes` that do not depend on the multipliers."""
        fixed = self.offsets.abs() + self.origin.norm(dim=2, keepdim=True)
        return self.rows.abs(), self.z.abs(), fixed

    def project(self, y: Tensor) -> Tensor:
        return _nearest(self.domain, y, self._one)

    def point(self, multipliers: Tensor) -> Tensor:
        return self.project(self.z - multipliers.bmm(self.rows))

    def at(self, multipliers: Tensor) -> Iterate:
        y = self.z - multipliers.bmm(self.rows)
        x = self.project(y)
        return Iterate(multipliers, y, x, self.offsets + (x - self.origin).bmm(self.rows.mT))

    def tangent(self, now: Iterate) -> Tangent:
        if self.domain is None:
            return self._one, []
        return self.domain._tangent(now.unprojected, now.point, self._one)

    def curvature(self, tangent: Tangent) -> Tensor:
        """Minus each dual's Hessian. A shared Jacobian is never formed whole for each problem."""
        if self.domain is None:
            return self._gram
        diagonal, normals = tangent
        blocks = []
        for some in self.rows.split(max(_CHUNK // diagonal.numel(), 1), 1):
            products = (diagonal[:, :, None] * some[:, None]).flatten(1, 2).bmm(self.rows.mT)
            blocks.append(products.unflatten(1, (diagonal.shape[1], -1)))
        gram = torch.cat(blocks, 2) if len(blocks) > 1 else blocks[0]
        for normal in normals:
            product = normal.bmm(self.rows.mT)
            gram = gram - product[..., None] * product[..., None, :]
        return gram

    def term_sizes(self, now: Iterate, tangent: Tangent) -> tuple[Tensor, Tensor]:
        """The size of the terms that make up each value, and of those that make up the point.

        Rounding errors are in proportion to them. Coordinates that the domain pins add nothing.
        """
        rows, z, fixed = self._magnitudes
        diagonal, _ = tangent
        terms = diagonal * (z + now.multipliers.bmm(rows))
        return fixed + now.point.norm(dim=2, keepdim=True), terms.norm(dim=2, keepdim=True)

    def differentiable_point(self, solved: Tensor) -> Tensor:
        """x(μ) at the optimal μ, with its derivatives by the implicit function theorem.

        A multiplier at its cap follows the cap. One between its bounds moves so that its g stays 0,
        which one more Newton step expresses. That step starts from g − g.detach(), so it has the
        right derivative and a length of exactly 0.
        """
        caps = self.caps.detach()
        with torch.no_grad():
            now = self.at(solved)
            free = (solved > 0) & (solved < caps)
            at_cap = (solved == caps) & ((caps > 0) | (now.values > 0))
            inverse = _pseudo_inverse(restricted(self.curvature(self.tangent(now)), free))
        multipliers = self.caps.where(at_cap, solved)
        values = self.at(multipliers).values
        change = (inverse * (values - values.detach())[:, :, None]).sum(3)
        return self.point(multipliers + change)


def restricted(matrices: Tensor, free: Tensor) -> Tensor:
    """The matrices, with zeros in the rows and columns that are not free."""
    return matrices * (free[..., None] & free[..., None, :])


def _pseudo_inverse(matrices: Tensor) -> Tensor:
    """The pseudo-inverses of symmetric matrices whose entries are about 1 or less.

    Torch's `pinv` is slow, and waits for a GPU. With a small ridge r, (H + r)⁻¹ H (H + r)⁻¹ ignores
    H's null space. One Newton–Schulz step then removes the bias that the ridge leaves in the rest.
    """
    ridged = matrices.clone()
    ridged.diagonal(dim1=-2, dim2=-1).add_(torch.finfo(matrices.dtype).eps ** (2 / 3))
    inverse = torch.linalg.inv_ex(ridged).inverse
    inverse = inverse @ matrices @ inverse
    return 2 * inverse - inverse @ matrices @ inverse


def select(tensor: Tensor, groups: Tensor, members: Tensor) -> Tensor:
    """The problems at these indices along G and along M."""
    return tensor[groups[:, None], members]


def fold(tensor: Tensor, problems: Problems) -> Tensor:
    """Reshape from the batch's own dimensions, or any that broadcast to them, to (G, M)."""
    ordered = tensor.expand(*problems.shape, -1).permute(*_order(problems), -1)
    return ordered.reshape(math.prod(problems.jacobian.shape[:-2]), -1, tensor.shape[-1])


def unfold(tensor: Tensor, problems: Problems) -> Tensor:
    """Reshape from (G, M) back to the batch's own dimensions."""
    order = _order(problems)
    ordered = tensor.reshape(*(problems.shape[dim] for dim in order), tensor.shape[-1])
    return ordered.movedim(tuple(range(len(order))), tuple(order)).contiguous()


def _order(problems: Problems) -> list[int]:
    """The batch's dimensions, with those along which the Jacobian is shared last."""
    own = problems.jacobian.shape[:-2]
    sizes = (1,) * (len(problems.shape) - len(own)) + own
    return sorted(range(len(sizes)), key=lambda dim: sizes[dim] == 1)
