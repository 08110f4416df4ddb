"""The solver built on cvxpylayers."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from .._core.checks import check_count, check_number
from ._cvxpy_scaling import Scaled, double
from ._problem import Problem, Problems, Solution, Solver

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
            In a batch, one that begins with the batch's shape has a part for each problem, and any
            other is shared.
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
        self._check_size(len(problem.origin))
        values, queues = torch.from_numpy(problem.values), torch.from_numpy(problem.queues)
        scaled = Scaled(problem, values, problem.jacobian.dense(), queues)
        return self._run([scaled], torch.Size())[0]

    def _differentiate(self, problems: Problems) -> tuple[Tensor, dict[int, str]]:
        self._check_size(problems.origin.shape[-1])
        solutions = self._run(Scaled.each(problems), problems.shape)
        points = torch.stack([cast(Tensor, solution.point) for solution in solutions])
        shortfalls = {n: found.shortfall for n, found in enumerate(solutions) if found.shortfall}
        points = points.view(*problems.shape, -1).to(problems.origin.dtype)  # MPS has no float64.
        return points.to(problems.origin.device), shortfalls

    def _run(self, batch: list[Scaled], shape: torch.Size) -> list[Solution]:
        """One call of the layer solves all the problems. A lone one has an empty `shape`."""
        given = [_for_each(double(tensor), shape) for tensor in (self.data() if self.data else [])]
        data = [[column[n] for column in given] for n in range(len(batch))]
        first, problem = batch[0], batch[0].problem
        places = (
            np.arange(len(problem.values))
            if problem.solved is None
            else problem.solved.nonzero()[0]
        )
        program = self._program(problem, first.sides, places[first.entries], data[0])
        rows = [self._inputs(program, *pair) for pair in zip(batch, data, strict=True)]
        inputs = [torch.stack(column) for column in zip(*rows, strict=True)]
        settings = dict(self.solver_args)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            settings.setdefault("mode", "dense")  # the default, LSQR, is inexact
        else:  # diffcp would hand these to the cone solver
            settings = {k: v for k, v in settings.items() if k not in _FOR_DERIVATIVES}
        with torch.device("cpu"):  # The layer makes float64 tensors on the default device.
            points, duals = program.layer(*inputs, solver_args=settings)
        answers = zip(batch, data, points, duals, strict=True)
        return [self._checked(program, *answer, alone=not shape) for answer in answers]

    def _inputs(self, program: Any, scaled: Scaled, data: list[Tensor]) -> list[Tensor]:
        """One problem's values for the program's parameters."""
        inputs, unit, problem = [scaled.z, scaled.radius, scaled.price], scaled.unit, scaled.problem
        if self.constraints is None:
            return [*inputs, scaled.at_z / unit, scaled.rows * scaled.radius / unit[:, None]]
        _check_agreement(_written(program, problem, double(problem.origin), data), problem.values)
        return [*inputs, -scaled.signs * scaled.limits, unit, *data]

    def _checked(
        self,
        program: Any,
        scaled: Scaled,
        data: list[Tensor],
        x: Tensor,
        duals: Tensor,
        alone: bool,
    ) -> Solution:
        """diffcp passes on whatever Clarabel ended with, so its answer is checked here.

        A failure raises only if the problem is alone, since a batch's other answers are still good.
        """
        problem = scaled.problem
        with torch.no_grad():
            point = scaled.nearest(x.nan_to_num())
            if self.constraints is None:
                reached = scaled.values + scaled.jacobian @ (point - double(problem.origin))
            else:
                duals = duals * scaled.unit
                reached = torch.from_numpy(_written(program, problem, point, data))
            balanced = scaled.balance(duals, scaled.excess(reached))
            if self.constraints is None and balanced.isfinite().all():
                point = point if (polished := scaled.polish(balanced)) is None else polished
            residual = float(torch.cat([duals - balanced, (x - point) / scaled.radius]).abs().max())
            multipliers = to_host(scaled.signs * balanced * scaled.worth)
        if alone and not residual < max(0.1, self.tolerance):
            raise RuntimeError(
                f"the CVXPY solve of P_t failed (residual {residual:.2g}), so nothing was changed. "
                "Check solver_args, or use AutogradSolver"
            )
        return Solution(
            (point.detach() + (x - x.detach())).to(problem.origin),
            np.bincount(scaled.entries, multipliers, len(problem.values)),
            to_host(reached),
            "" if residual <= self.tolerance else f"CVXPY's residual is {residual:.2g}",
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


def _for_each(tensor: Tensor, shape: torch.Size) -> Sequence[Tensor]:
    """Data that begins with the batch's shape has a part for each problem. Any other is shared."""
    if tensor.shape[: len(shape)] == shape:
        return tensor.reshape(shape.numel(), *tensor.shape[len(shape) :]).unbind()
    return [tensor] * shape.numel()


def _written(program: Any, problem: Problem, point: Tensor, data: list[Tensor]) -> np.ndarray:
    """The values at a point of the CVXPY constraints that the problem has."""
    found, solved = program.evaluate(point, data), problem.solved
    return found[solved] if solved is not None and len(solved) == len(found) else found


def _check_agreement(written: np.ndarray, given: np.ndarray) -> None:
    if written.shape != given.shape or not np.allclose(written, given, rtol=1e-2, atol=1e-3):
        raise ValueError(
            f"the CVXPY constraints give {written} at the current point, but the step was given "
            f"{given}. Both must describe the same values, in the same order. In a batch, data "
            "is split among the problems just where it begins with the batch's shape"
        )
