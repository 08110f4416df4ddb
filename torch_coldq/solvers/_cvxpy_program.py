"""P_t as a DPP problem, compiled to a cvxpylayers layer. Importing this needs the cvxpy extra."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from ..domains import Ball, Box, Domain, Simplex, _Product
from ._cvxpy_scaling import Scaled, to_cpu_double

try:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer
except ImportError as error:
    raise ImportError(
        "CvxpyLayerSolver needs cvxpy and cvxpylayers: install torch_coldq with its [cvxpy] extra"
    ) from error


class DomainPart(NamedTuple):
    """One set of the domain as plain numbers, which tell when a compiled program can be reused."""

    kind: type[Domain]
    start: int
    stop: int
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()
    center: tuple[float, ...] = ()
    radius: float = 0.0


class Program:
    """minimise ½‖u‖² + Σ cap · slack, with x = z + radius · u in X and g(x) ≤ unit · slack.

    `Scaled` supplies the numbers. Each g is one side (0 for lower, 1 for upper) of one entry. It is
    linear in u, unless the user has written it in CVXPY, as the function `write`.
    """

    def __init__(
        self,
        size: int,
        sides: np.ndarray,
        entries: np.ndarray,
        domain: tuple[DomainPart, ...],
        write: Callable[..., Any] | None,
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self.is_linear = write is None
        self.x, u = cp.Variable(size), cp.Variable(size)
        slack = cp.Variable(len(sides), nonneg=True)
        z, radius = cp.Parameter(size), cp.Parameter(size)
        caps, offset = cp.Parameter(len(sides)), cp.Parameter(len(sides))
        parameters = [z, radius, caps, offset]
        if write is None:
            rows = cp.Parameter((len(sides), size))
            hinge = rows @ u + offset <= slack
            parameters.append(rows)
        else:
            self.data = [cp.Parameter(shape) for shape in shapes]
            written = write(self.x, *self.data)
            pieces = written if isinstance(written, list | tuple) else [written]
            self.values = [entry for piece in pieces for entry in cp.vec(piece, order="C")]
            if entries.max() >= len(self.values):
                raise ValueError(
                    f"the CVXPY constraints have {len(self.values)} entries, fewer than the step's"
                )
            pairs = zip(sides.tolist(), entries.tolist(), strict=True)
            signed = cp.hstack([self.values[n] if upper else -self.values[n] for upper, n in pairs])
            unit = cp.Parameter(len(sides))
            hinge = signed + offset <= cp.multiply(unit, slack)
            parameters += [unit, *self.data]
            if not hinge.is_dcp(dpp=True):
                raise ValueError(
                    "each CVXPY constraint must be convex under an upper limit and concave above "
                    "a lower one, and follow CVXPY's DPP rules in its data: a product may hold "
                    "data on one side only, so multiply data together in PyTorch"
                )
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(u) / 2 + caps @ slack),
            [hinge, self.x == z + cp.multiply(radius, u), *_inside(self.x, domain)],
        )
        with torch.device("cpu"):  # The layer makes float64 tensors on the default device.
            # The solver's arguments are diffcp's. Other backends would silently ignore them.
            wanted = [self.x, hinge.dual_variables[0]]
            self.layer = CvxpyLayer(problem, parameters, wanted, solver="DIFFCP")

    def inputs(self, scaled: Scaled, data: list[Tensor], solved: np.ndarray | None) -> list[Tensor]:
        """One problem's values for the parameters. Written constraints must match the problem's."""
        common, unit = [scaled.z, scaled.radius, scaled.caps], scaled.unit
        if self.is_linear:
            return [*common, scaled.excess_at_z / unit, scaled.rows * scaled.radius / unit[:, None]]
        written = self.evaluate(to_cpu_double(scaled.origin), data, solved)
        given = to_host(scaled.values)
        if written.shape != given.shape or not np.allclose(written, given, rtol=1e-2, atol=1e-3):
            raise ValueError(
                f"the CVXPY constraints give {written} at the current point, but the step was "
                f"given {given}. Both must describe the same values, in the same order. In a "
                "batch, data is split among the problems just where it begins with the batch's "
                "shape"
            )
        return [*common, -scaled.signs * scaled.limits, unit, *data]

    def evaluate(self, x: Tensor, data: list[Tensor], solved: np.ndarray | None) -> np.ndarray:
        """The written constraints' values at x, without those of any entries that are priced."""
        for leaf, tensor in zip([self.x, *self.data], [x, *data], strict=True):
            leaf.value = tensor.numpy(force=True)
        values = np.array([entry.value for entry in self.values], dtype=np.float64)
        return values[solved] if solved is not None and len(solved) == len(values) else values


def describe(domain: Domain | None, size: int) -> tuple[DomainPart, ...]:
    def numbers(value: float | Tensor, span: slice) -> tuple[float, ...]:
        tensor = torch.as_tensor(value, dtype=torch.float64)
        return tuple(tensor.expand(span.stop - span.start).tolist())

    if domain is None:
        return ()
    parts = []
    for span, part in domain.parts if isinstance(domain, _Product) else [(slice(0, size), domain)]:
        where = span.start, span.stop
        if isinstance(part, Box):
            lower, upper = numbers(part.lower, span), numbers(part.upper, span)
            parts.append(DomainPart(Box, *where, lower=lower, upper=upper))
        elif isinstance(part, Ball):
            center = numbers(part.center, span)
            parts.append(DomainPart(Ball, *where, center=center, radius=part.radius))
        else:
            parts.append(DomainPart(Simplex, *where, lower=numbers(0.0, span)))
    return tuple(parts)


def _inside(variables: Any, domain: tuple[DomainPart, ...]) -> list[Any]:
    """The CVXPY constraints that keep the variables in the domain."""
    rules = []
    for part in domain:
        x = variables[part.start : part.stop]
        if part.kind is Ball:
            rules.append(cp.norm(x - np.array(part.center)) <= part.radius)
        elif part.kind is Simplex:
            rules += [x >= np.array(part.lower), cp.sum(x) == 1.0]
        else:
            for sign, bound in ((-1, np.array(part.lower)), (1, np.array(part.upper))):
                finite = np.flatnonzero(np.isfinite(bound))
                if finite.size:
                    rules.append(sign * (x[finite] - bound[finite]) <= 0)
    return rules
