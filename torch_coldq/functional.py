"""One round of Algorithm 1 as pure, differentiable functions.

Gradients reach every tensor argument, so rounds can be unrolled and backpropagated through.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._core.arrays import moved
from ._core.checks import SolverWarning
from ._torch.modes import full_precision
from .domains import Domain, _check_domain, _nearest
from .solvers import AutogradSolver, CvxpyLayerSolver
from .solvers._problem import Problems, check_solver

__all__ = ["step", "update_queue"]

_NAMES = "point", "gradient", "values", "jacobian", "queue", "alpha"
_MOST_NAMED = 10  # A warning names this many of a batch's unsolved problems.


def step(
    point: Tensor,
    gradient: Tensor,
    values: Tensor,
    jacobian: Tensor,
    queue: Tensor,
    alpha: Tensor | float,
    *,
    domain: Domain | None = None,
    solver: AutogradSolver | CvxpyLayerSolver | None = None,
) -> Tensor:
    """The solution of P_{t+1}, for g(x) = values + jacobian @ (x − point):

        argmin over x in X of ⟨gradient, x − point⟩ + α‖x − point‖² + Σ queue · [g(x)]₊

    It is piecewise smooth. First derivatives are exact wherever the active limits do not change.

    Every tensor may have leading batch dimensions, which broadcast. The shapes below are those of
    one problem, so an `alpha` for each of B problems has shape (B,). Give a Jacobian that they
    share once, and do not expand it.

    Args:
        point: x_t, of shape (p,).
        gradient: ∇f_t(x_t), of shape (p,).
        values: g_t(x_t), of shape (N,).
        jacobian: ∇g_t(x_t), of shape (N, p).
        queue: Q_t, of shape (N,).
        alpha: α_t, a positive scalar.
        domain: The set X, which is the same for all the problems.
        solver: By default an `AutogradSolver`, differentiated through its optimality conditions.
            Keep one `CvxpyLayerSolver` across calls, so that it compiles once.

    Example:
        >>> b = torch.tensor([1.0], requires_grad=True)
        >>> x, A = torch.zeros(2), torch.ones(1, 2)
        >>> x = step(x, -torch.ones(2), A @ x - b, A, torch.tensor([10.0]), 0.5)
        >>> x.detach(), torch.autograd.grad(x[0], b)[0]
        (tensor([0.5000, 0.5000]), tensor([0.5000]))
    """
    _check_domain(domain)
    check_solver(solver)
    if point.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"point must be float32 or float64, got {point.dtype}")
    if not isinstance(alpha, Tensor):
        alpha = torch.tensor(alpha, dtype=point.dtype, device="cpu")
    given = point, gradient, values, jacobian, queue, alpha
    tensors = {
        name: moved(tensor, point.device).to(point.dtype)
        for name, tensor in zip(_NAMES, given, strict=True)
    }
    shape = _batch_shape(tensors)
    _check_numbers(tensors)

    point, gradient, values, jacobian, queue, alpha = tensors.values()
    metric = 0.5 / alpha[..., None]
    problems = Problems(shape, point, -metric * gradient, metric, domain, values, jacobian, queue)
    if not (shape.numel() and values.numel() and point.numel()):  # There is no dual to solve.
        z = (point + problems.step).expand(*shape, -1).clone()
        fitted = domain and domain._fit([point.new_empty(point.shape[-1])], point)
        return _nearest(fitted, z, point.new_ones(()))
    with full_precision(point.device):
        result, shortfalls = (solver or AutogradSolver())._differentiate(problems)
    if shortfalls:
        warnings.warn(_describe(shortfalls, shape), SolverWarning, stacklevel=2)
    return result


def update_queue(
    queue: Tensor, values: Tensor, eta: Tensor | float, gamma: Tensor | float
) -> Tensor:
    """Equation (8): max((1 − η) Q + [g]₊, γ).

    The arguments broadcast. So in a batch, an `eta` or `gamma` for each problem has shape (..., 1).
    The batch's own shape serves too, unless it ends in the number of entries.

    Example:
        >>> update_queue(torch.tensor([4.0, 4.0]), torch.tensor([2.0, -1.0]), 0.25, 4.0)
        tensor([5., 4.])
    """
    shape = np.broadcast_shapes(queue.shape, values.shape)
    eta, gamma = _for_each_entry("eta", eta, shape), _for_each_entry("gamma", gamma, shape)
    return torch.clamp((1 - eta) * queue + values.relu(), min=gamma)


def _for_each_entry(name: str, setting: Any, shape: tuple[int, ...]) -> Any:
    """The setting, with a dimension added for the entries if it has the batch's own shape."""
    if not (isinstance(setting, Tensor) and setting.ndim and setting.shape == shape[:-1]):
        return setting
    if setting.shape[-1] == shape[-1] > 1:
        warnings.warn(
            f"{name} could have a number for each problem or for each entry, and is read as the "
            f"latter. Say which, with {name}[..., None] or {name}[None]",
            stacklevel=3,
        )
        return setting
    return setting[..., None]


def _batch_shape(tensors: dict[str, Tensor]) -> torch.Size:
    """What the arguments' leading dimensions broadcast to."""
    size = tensors["point"].shape[-1:] or (1,)
    count = tensors["values"].shape[-1:] or (1,)
    tails = size, size, count, (*count, *size), count, ()  # These are the shapes in one problem.
    leading = {}
    for (name, tensor), tail in zip(tensors.items(), tails, strict=True):
        start = max(tensor.ndim - len(tail), 0)
        if tensor.shape[start:] != tail:
            raise ValueError(
                f"{name} must have shape {tuple(tail)} after any batch dimensions, got "
                f"{tuple(tensor.shape)}"
            )
        leading[name] = tuple(tensor.shape[:start])
    try:
        return torch.Size(np.broadcast_shapes(*leading.values()))
    except ValueError:
        raise ValueError(f"the batch dimensions do not broadcast: {leading}") from None


def _check_numbers(tensors: dict[str, Tensor]) -> None:
    """Raise if a number is out of range. If none is, this waits for the device only once."""
    filled = {name: tensor.detach() for name, tensor in tensors.items() if tensor.numel()}
    ends = [end for tensor in filled.values() for end in tensor.aminmax()]
    ranges = torch.stack(ends).view(-1, 2).tolist() if ends else []
    for (name, tensor), (least, most) in zip(filled.items(), ranges, strict=True):
        if not (math.isfinite(least) and math.isfinite(most)):
            wanted, wrong = "finite", ~tensor.isfinite()
        elif name == "alpha" and least <= 0:
            wanted, wrong = "positive", tensor <= 0
        elif name == "queue" and least < 0:
            wanted, wrong = "at least 0", tensor < 0
        else:
            continue
        index = wrong.nonzero()[0].tolist()
        where = f" at {index}" if index else ""
        raise ValueError(f"{name} must be {wanted}, got {tensor[tuple(index)].item()}{where}")


def _describe(shortfalls: dict[int, str], shape: torch.Size) -> str:
    """Which problems were not solved, and why the first of them was not."""
    reason = next(iter(shortfalls.values()))
    if not shape:
        return f"P_t was not solved to tolerance: {reason}"
    indices = np.transpose(np.unravel_index(list(shortfalls), shape)).tolist()
    listed = ", ".join(map(str, indices[:_MOST_NAMED]))
    if len(indices) > _MOST_NAMED:
        listed += ", ..."
    return (
        f"P_t was not solved to tolerance for {len(indices)} of the batch's {shape.numel()} "
        f"problems, at {listed}: {reason}"
    )
