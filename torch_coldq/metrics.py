"""The paper's measures of a run (equations 2 to 7), and its bounds on them (Theorems 1 to 3).

Every argument with one item for each round is a tensor, an array or a list, with rounds first.
The bounds hold under the paper's assumptions: convex losses and constraints, a benchmark that is
feasible in every round, and α_t that never falls. In them, R is the diameter of X, D bounds
‖∇f_t‖ on X, and G bounds |g_t^n| on X.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ._core.arrays import to_host

__all__ = [
    "constraint_variation",
    "dynamic_regret",
    "dynamic_regret_bound",
    "hard_violation",
    "hard_violation_bound",
    "path_length",
    "soft_violation",
    "static_regret",
    "static_regret_bound",
]


def static_regret(losses: Any, benchmark_losses: Any) -> float:
    """Equation (2): Σ f_t(x_t) − f_t(x*), where x* is the best fixed feasible point."""
    losses, benchmark_losses = _rounds(losses=losses, benchmark_losses=benchmark_losses)
    return float(losses.sum() - benchmark_losses.sum())


def dynamic_regret(losses: Any, benchmark_losses: Any) -> float:
    """Equation (3): Σ f_t(x_t) − f_t(x_t*), where x_t* is each round's best feasible point."""
    return static_regret(losses, benchmark_losses)


def soft_violation(values: Any) -> float:
    """Equation (4): Σ_n [Σ_t g_t^n(x_t)]₊, from values of shape (T, N).

    Example:
        >>> soft_violation([[1.0], [-3.0], [1.0]]), hard_violation([[1.0], [-3.0], [1.0]])
        (0.0, 2.0)
    """
    return float(_rounds(values=values)[0].sum(0).clip(0).sum())


def hard_violation(values: Any) -> float:
    """Equation (5): Σ_n Σ_t [g_t^n(x_t)]₊, from values of shape (T, N)."""
    return float(_rounds(values=values)[0].clip(0).sum())


def path_length(benchmarks: Any) -> float:
    """Equation (6): Σ ‖x_t* − x_{t−1}*‖, from points of shape (T, p)."""
    return float(_distances_moved(_rounds(benchmarks=benchmarks)[0]).sum())


def constraint_variation(values: Any) -> float:
    """Equation (7): Σ max over x of ‖g_t(x) − g_{t−1}(x)‖.

    `values` has shape (T, K, N): each round's constraints at the same K points of X. The result
    is exact for affine constraints at the vertices of X, and otherwise a lower bound.
    """
    array = _array(values)
    if array.ndim != 3:
        raise ValueError(f"values must have shape (rounds, points, constraints), got {array.shape}")
    return float(np.linalg.norm(np.diff(array, axis=0), axis=2).max(1).sum())


def dynamic_regret_bound(alphas: Any, benchmarks: Any, *, R: float, D: float) -> float:
    """Theorem 1, from each round's α_t and x_t*. With a fixed x* it bounds the static regret."""
    return _tracking_cost(alphas, benchmarks, R, D) + D * R


def hard_violation_bound(
    alphas: Any,
    benchmarks: Any,
    variation: float,
    *,
    R: float,
    D: float,
    G: float,
    N: int,
    eta: float,
    gamma: float,
) -> float:
    """Theorem 2, for N constraints with the given `constraint_variation`."""
    if not (0 < eta < 1 and 0 < gamma < G / eta):
        raise ValueError(
            f"Theorem 2 needs 0 < η < 1 and 0 < γ < G/η, got η={eta}, γ={gamma}, G={G}"
        )
    drift = G * N**0.5 / eta * variation + (D * R + 2 * N * G**2) * len(alphas)
    return (drift + _tracking_cost(alphas, benchmarks, R, D)) / gamma + N * G


def static_regret_bound(
    alphas: Any, points: Any, benchmark: Any, *, R: float, D: float, mu: float
) -> float:
    """Theorem 3, from the run's points x_t, where f_t(y) ≥ its tangent at x + μ‖y − x‖²."""
    alpha, x = _rounds(alphas=alphas, points=points)
    alpha = _checked_alphas(alpha)
    distances = np.square(x - _array(benchmark).ravel()).sum(1)
    growth = (np.diff(alpha)[:-1] - mu) @ distances[1:-1]
    return float(growth + D**2 / 4 * (1 / alpha).sum() + (alpha[0] - mu) * R**2 + D * R)


def _tracking_cost(alphas: Any, benchmarks: Any, R: float, D: float) -> float:
    """The three terms that Theorems 1 and 2 share."""
    alpha, best = _rounds(alphas=alphas, benchmarks=benchmarks)
    alpha = _checked_alphas(alpha)
    movement = 2 * R * alpha[:-1] @ _distances_moved(best)
    return float(movement + D**2 / 4 * (1 / alpha).sum() + R**2 * alpha[-1])


def _checked_alphas(alphas: np.ndarray) -> np.ndarray:
    if alphas.shape[1] != 1 or alphas[0] <= 0 or (np.diff(alphas[:, 0]) < 0).any():
        raise ValueError("alphas must be positive numbers, one for each round, that never fall")
    return alphas[:, 0]


def _distances_moved(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _array(given: Any) -> np.ndarray:
    if isinstance(given, list | tuple):
        return np.array([_array(item) for item in given])
    return to_host(given) if isinstance(given, Tensor) else np.asarray(given, dtype=np.float64)


def _rounds(**series: Any) -> list[np.ndarray]:
    """Each series as an array with a row for each round."""
    arrays = {name: _array(given) for name, given in series.items()}
    lengths = {name: len(array) if array.ndim else 0 for name, array in arrays.items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(f"expected one item for each of one or more rounds, got lengths {lengths}")
    return [array.reshape(len(array), -1) for array in arrays.values()]
