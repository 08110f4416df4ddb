"""One round of Algorithm 1 as pure, differentiable functions.

Gradients reach every tensor argument, so rounds can be unrolled and backpropagated through.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from ._arrays import to_host
from ._checks import SolverWarning
from .domains import _check_domain, _Domain, _nearest
from .solvers import AutogradSolver
from .solvers._jacobian import Jacobian
from .solvers._problem import Problem, Solver, check_solver

__all__ = ["step", "update_queue"]


def step(
    point: Tensor,
    gradient: Tensor,
    values: Tensor,
    jacobian: Tensor,
    queue: Tensor,
    alpha: Tensor | float,
    *,
    domain: _Domain | None = None,
    solver: Solver | None = None,
) -> Tensor:
    """The solution of P_{t+1}, for g(x) = values + jacobian @ (x − point):

        argmin over x in X of ⟨gradient, x − point⟩ + α‖x − point‖² + Σ queue · [g(x)]₊

    It is piecewise smooth. First derivatives are exact wherever the active limits do not change.

    Args:
        point: x_t, of shape (p,).
        gradient: ∇f_t(x_t), of shape (p,).
        values: g_t(x_t), of shape (N,).
        jacobian: ∇g_t(x_t), of shape (N, p).
        queue: Q_t, of shape (N,).
        alpha: α_t, a positive scalar.
        domain: The set X.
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
    alpha = torch.as_tensor(alpha, dtype=point.dtype, device=point.device)
    size, count = point.numel(), values.numel()
    _check("point", point, (size,))
    _check("gradient", gradient, (size,))
    _check("values", values, (count,))
    _check("jacobian", jacobian, (count, size))
    _check("queue", queue, (count,))
    _check("alpha", alpha, ())
    if alpha <= 0 or (queue < 0).any():
        raise ValueError(f"alpha must be positive and queue not negative, got {alpha} and {queue}")

    gradient, values, jacobian, queue = (t.to(point) for t in (gradient, values, jacobian, queue))
    metric = 1 / (2 * alpha)
    domain = domain and domain._fit([point], point)
    if count == 0:
        return _nearest(domain, point - metric * gradient, metric)
    zeros = np.zeros(count)
    problem = Problem(
        origin=point,
        step=-metric * gradient,
        metric=metric,
        domain=domain,
        values=to_host(values),
        jacobian=Jacobian([jacobian]),
        limits=np.stack([zeros - np.inf, zeros]),
        queues=np.stack([zeros, to_host(queue)]),
        guess=zeros,
    )
    with torch.autocast(point.device.type, enabled=False):
        result, shortfall = (solver or AutogradSolver())._differentiate(
            problem, values, jacobian, queue
        )
    if shortfall:
        warnings.warn(f"P_t was not solved to tolerance: {shortfall}", SolverWarning, stacklevel=2)
    return result


def update_queue(
    queue: Tensor, values: Tensor, eta: Tensor | float, gamma: Tensor | float
) -> Tensor:
    """Equation (8): max((1 − η) Q + [g]₊, γ).

    Example:
        >>> update_queue(torch.tensor([4.0, 4.0]), torch.tensor([2.0, -1.0]), 0.25, 4.0)
        tensor([5., 4.])
    """
    return torch.clamp((1 - eta) * queue + values.relu(), min=gamma)


def _check(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, got {tensor}")
