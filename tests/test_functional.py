"""Gradients through a step."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import DOMAINS, play, stream, variable

from torch_coldq import AutogradSolver, Box, COLDQOptimizer, CvxpyLayerSolver, functional


def inputs(seed):
    """The first limit is held, the second uses its whole queue, and the third is slack."""
    rng = np.random.default_rng(seed)
    point, gradient = rng.uniform(0.1, 0.4, 4), rng.normal(size=4)
    jacobian = rng.normal(size=(3, 4))
    values = [0.3 + jacobian[0] @ gradient / 2, 5.0, -9.0]
    return [variable(v) for v in (point, gradient, values, jacobian, [20.0, 0.1, 1.0], 1.1)]


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("seed", [0, 1])
def test_both_solvers_pass_gradcheck_and_agree(domain, seed):
    jacobians = []
    for solver in (AutogradSolver(), CvxpyLayerSolver()):

        def step(*arguments, solver=solver):
            return functional.step(*arguments, domain=DOMAINS[domain][0], solver=solver)

        assert torch.autograd.gradcheck(step, inputs(seed))
        jacobians.append(torch.autograd.functional.jacobian(step, tuple(inputs(seed))))
    torch.testing.assert_close(*jacobians, atol=1e-4, rtol=1e-3)
    if domain == "none":
        assert all(jacobian.abs().max() > 1e-3 for jacobian in jacobians[0])


def test_gradients_reach_the_data_of_cvxpy_constraints():
    radius, x = variable(2.0), torch.zeros(2, dtype=torch.float64)
    solver = CvxpyLayerSolver(lambda x, r: cp.norm(x) - r, lambda: [radius])
    slope, values = torch.tensor([-30.0, -40.0]), -radius.detach()[None]
    new = functional.step(
        x, slope, values, torch.zeros(1, 2), torch.tensor([99.0]), 1, solver=solver
    )
    assert torch.autograd.grad(new[1], radius)[0].item() == pytest.approx(0.8, abs=1e-4)


def test_unrolled_rounds_equal_the_optimizer():
    x = variable(np.zeros(10))
    expected = play(COLDQOptimizer([x], eta=0.1, gamma=0.2, domain=Box(0, 5)), x, stream(15))
    x, queue = torch.zeros(10, dtype=torch.float64), torch.full((2,), 0.2, dtype=torch.float64)
    for t, data in enumerate(stream(15), 1):
        H, y, A, b = map(torch.tensor, data)
        queue = functional.update_queue(queue, A @ x - b, 0.1, 0.2) if t > 1 else queue
        x = functional.step(x, H.T @ (H @ x - y), A @ x - b, A, queue, t**0.5, domain=Box(0, 5))
        np.testing.assert_allclose(x, expected[t - 1], atol=1e-10)


@pytest.mark.parametrize(
    ("index", "bad", "message"),
    [
        (1, torch.full((4,), torch.nan), "gradient must be finite"),
        (3, torch.ones(4, 3), "jacobian must have shape"),
        (5, 0.0, "alpha must be positive"),
    ],
)
def test_bad_arguments_are_named(index, bad, message):
    arguments = inputs(0)
    arguments[index] = bad
    with pytest.raises(ValueError, match=message):
        functional.step(*arguments)
