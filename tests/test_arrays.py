"""Sums over many float32 weights keep their digits."""

import pytest
import torch

from torch_coldq import Ball, COLDQOptimizer, budgets
from torch_coldq.solvers._jacobian import Jacobian

SIZE = 10**7 + 3


def test_norms_and_products():
    x = torch.full((SIZE,), 0.1)  # Equal terms round alike, which is the worst case.
    square = SIZE * x[0].item() ** 2
    jacobian = Jacobian([x[None]])
    found = [
        jacobian.times(x).item(),
        jacobian.gram(torch.ones(())).item(),
        jacobian.squares(torch.ones(())).item(),
        budgets.weight_distance([x], [torch.zeros(SIZE)], bound=1).value.item() ** 2,
    ]
    assert found == pytest.approx([square] * 4, rel=1e-5)


def test_a_step_ends_on_a_large_ball():
    x = torch.zeros(SIZE, requires_grad=True)
    x.grad = torch.ones(SIZE)
    COLDQOptimizer.wrap(torch.optim.SGD([x], 0.1), domain=Ball(1.0)).step()
    assert x.detach().double().norm().item() == pytest.approx(1, abs=1e-5)


def test_nearly_equal_rows_give_no_negative_square():
    row = torch.randn(1, 500)
    mix = torch.tensor([[1.0, -1.0]]).double().numpy()
    assert all(
        Jacobian([row, row + 1e-7 * torch.randn(1, 500)], mix).gram(torch.rand(500)) >= 0
        for _ in range(30)
    )
