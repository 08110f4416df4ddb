"""The solver built on cvxpylayers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_count, check_number
from ..domains import _nearest
from ._dual import response
from ._jacobian import Jacobian, to_device, to_host
from ._problem import SIGNS, Problem, Solution, Solver

_CLARABEL = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-13,
}


class CvxpyLayerSolver(Solver):
    """Solves P_t as a differentiable cvxpylayers layer, compiled once for each shape of problem.

    It runs on the CPU in float64, and suits small problems. With no arguments it takes the
    constraints linearised at x_t. Every answer is checked against P_t's optimality conditions.

    Args:
        constraints: `constraints(x, *data)` writes the constraints' values in CVXPY, as one
            expression or a list, in the order in which the step is given them. `x` is all the
            trainable parameters as one vector. The limits still come from the step.
        data: Returns this round's tensors, for which `constraints` is handed CVXPY parameters.
        tolerance: The residual, relative to the correction's length, past which a step gives a
            `SolverWarning`. An answer that is far off raises instead, and changes nothing.
        max_variables: Larger problems are refused at once, as they can exhaust the memory.
        solver_args: Settings for diffcp and Clarabel, on top of tight tolerances.

    Example:
        >>> import cvxpy as cp
        >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> solver = CvxpyLayerSolver(lambda x: cp.sum_squares(x))
        >>> optimizer = COLDQOptimizer([x], horizon=100, solver=solver)
        >>> optimizer.step(constraints=lambda: Constraint(x.square().sum(), upper=1))
        >>> x.detach()
        tensor([0.6000, 0.8000])
    """

    def __init__(
        self,
        constraints: Callable[..., Any] | None = None,
        data: Callable[[], Sequence[Tensor]] | None = None,
        *,
        tolerance: float = 1e-3,
        max_variables: int = 2000,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        if not all(given is None or callable(given) for given in (constraints, data)):
            raise TypeError("constraints and data must be functions, as in lambda x: cp.norm(x)")
        if data is not None and constraints is None:
            raise ValueError("data is only for constraints written in CVXPY, and none were given")
        self.constraints, self.data = constraints, data
        self.tolerance = check_number("tolerance", tolerance)
        self.max_variables = check_count("max_variables", max_variables)
        self.solver_args = _CLARABEL | (solver_args or {})
        self._programs: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_programs": {}}  # a compiled layer cannot be copied

    def _check_size(self, size: int) -> None:
        if size > self.max_variables:
            raise ValueError(
                f"CvxpyLayerSolver takes at most {self.max_variables} variables, got {size}. "
                "Use AutogradSolver, or raise max_variables"
            )

    def _solve(self, problem: Problem) -> Solution:
        values, queues = torch.from_numpy(problem.values), torch.from_numpy(problem.queues)
        return self._run(problem, values, problem.jacobian.dense(), queues)

    def _differentiate(
        self, problem: Problem, values: Tensor, jacobian: Tensor, queues: Tensor
    ) -> tuple[Tensor, str]:
        solution = self._run(problem, values, jacobian, queues.expand(2, -1))
        assert solution.point is not None
        return solution.point, solution.shortfall

    def _run(self, problem: Problem, values: Tensor, jacobian: Tensor, queues: Tensor) -> Solution:
        self._check_size(len(problem.origin))
        origin, step, metric, values, jacobian, queues = map(
            _double, (problem.origin, problem.step, problem.metric, values, jacobian, queues)
        )
        data = [_double(tensor) for tensor in (self.data() if self.data else [])]
        sides, entries = np.nonzero(np.isfinite(problem.limits))
        program = self._program(problem, sides, entries, data)
        if self.constraints is not None:
            _check_agreement(program.evaluate(origin, data), problem.values)

        def nearest(y: Tensor) -> Tensor:
            return _double(_nearest(problem.domain, y.to(problem.origin), problem.metric))

        # One row for each limit: g(x) = sign · (value − limit) ≤ 0.
        z, root = origin + step, metric.expand_as(origin).clamp(min=1e-30).sqrt()
        signs = torch.from_numpy(SIGNS[sides, 0])
        limits, queues = torch.from_numpy(problem.limits[sides, entries]), queues[sides, entries]
        rows = signs[:, None] * jacobian[entries]
        at_z = signs * (values[entries] - limits) + rows @ step
        with torch.no_grad():
            # Measure in units of the correction's likely length, and of g's change over it.
            reach = (rows * root).norm(dim=1)
            reach = torch.where(reach > 0, reach, root.max())
            needed = torch.minimum(at_z / reach, queues * reach).max()
            length = max(needed, (step / root).norm(), ((nearest(z) - z) / root).norm()) or 1.0
            unit = reach * length
        price = queues * unit / length**2
        if self.constraints is None:
            inputs = [at_z / unit, rows * root / reach[:, None]]
        else:
            inputs = [-signs * limits, unit, *data]
        settings = dict(self.solver_args)
        if any(tensor.requires_grad for tensor in (z, root, price, *inputs)):
            settings |= {"mode": "dense"} if torch.is_grad_enabled() else {}
        x, duals = program.layer(z, root * length, price, *inputs, solver_args=settings)

        # diffcp passes on whatever Clarabel ended with, so the answer is checked here.
        with torch.no_grad():
            if self.constraints is None:
                reached = values + jacobian @ (x - origin)
            else:
                duals, inside = duals * unit, nearest(x if x.isfinite().all() else origin)
                reached = torch.from_numpy(program.evaluate(inside, data))
            g = signs * (reached[entries] - limits) / unit
            balanced = torch.minimum((duals + g).clamp(min=0), price)
            multipliers = balanced * length**2 / unit
            if self.constraints is None and g.isfinite().all():
                free = (balanced > 0) & (balanced < price)
                inside = _polish(problem, z, rows, at_z, multipliers, free)
            errors = [duals - balanced, (x - inside) / root / length] if g.isfinite().all() else [g]
            residual = float(torch.cat(errors).abs().max())
        if not residual < max(0.1, self.tolerance):
            raise RuntimeError(
                f"the CVXPY solve of P_t failed (residual {residual:.2g}), so nothing was changed. "
                "Check solver_args, or use AutogradSolver"
            )
        return Solution(
            (inside.detach() + (x - x.detach())).to(problem.origin),
            np.bincount(entries, to_host(signs * multipliers), len(problem.values)),
            to_host(reached),
            f"CVXPY's residual is {residual:.2g}" if residual > self.tolerance else "",
        )

    def _program(
        self, problem: Problem, sides: np.ndarray, entries: np.ndarray, data: list[Tensor]
    ) -> Any:
        from ._cvxpy_program import Program, describe

        size, shapes = len(problem.origin), tuple(tuple(tensor.shape) for tensor in data)
        domain = describe(problem.domain, size)
        key = (size, sides.tobytes(), entries.tobytes(), domain, shapes)
        if key not in self._programs:
            if len(self._programs) == 16:
                del self._programs[next(iter(self._programs))]
            self._programs[key] = Program(size, sides, entries, domain, self.constraints, shapes)
        return self._programs[key]


def _polish(
    problem: Problem, z: Tensor, rows: Tensor, at_z: Tensor, multipliers: Tensor, free: Tensor
) -> Tensor:
    """The point for these multipliers, after one Newton step that puts the free rows on their limits.

    An interior-point answer is good to about 1e-6, which is too rough for finite differences.
    """
    domain, metric = problem.domain, problem.metric
    z, rows, at_z, multipliers = (t.to(problem.origin) for t in (z, rows, at_z, multipliers))
    y = z - metric * (multipliers @ rows)
    inverse = response(Jacobian([rows]), domain, y, metric, free.numpy())
    g = at_z + rows @ (_nearest(domain, y, metric) - z)
    return _double(_nearest(domain, y - metric * (to_device(inverse, g) @ g @ rows), metric))


def _double(tensor: Tensor) -> Tensor:
    return torch.as_tensor(tensor).to("cpu", torch.float64)


def _check_agreement(written: np.ndarray, given: np.ndarray) -> None:
    if written.shape != given.shape or not np.allclose(written, given, rtol=1e-2, atol=1e-3):
        raise ValueError(
            f"the CVXPY constraints give {written} at the current point, but the step was given "
            f"{given}. Both must describe the same values, in the same order"
        )
