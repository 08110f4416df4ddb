"""The solver built on cvxpylayers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from .._core.checks import check_count, check_number
from ._cvxpy_scaling import Scaled, to_cpu_double
from ._problem import Problem, Problems, Solution, Solver

_CLARABEL = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-13,
}
_FOR_DERIVATIVES = ("mode", "n_jobs_backward", "derivative_kwargs")
_MOST_PROGRAMS = 16  # A solver keeps this many compiled programs, and then drops the oldest.
_FAILED = 0.1  # A lone problem with a residual this large raises an error, and not just a warning.


class _Answer(NamedTuple):
    """The layer's answer to one problem, after it has been checked."""

    point: Tensor  # It has the layer's graph.
    multipliers: Tensor  # There is one for each of `Scaled`'s rows, with that row's sign.
    values: Tensor
    shortfall: str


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
        return self.__dict__ | {"_programs": {}}  # A compiled layer cannot be copied.

    def _check_size(self, size: int) -> None:
        if size > self.max_variables:
            raise ValueError(
                f"CvxpyLayerSolver takes at most {self.max_variables} variables, got {size}. "
                "Use AutogradSolver, or raise max_variables"
            )

    def _solve(self, problem: Problem) -> Solution:
        self._check_size(len(problem.origin))
        scaled = Scaled(
            origin=problem.origin,
            step=problem.step,
            metric=problem.metric,
            values=torch.from_numpy(problem.values),
            jacobian=problem.jacobian.dense(),
            queues=torch.from_numpy(problem.queues),
            limits=problem.limits,
            domain=problem.domain,
        )
        (answer,) = self._run([scaled], torch.Size(), problem.solved)
        multipliers = np.bincount(scaled.entries, to_host(answer.multipliers), len(problem.values))
        point = answer.point.to(problem.origin)
        return Solution(point, multipliers, to_host(answer.values), answer.shortfall)

    def _differentiate(self, problems: Problems) -> tuple[Tensor, dict[int, str]]:
        self._check_size(problems.origin.shape[-1])
        answers = self._run(_scale_each(problems), problems.shape, solved=None)
        shortfalls = {n: answer.shortfall for n, answer in enumerate(answers) if answer.shortfall}
        points = torch.stack([answer.point for answer in answers]).view(*problems.shape, -1)
        # The dtype changes before the device, since MPS has no float64.
        return points.to(problems.origin.dtype).to(problems.origin.device), shortfalls

    def _run(
        self, batch: list[Scaled], shape: torch.Size, solved: np.ndarray | None
    ) -> list[_Answer]:
        """Solve all the problems in one call of the layer. A lone problem has an empty `shape`."""
        tensors = self.data() if self.data else []
        parts = [_for_each(to_cpu_double(tensor), shape) for tensor in tensors]
        data = [[part[n] for part in parts] for n in range(len(batch))]
        program = self._program(batch[0], data[0], solved)
        each = [program.inputs(*pair, solved) for pair in zip(batch, data, strict=True)]
        inputs = [torch.stack(column) for column in zip(*each, strict=True)]
        settings = dict(self.solver_args)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
            settings.setdefault("mode", "dense")  # The default mode, LSQR, is inexact.
        else:  # With no derivative to take, diffcp would hand these to the cone solver.
            settings = {k: v for k, v in settings.items() if k not in _FOR_DERIVATIVES}
        with torch.device("cpu"):  # The layer makes float64 tensors on the default device.
            points, duals = program.layer(*inputs, solver_args=settings)
        return [
            self._checked(program, *found, solved, alone=not shape)
            for found in zip(batch, data, points, duals, strict=True)
        ]

    def _checked(
        self,
        program: Any,
        scaled: Scaled,
        data: list[Tensor],
        x: Tensor,
        duals: Tensor,
        solved: np.ndarray | None,
        alone: bool,
    ) -> _Answer:
        """Check and refine one answer, since diffcp passes on whatever Clarabel ended with.

        A failure raises only if the problem is alone, since a batch's other answers are still good.
        """
        with torch.no_grad():
            point = scaled.project(x.nan_to_num())
            if program.is_linear:
                values = scaled.values + scaled.jacobian @ (point - to_cpu_double(scaled.origin))
            else:
                duals = duals * scaled.unit  # Written constraints reach the solver unscaled.
                values = torch.from_numpy(program.evaluate(point, data, solved))
            improved = scaled.ascend(duals, scaled.excess(values))
            if program.is_linear and improved.isfinite().all():
                polished = scaled.polish(improved)
                point = point if polished is None else polished
            # An optimal answer would have needed no change to its dual values or its point.
            changes = torch.cat([duals - improved, (x - point) / scaled.radius])
            residual = float(changes.abs().max())
        if alone and not residual < max(_FAILED, self.tolerance):
            raise RuntimeError(
                f"the CVXPY solve of P_t failed (residual {residual:.2g}), so nothing was changed. "
                "Check solver_args, or use AutogradSolver"
            )
        return _Answer(
            point=point.detach() + (x - x.detach()),  # The refined point gets x's derivatives.
            multipliers=scaled.signs * improved * scaled.dual_unit,
            values=values,
            shortfall="" if residual <= self.tolerance else f"CVXPY's residual is {residual:.2g}",
        )

    def _program(self, scaled: Scaled, data: list[Tensor], solved: np.ndarray | None) -> Any:
        """The compiled program for problems of this form."""
        from ._cvxpy_program import Program, describe  # This is the first import of CVXPY.

        # Written constraints are numbered among all the step's entries, priced ones included.
        entries = scaled.entries if solved is None else solved.nonzero()[0][scaled.entries]
        size, sides = len(scaled.origin), scaled.sides
        shapes = tuple(tuple(tensor.shape) for tensor in data)
        domain = describe(scaled.domain, size)
        key = (size, sides.tobytes(), entries.tobytes(), domain, shapes)
        if key not in self._programs:
            if len(self._programs) == _MOST_PROGRAMS:
                del self._programs[next(iter(self._programs))]
            self._programs[key] = Program(size, sides, entries, domain, self.constraints, shapes)
        return self._programs[key]


def _scale_each(problems: Problems) -> list[Scaled]:
    """Each problem of a batch, in its flattened order."""

    def each(tensor: Tensor, own_dims: int = 1) -> tuple[Tensor, ...]:
        own = tensor.shape[-own_dims:]
        return to_cpu_double(tensor).expand(problems.shape + own).reshape(-1, *own).unbind()

    vectors = problems.origin, problems.step, problems.metric, problems.values, problems.queues
    columns = [*map(each, vectors), each(problems.jacobian, 2)]
    limits = np.repeat([[-np.inf], [0.0]], problems.values.shape[-1], axis=1)  # They say g ≤ 0.
    first_origin = columns[0][0]
    domain = problems.domain and problems.domain._fit([first_origin], first_origin)
    return [
        Scaled(origin, step, metric[0], values, jacobian, queues.expand(2, -1), limits, domain)
        for origin, step, metric, values, queues, jacobian in zip(*columns, strict=True)
    ]


def _for_each(tensor: Tensor, shape: torch.Size) -> Sequence[Tensor]:
    """Data that begins with the batch's shape has a part for each problem. Any other is shared."""
    if tensor.shape[: len(shape)] == shape:
        return tensor.reshape(shape.numel(), *tensor.shape[len(shape) :]).unbind()
    return [tensor] * shape.numel()
