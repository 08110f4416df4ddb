"""The solver built on cvxpylayers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._checks import check_count, check_number
from ._cvxpy_scaling import Scaled, double
from ._problem import Problem, Solution, Solver

_CLARABEL = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-13,
}
_FOR_DERIVATIVES = ("mode", "n_jobs_backward", "derivative_kwargs")


class CvxpyLayerSolver(Solver):
    """Solves P_t as a differentiable cvxpylayers layer, compiled once for each shape of problem.

    It runs on the CPU in float64, and suits small problems. With no arguments it takes the
    constraints linearised at x_t. Every answer is checked against P_t's optimality conditions.

    Args:
        constraints: `constraints(x, *data)` writes the constraints' values in CVXPY, as one
            expression or a list, in the order in which the step is given them. `x` is all the
            trainable parameters as one vector. The limits still come from the step.
        data: Returns this round's tensors, for which `constraints` is handed CVXPY parameters.
        tolerance: The residual, relative to the step's length, past which a step gives a
            `SolverWarning`. An answer that is far off raises instead, and changes nothing.
        max_variables: Larger problems are refused at once, as they can exhaust the memory.
        solver_args: As for a `CvxpyLayer`. With Clarabel, the default, on top of tight tolerances.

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
        given = solver_args or {}
        clarabel = str(given.get("solve_method", "Clarabel")).upper() == "CLARABEL"
        self.solver_args = (_CLARABEL if clarabel else {}) | given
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
        scaled, origin = Scaled(problem, values, jacobian, queues), double(problem.origin)
        data = [double(tensor) for tensor in (self.data() if self.data else [])]
        places = (
            np.arange(len(problem.values))
            if problem.solved is None
            else problem.solved.nonzero()[0]
        )
        program, unit = (
            self._program(problem, scaled.sides, places[scaled.entries], data),
            scaled.unit,
        )

        def written(point: Tensor) -> np.ndarray:
            found, solved = program.evaluate(point, data), problem.solved
            return found[solved] if solved is not None and len(solved) == len(found) else found

        inputs = [scaled.z, scaled.radius, scaled.price]
        if self.constraints is None:
            inputs += [scaled.at_z / unit, scaled.rows * scaled.radius / unit[:, None]]
        else:
            _check_agreement(written(origin), problem.values)
            inputs += [-scaled.signs * scaled.limits, unit, *data]
        settings = dict(self.solver_args)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            settings.setdefault("mode", "dense")  # the default, LSQR, is inexact
        else:  # diffcp would hand these to the cone solver
            settings = {k: v for k, v in settings.items() if k not in _FOR_DERIVATIVES}
        with torch.device("cpu"):  # The layer makes float64 tensors on the default device.
            x, duals = program.layer(*inputs, solver_args=settings)

        # diffcp passes on whatever Clarabel ended with, so the answer is checked here.
        with torch.no_grad():
            point = scaled.nearest(x.nan_to_num())
            if self.constraints is None:
                reached = double(values) + double(jacobian) @ (point - origin)
            else:
                duals, reached = duals * unit, torch.from_numpy(written(point))
            balanced = scaled.balance(duals, scaled.excess(reached))
            if self.constraints is None and balanced.isfinite().all():
                point = point if (polished := scaled.polish(balanced)) is None else polished
            residual = float(torch.cat([duals - balanced, (x - point) / scaled.radius]).abs().max())
            multipliers = to_host(scaled.signs * balanced * scaled.worth)
        if not residual < max(0.1, self.tolerance):
            raise RuntimeError(
                f"the CVXPY solve of P_t failed (residual {residual:.2g}), so nothing was changed. "
                "Check solver_args, or use AutogradSolver"
            )
        return Solution(
            (point.detach() + (x - x.detach())).to(problem.origin),
            np.bincount(scaled.entries, multipliers, len(problem.values)),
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


def _check_agreement(written: np.ndarray, given: np.ndarray) -> None:
    if written.shape != given.shape or not np.allclose(written, given, rtol=1e-2, atol=1e-3):
        raise ValueError(
            f"the CVXPY constraints give {written} at the current point, but the step was given "
            f"{given}. Both must describe the same values, in the same order"
        )
