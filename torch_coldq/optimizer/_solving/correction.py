"""P_t after a base optimizer's step: a correction in that optimizer's own metric."""

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ...solvers._problem import Solution, Solver
from .metric import base_metric
from .round import Outcome, Round

# The longest correction, in the base's metric, as a multiple of a step that moves every weight by
# lr (or of the base's own step, if that is longer). It keeps an impossible limit from wrecking
# the model.
_CAP = 3.0
_CAPPED = 0.25  # a capped step's weight as a sign that a limit is impossible: it may only be far
_NEGLIGIBLE = 0.1  # of what one step could do to a value


def correct(
    base: Optimizer, round: Round, solver: Solver, queues: np.ndarray, guess: np.ndarray
) -> Outcome:
    """Solve P_{t+1}, where the weights now hold the base's own step z."""
    weights = round.weights
    step = weights.read().sub_(round.start)
    with round.ranks.together():
        weights.check_fits(step, f"{type(base).__name__}'s step")
    z = weights.read() if round.curved else None  # trial points are about to replace it
    push = None
    if round.linear.limited.any() and guess.any():
        push = round.linear.jacobian.descend_(weights.zeros(), step.new_ones(()), guess / _CAP)
    metric, unit = base_metric(base, weights, round.ranks, push)
    solution = round.solve(solver, step, metric, queues, guess)
    stuck = round.stuck(solution, queues)
    if solution.multipliers.any() and solution.squared_length > _CAP**2 * unit:
        if _shorten(solution, weights.read() if z is None else z, metric, unit, round):
            stuck = np.maximum(stuck, _CAPPED * (solution.multipliers != 0))
    if stuck.any():  # a curved limit is always missed by a little, which is no sign of trouble
        reach = np.sqrt(unit * round.linear.jacobian.squares(metric))
        stuck = stuck * (round.linear.violation.sum(0) > _NEGLIGIBLE * reach)
    return Outcome(solution, queues, stuck)


def _shorten(solution: Solution, z: Tensor, metric: Tensor, unit: float, round: Round) -> bool:
    """Cap the solution's distance from the base's own step. Returns whether it was too long."""
    assert solution.point is not None
    inverse = metric.reciprocal().nan_to_num_(posinf=0)
    z = round.project(z, metric)
    squares = [(z - end).square_().mul_(inverse).sum() for end in (round.start, solution.point)]
    own, length = round.ranks.over_shards(torch.stack(squares)).tolist()  # in one wait
    allowed = _CAP**2 * max(unit, own)
    if length <= allowed:
        return False
    share = (allowed / length) ** 0.5
    solution.point = round.project(z.lerp_(solution.point, share), metric)
    solution.multipliers = share * solution.multipliers
    solution.values = round.linear.values + round.linear.jacobian.times(
        solution.point - round.start
    )
    return True
