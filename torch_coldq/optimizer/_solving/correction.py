"""P_t after a base optimizer's step: a correction in that optimizer's own metric."""

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ...solvers._problem import Solution
from .metric import base_metric
from .round import Outcome, Round

# A correction is at most this many times as long, in the base's metric, as a step that moves every
# weight by lr, or as the base's own step if that is longer. So an impossible limit cannot wreck
# the model.
_CAP = 3.0
# A capped correction has this saturation. It is under 1, since its limit may only be far away.
_CAPPED_SATURATION = 0.25
# A violation is negligible below this share of the change that one step could make to its value.
_NEGLIGIBLE = 0.1


def correct(base: Optimizer, round: Round, queues: np.ndarray, guess: np.ndarray) -> Outcome:
    """Solve P_{t+1}, once the base has moved the weights to z."""
    weights = round.weights
    step = weights.read().sub_(round.start)
    with round.ranks.together():
        weights.check_fits(step, f"{type(base).__name__}'s step")
    z = weights.read() if round.curved else None  # Trial points are about to replace the weights.
    push = None
    if round.linear.limited.any() and guess.any():
        push = round.linear.jacobian.descend_(weights.zeros(), step.new_ones(()), guess / _CAP)
    metric, unit = base_metric(base, weights, round.ranks, push)
    solution = round.solve(step, metric, queues, guess)
    saturations = round.saturated(solution, queues)
    if solution.multipliers.any() and solution.squared_length > _CAP**2 * unit:
        was_capped = _cap(solution, weights.read() if z is None else z, metric, unit, round)
        if was_capped:
            saturations = np.maximum(saturations, _CAPPED_SATURATION * (solution.multipliers != 0))
    if saturations.any():
        # A curved limit is always missed by a little, which is no sign of trouble.
        reach = np.sqrt(unit * round.linear.jacobian.squares(metric))
        saturations = saturations * (round.linear.violation.sum(0) > _NEGLIGIBLE * reach)
    return Outcome(solution, queues, saturations)


def _cap(solution: Solution, z: Tensor, metric: Tensor, unit: float, round: Round) -> bool:
    """Shorten the correction from z if it is too long. Returns whether it was.

    Args:
        unit: The squared length of a step that moves every weight by lr.
    """
    assert solution.point is not None
    inverse = metric.reciprocal().nan_to_num_(posinf=0)
    z = round.project(z, metric)
    squares = [(z - end).square_().mul_(inverse).sum() for end in (round.start, solution.point)]
    step_square, correction_square = round.ranks.over_shards(torch.stack(squares)).tolist()
    allowed = _CAP**2 * max(unit, step_square)
    if correction_square <= allowed:
        return False
    share = (allowed / correction_square) ** 0.5
    solution.point = round.project(z.lerp_(solution.point, share), metric)
    solution.multipliers = share * solution.multipliers
    move = solution.point - round.start
    solution.values = round.linear.values + round.linear.jacobian.times(move)
    return True
