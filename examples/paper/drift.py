"""A problem whose drift is set by hand, for Corollaries 1 to 3 and for Algorithm 2.

f_t(x) = ‖x − c_t‖² and g_t(x) = x₁ + x₂ − b_t on [−2, 2]², from x_1 = (2, 2). The best feasible
point is the projection of c_t on a half-plane, so the benchmarks are exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_coldq import Box, COLDQExpertOptimizer, COLDQOptimizer, metrics

from ..output import in_parallel, panels, print_table, save
from .experiments import affine, play

Maker = Callable[..., Any]

# The optimizer, whether the problem drifts (V_x = V_g = 1/2) or is only noisy, and the claims.
CASES: dict[str, tuple[Maker, bool, str, str]] = {
    "Corollary 1, static": (COLDQOptimizer, False, "T^0.5", "1"),
    "Corollary 2, static": (partial(COLDQOptimizer, power=1), False, "log T", "1"),
    "Corollary 1, drifting": (partial(COLDQOptimizer, power=0.25), True, "T^0.75", "T^0.5"),
    "Corollary 3, drifting": (COLDQExpertOptimizer, True, "T^0.75", "T^0.5"),
}


def _distance(center: Tensor, x: Tensor) -> Tensor:
    return (x - center).square().sum()


def measure(make: Maker, drifting: bool, T: int, seed: int) -> tuple[float, float]:
    """The regret, dynamic if the problem drifts and otherwise static, and the hard violation."""
    rng = np.random.default_rng(seed)
    if drifting:  # c_t and b_t jump about √T times
        phase = np.arange(T) // round(T**0.5)
        centers = rng.uniform(-0.5, 1.5, (phase[-1] + 1, 2))[phase]
        bounds, aims = rng.uniform(0, 1, phase[-1] + 1)[phase], centers
    else:
        centers, bounds = rng.uniform(0, 2, (T, 2)), np.ones(T)
        aims = np.broadcast_to(centers.mean(0), (T, 2))
    best = aims - (aims.sum(1) - bounds).clip(0)[:, None] / 2
    x = torch.full((2,), 2.0, dtype=torch.float64, requires_grad=True)
    rounds = (
        (partial(_distance, torch.tensor(center)), affine(np.ones((1, 2)), bound))
        for center, bound in zip(centers, bounds[:, None], strict=True)
    )
    history = play(make([x], horizon=T, domain=Box(-2, 2)), x, rounds)
    regret = metrics.dynamic_regret if drifting else metrics.static_regret
    return regret(history[:, 0], np.square(best - centers).sum(1)), metrics.hard_violation(
        history[:, 1:]
    )


def growth(longest: int, seeds: int) -> None:
    horizons = [longest // 64, longest // 16, longest // 4, longest]
    jobs = [(*case[:2], T, s) for case in CASES.values() for T in horizons for s in range(seeds)]
    results = np.reshape(in_parallel(measure, jobs, "growth"), (len(CASES), 4, seeds, 2)).mean(2)
    (figure, axes), rows = panels(2), []
    for (name, (_, _, *claims)), means in zip(CASES.items(), results, strict=True):
        rows.append([name])
        for axis, series, claim in zip(axes, means.T, claims, strict=True):
            axis.loglog(horizons, series, "o-", label=name)
            slope = np.polyfit(np.log(horizons), np.log(np.abs(series)), 1)[0]
            rows[-1] += [
                f"O({claim})",
                f"{series[0]:.1f} to {series[-1]:.1f}",
                f"{slope + 1e-9:.2f}",
            ]
    axes[0].set(xlabel="T", ylabel="regret")
    axes[1].set(xlabel="T", ylabel="hard violation")
    axes[1].legend(fontsize="small")
    print(f"\nFrom T = {horizons[0]} to {longest}:")
    print_table(["Setting", "Claim", "Regret", "Slope", "Claim", "Violation", "Slope"], rows)
    save(figure, "growth")


def experts(T: int, seeds: int) -> None:
    """Algorithm 2 beside each of its experts alone."""
    count = len(COLDQExpertOptimizer([torch.zeros(1, requires_grad=True)], T).expert_weights)
    makers: dict[str, Maker] = {"COLDQExpertOptimizer": COLDQExpertOptimizer}
    for m in range(count):
        makers[f"α_t = √t/{2**m}"] = partial(
            COLDQOptimizer, lr=2**m / 2, eta=T**-1.5, gamma=T**1.5 / 2
        )
    jobs = [(make, True, T, seed) for make in makers.values() for seed in range(seeds)]
    means = np.reshape(in_parallel(measure, jobs, "experts"), (len(makers), seeds, 2)).mean(1)
    rows = [[name, f"{r:.1f}", f"{v:.1f}"] for name, (r, v) in zip(makers, means, strict=True)]
    print_table([f"T = {T}", "Dynamic regret", "Hard violation"], rows)
