"""One round of awkward problems, and curved constraints, against CVXPY."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from reference import DOMAINS, descend, minimise, play, solve_round, stream, variable
from training import assert_identical, snapshot

from torch_coldq import (
    AutogradSolver,
    Ball,
    Box,
    COLDQOptimizer,
    Constraint,
    CvxpyLayerSolver,
    Simplex,
    SolverWarning,
)


@pytest.mark.parametrize("seed", range(60))
def test_parallel_zero_surplus_and_two_sided_rows(seed):
    rng, domain = np.random.default_rng(seed), list(DOMAINS)[seed % 4]
    size, count = rng.choice([2, 5, 20]), rng.choice([1, 3, 12])
    A = rng.normal(size=(count, size)) * 10 ** rng.uniform(-1, 1, (count, 1))
    if count > 1:
        A[1], A[2] = A[0] * rng.choice([1, -2]), A[2] * rng.integers(2)
    point, slope, c = rng.normal(size=size) / 3, rng.normal(size=size), rng.normal(size=count)
    lower, upper = np.array([(-np.inf, 0), (0, np.inf), (-0.2, 0.2), (0.1, 0.1)])[
        rng.integers(4, size=count)
    ].T
    rates, gamma = 10 ** rng.uniform(-2, 0, size), 10 ** rng.uniform(-1, 3)

    def g(x):
        low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        return cp.hstack(
            [lower[n] - A[n] @ x - c[n] for n in low] + [A[n] @ x + c[n] - upper[n] for n in high]
        )

    expected = solve_round(point, slope, 1 / (2 * rates), gamma, g, domain)
    for solver, tolerance in ((AutogradSolver(), 1e-5), (CvxpyLayerSolver(), 1e-4)):
        params = [variable(entry) for entry in point]
        groups = [{"params": [p], "lr": rate} for p, rate in zip(params, rates, strict=True)]
        optimizer = COLDQOptimizer(groups, gamma=gamma, domain=DOMAINS[domain][0], solver=solver)
        x = torch.stack(params)
        optimizer.observe(Constraint(torch.tensor(A) @ x + torch.tensor(c), lower, upper))
        (x @ torch.tensor(slope)).backward()
        optimizer.step()
        np.testing.assert_allclose(torch.stack(params).detach(), expected, atol=tolerance)


@pytest.mark.parametrize("solver", [AutogradSolver, CvxpyLayerSolver])
def test_a_thousand_variables(solver):
    (data,), x = stream(1, size=1000, rows=8), variable(np.zeros(1000))
    expected = solve_round(np.zeros(1000), data.gradient(np.zeros(1000)), 1, 2500, data.g, "box")
    optimizer = COLDQOptimizer([x], horizon=5000, domain=Box(0, 5), solver=solver())
    np.testing.assert_allclose(play(optimizer, x, [data])[0], expected, atol=1e-4)


def follow(optimizer, x, slopes, constraints, g, domain):
    """Every round is within 1e-3 of CVXPY's answer from the same point."""
    for t, slope in enumerate(slopes, 1):
        point = x.detach().numpy().copy()
        descend(optimizer, torch.tensor(slope).mul(x).sum, constraints)
        queues = torch.cat(list(optimizer.queue.buffers())).numpy()
        expected = solve_round(point, slope, t**0.5, queues, g, domain, tolerance=1e-9)
        assert np.linalg.norm(x.detach().numpy() - expected) <= 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(8))
def test_quadratic_constraints(seed):
    rng, domain = np.random.default_rng(seed), list(DOMAINS)[seed % 4]
    M = rng.normal(size=(2, 8, 8)) * 10 ** rng.uniform(-1, 0.3, (2, 1, 8))
    x = variable(np.zeros(8))
    optimizer = COLDQOptimizer([x], gamma=[2000, 0.5][seed // 4], domain=DOMAINS[domain][0])
    follow(
        optimizer,
        x,
        3 * rng.normal(size=(6, 8)),
        lambda: (torch.tensor(M) @ x).square().sum(1) - 1,
        lambda x: cp.hstack([cp.sum_squares(m @ x) - 1 for m in M]),
        domain,
    )


def test_a_quadratic_with_an_equality():
    x = variable(np.zeros(5))
    follow(
        COLDQOptimizer([x], horizon=1000),
        x,
        5 * np.random.default_rng(0).normal(size=(10, 5)),
        lambda: {"sum": Constraint(x.sum(), 1, 1), "norm": x @ x - 0.5},
        lambda x: cp.hstack([1 - cp.sum(x), cp.sum(x) - 1, cp.sum_squares(x) - 0.5]),
        "none",
    )


@pytest.mark.parametrize("written", [False, True])
def test_the_papers_log_capacity_from_zero(written, monkeypatch):
    monkeypatch.setitem(DOMAINS, "power", (Box(0, 1000), lambda x: [x >= 0, x <= 1000]))
    x = variable(np.zeros(100))

    def g(x):
        return 2500 - 4 * cp.sum(cp.log(1 + 4 * x))

    solver = CvxpyLayerSolver(g) if written else None
    follow(
        COLDQOptimizer([x], horizon=2880, domain=Box(0, 1000), solver=solver),
        x,
        np.random.default_rng(0).uniform(-5, 60, (12, 100)),
        lambda: 2500 - 4 * torch.log1p(4 * x).sum(),
        g,
        "power",
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_fixed_problem_reaches_its_optimum(dtype):
    x = variable([0.0, 0.0], dtype)
    optimizer = COLDQOptimizer([x], horizon=60)
    descend(optimizer, lambda: (x - torch.tensor([3, 4])).square().sum(), lambda: x @ x - 1, 60)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-5)
    assert optimizer.report()["constraint"].multiplier == pytest.approx(4, abs=1e-2)


def test_a_solve_that_stops_short_says_so():
    x = variable([0.0, 0.0])
    optimizer = COLDQOptimizer([x], horizon=100, solver=AutogradSolver(max_iterations=2))
    with pytest.warns(SolverWarning, match="did not settle"):
        descend(optimizer, lambda: -50 * x.sum(), lambda: x @ x - 1)
    assert x.isfinite().all()


def test_a_kink_is_reported_and_cvxpy_solves_it():
    def run(solver):
        x = variable([0.0, 0.0, 0.0])
        optimizer = COLDQOptimizer([x], horizon=100, solver=solver)
        descend(optimizer, lambda: -x @ variable([6, 5, 1]).detach(), lambda: x.abs().sum() - 1)
        return x.tolist()

    with pytest.warns(SolverWarning, match="kinked"):
        run(None)
    assert run(CvxpyLayerSolver(lambda x: cp.norm1(x) - 1)) == pytest.approx(
        [0.75, 0.25, 0], abs=1e-5
    )


def test_cvxpy_constraints_take_new_data_without_compiling_again():
    x, center = variable([0.0, 0.0]), torch.zeros(2, dtype=torch.float64)
    solver = CvxpyLayerSolver(lambda x, c: cp.sum_squares(x - c), lambda: [center])
    optimizer = COLDQOptimizer([x], lr=10, horizon=100, solver=solver)
    for shift in (0, 1, -1):
        center.fill_(shift)
        descend(
            optimizer, lambda: -x.sum(), lambda: Constraint((x - center).square().sum(), None, 2)
        )
        assert x.tolist() == pytest.approx([shift + 1] * 2, abs=1e-4)
    assert len(solver._programs) == 1


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (CvxpyLayerSolver(lambda x: cp.sum(x) + 7), "same values"),
        (CvxpyLayerSolver(lambda x: cp.sum(cp.sqrt(x))), "must be convex"),
        (CvxpyLayerSolver(lambda x, a: a * a * cp.sum(x), lambda: [torch.ones(())]), "DPP"),
        (CvxpyLayerSolver(solver_args={"max_iter": 1}), "solve of P_t failed"),
    ],
)
@pytest.mark.parametrize("wrap", [False, True])
def test_a_cvxpy_failure_changes_nothing(solver, message, wrap):
    x = variable([1.0, 2.0])
    options = {"horizon": 100, "solver": solver}
    adam = torch.optim.Adam([x])
    optimizer = COLDQOptimizer.wrap(adam, **options) if wrap else COLDQOptimizer([x], **options)
    descend(optimizer, x.sum)
    before = snapshot(optimizer)
    with pytest.raises((ValueError, RuntimeError), match=message):
        descend(optimizer, x.sum, lambda: Constraint(x.sum(), upper=0))
    assert_identical(snapshot(optimizer), before)


def test_an_inaccurate_cvxpy_solve_says_so():
    x = variable([1.0, 2.0])
    solver = CvxpyLayerSolver(tolerance=1e-9, solver_args={"max_iter": 7})
    with pytest.warns(SolverWarning, match="residual"):
        descend(COLDQOptimizer([x], horizon=100, solver=solver), x.sum, x.sum)


def test_cvxpy_refuses_a_large_model_at_once():
    with pytest.raises(ValueError, match="at most 2000 variables, got 5643"):
        COLDQOptimizer([variable(np.zeros(5643))], solver=CvxpyLayerSolver())
    COLDQOptimizer([variable(np.zeros(5643))], solver=CvxpyLayerSolver(max_variables=6000))


def test_cvxpy_is_imported_on_first_use():
    script = (
        "import sys; sys.modules['cvxpy'] = None\n"
        "import torch, torch_coldq as c\n"
        "x = torch.ones(1, requires_grad=True)\n"
        "c.COLDQOptimizer([x]).step(constraints=x); print('default ran')\n"
        "c.COLDQOptimizer([x], solver=c.CvxpyLayerSolver()).step(constraints=x)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "default ran" in result.stdout and "its [cvxpy] extra" in result.stderr


@pytest.mark.parametrize("name", ["box", "ball", "simplex"])
def test_projections(name):
    domain, rules = DOMAINS[name]
    for y in np.random.default_rng(0).normal(size=(4, 6)) * [[0.1], [1], [3], [10]]:
        x = cp.Variable(6)
        expected = minimise(cp.sum_squares(x - y), x, rules(x))
        np.testing.assert_allclose(domain.project(torch.tensor(y)), expected, atol=1e-5)


def test_a_ball_around_a_list_of_tensors():
    a, b = variable([[1.0]]), variable([2.0])
    optimizer = COLDQOptimizer([a, b], lr=100, domain=Ball(5, [a, b]))
    descend(optimizer, lambda: -3 * a.sum() - 4 * b.sum())
    assert (a.item(), b.item()) == pytest.approx((4, 6))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Box(1, 0),
        lambda: Box(0, float("nan")),
        lambda: Ball(0),
        lambda: Ball(1, torch.tensor([float("inf")])),
        lambda: COLDQOptimizer([variable([0.0, 0.0])], domain=Box(torch.zeros(3), 1)),
    ],
)
def test_bad_domains_are_refused(make):
    with pytest.raises(ValueError, match="Box|Ball"):
        make()


def test_a_simplex_survives_a_huge_step():
    assert Simplex().project(torch.tensor([1e9, 0.0, -1e9])).tolist() == [1, 0, 0]


def test_constraints_written_in_cvxpy_may_include_sampled_ones():
    x = variable([0.0, 0.0])
    solver = CvxpyLayerSolver(lambda x: [x[0], cp.sum_squares(x)])
    optimizer = COLDQOptimizer([x], 5, horizon=100, solver=solver)
    limits = lambda: {"a": Constraint(x[0], upper=9, sampled=True), "b": Constraint(x @ x, upper=1)}  # noqa: E731
    descend(optimizer, lambda: -3 * x[0] - 4 * x[1], limits, 2)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-4)


@pytest.mark.parametrize(
    "arguments", [{"mode": "lsqr"}, {"n_jobs_backward": 1}, {"solve_method": "SCS", "eps": 1e-9}]
)
def test_the_layers_own_arguments_are_taken(arguments):
    x = variable([3.0, 4.0])
    COLDQOptimizer([x], horizon=100, solver=CvxpyLayerSolver(solver_args=arguments)).step(
        None, x.sum() - 1
    )
    assert x.tolist() == pytest.approx([0, 1], abs=1e-6)
