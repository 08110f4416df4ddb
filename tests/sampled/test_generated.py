"""Generated convex problems: a limit that can be met is met, and one that is not gets a warning."""

from dataclasses import replace

import pytest
import torch

from benchmarks import convex
from torch_coldq import ConstraintWarning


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


@pytest.mark.parametrize("seed", [0, 1, 2, 15])  # one of each form
def test_a_feasible_problem_ends_near_the_optimum(seed):
    result = convex.run(problem := convex.generate(seed), 600)
    assert result.left <= convex.MOST_LEFT and not result.warnings
    assert convex.overpaid(problem, result) <= convex.MOST_OVERPAID


@pytest.mark.parametrize(
    "flaw, seed",
    [(impossible, seed) for seed in (5, 7, 16)]
    + [(too_far, seed) for seed in (8, 9, 10, 11)]
    + [(useless_stand_in, 18)],  # of the measured form
)
def test_a_limit_is_nearly_met_or_else_warned_of(flaw, seed):
    problem = flaw(convex.generate(seed))
    try:
        end = convex.train(problem, 1200)
    except ConstraintWarning as warning:  # an error in these tests, so it ends the run
        assert "beyond its limits" in str(warning)
    else:
        assert problem.violation(end) <= problem.violation(problem.free) / 4
