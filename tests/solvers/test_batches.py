"""`functional` on a batch of problems, against CVXPY and against one problem at a time."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from reference import DOMAINS, solve_round
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_coldq import AutogradSolver, Ball, Box, CvxpyLayerSolver, SolverWarning, functional
from torch_coldq.solvers import _batch, _batch_newton

OWN_DIMS = 1, 1, 1, 2, 1, 0  # Each argument has this many dimensions in one problem.


def plain(shapes, size=4, count=3):
    """Ordinary problems, with these batch dimensions on the six arguments."""
    tails = (size,), (size,), (count,), (count, size), (count,), ()
    point, gradient, values, jacobian, queue, alpha = (
        torch.randn((*shape, *tail), dtype=torch.float64)
        for shape, tail in zip(shapes, tails, strict=True)
    )
    parts = point / 3, gradient, values, jacobian, queue.exp(), alpha.exp()
    return [part.requires_grad_() for part in parts]


def awkward(seed, problems, size, count):
    """Rows that are repeated, opposed, zero or sparse, and their scales, from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    rows, values = rng.normal(size=(problems, count, size)), rng.normal(size=(problems, count))
    rows *= rng.random(rows.shape) < rng.choice([0.4, 1], (problems, 1, 1))
    for problem, row in itertools.product(range(problems), range(1, count)):
        factor, earlier = rng.choice([1, -1, 0, np.nan, np.nan, np.nan]), rng.integers(row)
        if not np.isnan(factor):
            rows[problem, row] = factor * rows[problem, earlier]
        if abs(factor) == 1 and rng.random() < 0.5:  # It repeats a limit, or makes an equality.
            values[problem, row] = factor * values[problem, earlier]
    point, gradient = rng.normal(size=(2, problems, size)) * [[[0.3]], [[3]]]
    queue = 10 ** rng.uniform(-1, 3, values.shape) * (rng.random(values.shape) < 0.95)
    alpha, scales = 10 ** rng.uniform(-1, 1, problems), 10 ** rng.uniform(-6, 6, values.shape)
    return (point, gradient, values, rows, queue, alpha), scales


def from_cvxpy(problem, domain):
    point, gradient, values, rows, queue, alpha = problem
    return solve_round(point, gradient, alpha, queue, lambda x: values + rows @ (x - point), domain)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(("size", "count"), [(1, 2), (3, 12), (20, 12), (8, 30)])
def test_awkward_rows_at_any_scale_agree_with_cvxpy(domain, size, count):
    """CVXPY gets each row in units of about 1. Scaling it, and its queue back, changes nothing."""
    batch, scales = awkward(size + len(domain), 12, size, count)
    expected = [from_cvxpy(problem, domain) for problem in zip(*batch, strict=True)]
    point, gradient, values, rows, queue, alpha = batch
    scaled = point, gradient, values * scales, rows * scales[..., None], queue / scales, alpha
    for dtype, tolerance in (torch.float64, 1e-5), (torch.float32, 3e-3):
        given = [torch.tensor(part, dtype=dtype, requires_grad=True) for part in scaled]
        found = functional.step(*given, domain=DOMAINS[domain][0])
        assert found.dtype == dtype
        np.testing.assert_allclose(found.detach(), expected, atol=tolerance)
        assert all(part.isfinite().all() for part in torch.autograd.grad(found[:, 0].sum(), given))


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_device_without_float64_solves_to_its_own_precision(domain, monkeypatch):
    given = [part.detach() for part in plain([(64,)] * 6, 10, 6)]
    expected = functional.step(*given, domain=DOMAINS[domain][0])
    monkeypatch.setattr(_batch, "widest", lambda device: torch.float32)
    found = functional.step(*(part.float() for part in given), domain=DOMAINS[domain][0])
    torch.testing.assert_close(found, expected.float(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("shared", [(), (3,)])
def test_gradcheck(domain, shared):
    def step(*given):
        return functional.step(*given, domain=DOMAINS[domain][0])

    assert torch.autograd.gradcheck(step, plain([(3,), (3,), (3,), shared, (3,), (3,)], 3, 4))


@pytest.mark.parametrize("domain", DOMAINS)
def test_gradcheck_with_repeated_opposed_and_zero_rows(domain):
    """The rows stay so as the inputs vary, since the answer has a kink where they part."""
    mix = torch.tensor([[1, 0], [1e4, 0], [0, 1], [0, -1e-4], [0, 0]], dtype=torch.float64)
    point, gradient, values, jacobian, _, alpha = plain([(4,)] * 6, 4, 2)
    queue = (3 * torch.rand(4, 5, dtype=torch.float64)).requires_grad_()

    def step(point, gradient, values, jacobian, queue, alpha):
        rows = values @ mix.T / 9, mix @ jacobian, queue / mix.abs().sum(1).clamp(min=1e-4)
        return functional.step(point, gradient, *rows, alpha, domain=DOMAINS[domain][0])

    assert torch.autograd.gradcheck(step, (point, gradient, values, jacobian, queue, alpha))


@pytest.mark.parametrize("solver", [AutogradSolver, CvxpyLayerSolver])
@pytest.mark.parametrize(
    "shapes",
    [
        [(5,)] * 6,
        [(), (), (), (), (), (5,)],
        [(2, 3), (3,), (2, 1), (3,), (), (1, 3)],
        [(2, 3), (), (2, 3), (2, 1), (3,), (2, 1)],
        [(2, 1, 2), (), (), (3, 1), (2,), ()],
    ],
)
def test_batch_dimensions_broadcast(solver, shapes):
    given, shape = plain(shapes), torch.broadcast_shapes(*shapes)
    domain = Box(torch.tensor([-1, -0.1, 0, -9]), torch.tensor([1, 0.1, 9, 0]))
    found = functional.step(*given, domain=domain, solver=solver())
    whole = [
        part.expand(shape + part.shape[part.ndim - own :])
        for part, own in zip(given, OWN_DIMS, strict=True)
    ]
    each = [functional.step(*(p[at] for p in whole), domain=domain) for at in np.ndindex(*shape)]
    expected, seed = torch.stack(each).view(*shape, -1), torch.randn_like(found)
    torch.testing.assert_close(found, expected, atol=1e-10, rtol=0)
    tolerance = 1e-10 if solver is AutogradSolver else 1e-4
    gradients = (torch.autograd.grad(x, given, seed) for x in (found, expected))
    torch.testing.assert_close(*gradients, atol=tolerance, rtol=tolerance)


def test_the_layout_in_memory_does_not_matter():
    given = plain([(2, 3), (2, 3), (2, 3), (3,), (2, 3), (2, 3)])
    strided = [part.transpose(0, -1).contiguous().transpose(0, -1) for part in given]
    torch.testing.assert_close(functional.step(*strided), functional.step(*given))


class Largest(TorchDispatchMode):
    """Notes the most memory that any operation's result has."""

    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        tensors = (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
        self.size = max(self.size, *(tensor.untyped_storage().nbytes() for tensor in tensors), 0)
        return result


@pytest.mark.parametrize("sharing", [(), (2, 1)])
def test_a_shared_jacobian_is_not_copied_for_each_problem(sharing):
    given = plain([(2, 50), (2, 50), (2, 50), sharing, (), ()], 1000, 40)
    with Largest() as largest:
        functional.step(*given, domain=Box(-1, 1)).square().sum().backward()
    copies = 100 * 40 * 1000 * 8
    assert copies / 40 <= largest.size < copies / 6


def test_a_problem_that_is_not_solved_is_named_and_spoils_no_other(monkeypatch):
    """Problem [1, 2] has contradictory rows, whose forces of 1e20 cancel to rounding error."""
    given = [part.detach() for part in plain([(2, 4)] * 6)]
    expected = functional.step(*given)
    given[2][1, 2], given[4][1, 2], given[3][1, 2, 1] = 1, 1e20, -given[3][1, 2, 0]
    with pytest.warns(SolverWarning, match=r"1 of the batch's 8 problems, at \[1, 2\]"):
        found = functional.step(*(part.requires_grad_() for part in given))
    others = torch.arange(8).view(2, 4) != 6
    torch.testing.assert_close(found[others], expected[others], atol=1e-13, rtol=0)
    assert all(part.isfinite().all() for part in torch.autograd.grad(found.sum(), given))

    overflowing = [part.detach().float() for part in plain([(3,)] * 6)]
    overflowing[5][1] = 1e-44
    with pytest.warns(SolverWarning, match=r"1 of the batch's 3 problems, at \[1\]"):
        assert functional.step(*overflowing)[::2].isfinite().all()

    monkeypatch.setattr(_batch_newton, "_most_steps", lambda entries: 0)
    with pytest.warns(SolverWarning, match=r"of the batch's 64 problems, at \[\d\], .*\.\.\."):
        functional.step(*plain([(64,)] * 6))


def test_the_layer_gets_a_batch_and_its_data_in_one_call(monkeypatch):
    """Each problem has a radius of its own, and they share a centre."""
    calls, forward = [], CvxpyLayer.forward
    monkeypatch.setattr(CvxpyLayer, "forward", lambda *a, **o: calls.append(1) or forward(*a, **o))
    radii = torch.tensor([[1.0, 2.0, 3.0]], dtype=torch.float64, requires_grad=True)
    centre = torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    solver = CvxpyLayerSolver(lambda x, r, c: cp.norm(x - c) - r, lambda: [radii, centre])
    point, gradient = centre.detach(), torch.tensor([-30.0, -40.0])
    rest = torch.zeros(1, 2), torch.tensor([99.0]), 1
    found = functional.step(point, gradient, -radii.detach()[..., None], *rest, solver=solver)
    offset = point - gradient / 2 - centre
    expected = centre + radii[..., None] * offset / offset.norm()
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
    gradients = (torch.autograd.grad(x.square().sum(), (radii, centre)) for x in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0)
    assert len(calls) == 1
    with pytest.raises(ValueError, match="begins with the batch's shape"):
        functional.step(point, gradient, -radii.detach().flip(1)[..., None], *rest, solver=solver)


def test_the_layer_names_a_batchs_failures_and_raises_for_a_lone_one():
    solver = CvxpyLayerSolver(solver_args={"max_iter": 1})
    with pytest.warns(SolverWarning, match=r"at \[0\], \[1\]: CVXPY's residual"):
        functional.step(*plain([(2,)] * 6), solver=solver)
    with pytest.raises(RuntimeError, match="solve of P_t failed"):
        functional.step(*plain([()] * 6), solver=solver)


@pytest.mark.parametrize(("problems", "count"), [(0, 3), (5, 0)])
def test_no_problems_or_no_constraints(problems, count):
    point, gradient, *_, alpha = given = plain([(problems,)] * 6, count=count)
    ball, plain_steps = Ball(0.5), point - gradient / (2 * alpha[:, None])
    found = functional.step(*given, domain=ball)
    assert found.shape == (problems, 4)
    torch.testing.assert_close(list(found), list(map(ball.project, plain_steps)))


def test_bad_batches_are_named():
    given = [part.detach() for part in plain([(5,), (5,), (4,), (), (), ()])]
    with pytest.raises(ValueError, match=r"do not broadcast.*'point': \(5,\).*'values': \(4,\)"):
        functional.step(*given)
    given[2] = torch.zeros(5, 3).index_fill(0, torch.tensor(3), torch.inf)
    with pytest.raises(ValueError, match=r"values must be finite, got inf at \[3, 0\]"):
        functional.step(*given)


def test_each_problem_may_have_its_own_queue_settings():
    queue, values, eta, gamma = torch.rand(3), torch.randn(5, 3), torch.rand(5), torch.rand(5)
    each = zip(values, eta, gamma, strict=True)
    expected = torch.stack([functional.update_queue(queue, *one) for one in each])
    assert torch.equal(functional.update_queue(queue, values, eta, gamma), expected)
    assert torch.equal(functional.update_queue(queue, values, eta[:, None], gamma), expected)
    with pytest.warns(UserWarning, match="for each problem or for each entry"):
        square = functional.update_queue(queue, values[:3], eta[:3], 0.0)
    assert torch.equal(square, (1 - eta[:3]) * queue + values[:3].relu())
