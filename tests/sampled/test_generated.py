"""Generated convex problems: a limit that can be met is met, and one that is not gets a warning.

The problems that are known to fail are marked, each with its cause. The convex benchmark runs 40
seeds, for longer.
"""

from dataclasses import replace

import pytest
import torch

from benchmarks import convex
from torch_coldq import ConstraintWarning

STEPS = 400


def impossible(problem):
    """Each limit gains an opposite, and between the two is a gap that no point can close."""
    gap = problem.violation(problem.free)
    return replace(
        problem,
        rows=torch.cat([problem.rows, -problem.rows]),
        stand_in=torch.cat([problem.stand_in, -problem.stand_in]),
        bounds=torch.cat([problem.bounds, -problem.bounds - gap]),
    )


def too_far(problem):
    return replace(problem, lr=problem.lr / 1e4, start=problem.free)


def useless_stand_in(problem):
    """It has a gradient, at right angles to every row of the figure."""
    other = torch.randn_like(problem.rows)
    other -= other @ problem.rows.pinverse() @ problem.rows
    return replace(problem, stand_in=other / other.norm(dim=1, keepdim=True))


# A ConstraintWarning is an error in these tests, so these marks also check that the user is warned.
WARNED_FAILURES = {
    3: "Indexed limits under SGD, from the exact minimum of a loss with no noise. Prices are "
    "scaled to the loss's gradient, which is only rounding there, so they take about 900 steps to "
    "grow. Until then nearly all the violation is left. Seed 11 fails in the same way.",
    4: "NAdam's metric is not known, so exact limits are met at too high a loss.",
}


@pytest.mark.parametrize("seed", range(3, 9))  # The forms and the bases take turns.
def test_a_feasible_problem_ends_near_the_optimum(seed, request):
    if seed in WARNED_FAILURES:
        request.applymarker(
            pytest.mark.xfail(raises=ConstraintWarning, strict=True, reason=WARNED_FAILURES[seed])
        )
    problem = convex.generate(seed)
    end = convex.train(problem, STEPS)
    left = problem.violation(end) / problem.violation(problem.free)
    result = convex.Result(left=left, loss=float(problem.loss(end)), warnings=[])
    assert result.left <= convex.MOST_LEFT
    assert convex.overpaid(problem, result) <= convex.MOST_OVERPAID


@pytest.mark.parametrize(
    "flaw, seed",
    [(impossible, seed) for seed in (5, 7, 16)]
    + [(too_far, seed) for seed in (2, *range(8, 12))]
    + [(useless_stand_in, 18)],  # Only the measured form has a stand-in.
)
def test_a_limit_is_nearly_met_or_else_warned_of(flaw, seed):
    problem = flaw(convex.generate(seed))
    try:
        end = convex.train(problem, STEPS)
    except ConstraintWarning as warning:  # It is an error in these tests, so it ends the run.
        assert "beyond its limits" in str(warning)
    else:
        assert problem.violation(end) <= problem.violation(problem.free) / 4
