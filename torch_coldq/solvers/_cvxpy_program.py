"""P_t as a DPP problem, compiled to a cvxpylayers layer. Importing this needs the cvxpy extra."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..domains import Ball, Box, Domain, _Product

try:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer
except ImportError as error:
    raise ImportError(
        "CvxpyLayerSolver needs cvxpy and cvxpylayers: install torch_coldq with its [cvxpy] extra"
    ) from error


class Program:
    """minimise ½‖u‖² + Σ price · slack, with x = z + radius · u in X and g(x) ≤ unit · slack.

    The caller picks `radius` and `unit` so that the solver sees numbers near 1. Each g is one side
    (0 for lower, 1 for upper) of one entry. It is linear in u, or comes from `write`.
    """

    def __init__(
        self,
        size: int,
        sides: np.ndarray,
        entries: np.ndarray,
        domain: tuple[Any, ...],
        write: Callable[..., Any] | None,
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        self.x, u = cp.Variable(size), cp.Variable(size)
        slack = cp.Variable(len(sides), nonneg=True)
        z, radius = cp.Parameter(size), cp.Parameter(size)
        price, offset = cp.Parameter(len(sides)), cp.Parameter(len(sides))
        if write is None:
            self.data = [cp.Parameter((len(sides), size))]
            hinge = self.data[0] @ u + offset <= slack
            parameters = self.data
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
            parameters = [unit, *self.data]
            if not hinge.is_dcp(dpp=True):
                raise ValueError(
                    "each CVXPY constraint must be convex under an upper limit and concave above "
                    "a lower one, and follow CVXPY's DPP rules in its data: a product may hold "
                    "data on one side only, so multiply data together in PyTorch"
                )
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(u) / 2 + price @ slack),
            [hinge, self.x == z + cp.multiply(radius, u), *_inside(self.x, domain)],
        )
        parameters = [z, radius, price, offset, *parameters]
        with torch.device("cpu"):  # The layer makes float64 tensors on the default device.
            # The solver's arguments are diffcp's. Other backends would silently ignore them.
            wanted = [self.x, hinge.dual_variables[0]]
            self.layer = CvxpyLayer(problem, parameters, wanted, solver="DIFFCP")

    def evaluate(self, x: Tensor, data: Sequence[Tensor]) -> np.ndarray:
        """The written constraints' values at x."""
        for leaf, tensor in zip([self.x, *self.data], [x, *data], strict=True):
            leaf.value = tensor.numpy(force=True)
        return np.array([entry.value for entry in self.values], dtype=np.float64)


def describe(domain: Domain | None, size: int) -> tuple[Any, ...]:
    """The domain as plain values, which also tell when a compiled program can be reused."""

    def numbers(value: float | Tensor, count: int) -> tuple[float, ...]:
        return tuple(torch.as_tensor(value, dtype=torch.float64).expand(count).tolist())

    parts = domain.parts if isinstance(domain, _Product) else [(slice(0, size), domain)]
    described: list[tuple[Any, ...]] = []
    for span, part in parts:
        where, count = (span.start, span.stop), span.stop - span.start
        if isinstance(part, Box):
            described.append((where, "box", numbers(part.lower, count), numbers(part.upper, count)))
        elif isinstance(part, Ball):
            described.append((where, "ball", numbers(part.center, count), part.radius))
        elif part is not None:
            described.append((where, "simplex", (0.0,) * count, 1.0))
    return tuple(described)


def _inside(x: Any, domain: tuple[Any, ...]) -> list[Any]:
    rules = []
    for (start, stop), kind, first, second in domain:
        part, first = x[start:stop], np.array(first)
        if kind == "ball":
            rules.append(cp.norm(part - first) <= second)
        elif kind == "simplex":
            rules += [part >= first, cp.sum(part) == second]
        else:
            for sign, bound in ((-1, first), (1, np.array(second))):
                if (finite := np.flatnonzero(np.isfinite(bound))).size:
                    rules.append(sign * (part[finite] - bound[finite]) <= 0)
    return rules
