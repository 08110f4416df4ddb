"""The default solver."""

from torch import Tensor

from .._core.checks import check_count, check_number
from ._batch_newton import solve_batch
from ._curved import solve_curved
from ._dual import UNFINISHED, solve_linear
from ._problem import Problem, Problems, Solution, Solver


class AutogradSolver(Solver):
    """Solves P_t through its dual, which has one unknown for each constraint entry.

    Everything model-sized stays on the parameters' device. Linear and linearised constraints are
    solved to rounding error. A closure of curved constraints is linearised again and again.

    Args:
        tolerance: For curved constraints, the error allowed in the new point, relative to the
            step's length. By default 1e-7 in float64 and 1e-3 otherwise.
        max_iterations: How many linearisations one step may use: by default 1,000 in float64 and
            100 otherwise. Past that it keeps the best point found, with a `SolverWarning`.

    Example:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = COLDQOptimizer([x], solver=AutogradSolver(max_iterations=20))
    """

    def __init__(
        self, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        self.tolerance = None if tolerance is None else check_number("tolerance", tolerance)
        self.max_iterations = max_iterations
        if max_iterations is not None:
            check_count("max_iterations", max_iterations)

    def _solve(self, problem: Problem) -> Solution:
        if problem.evaluate is None:
            return solve_linear(problem)
        tolerance, iterations = (1e-7, 1000) if problem.eps < 1e-12 else (1e-3, 100)
        return solve_curved(
            problem,
            problem.evaluate,
            self.tolerance or tolerance,
            self.max_iterations or iterations,
        )

    def _differentiate(self, problems: Problems) -> tuple[Tensor, dict[int, str]]:
        points, unsolved = solve_batch(problems)
        return points, dict.fromkeys(unsolved, UNFINISHED)
