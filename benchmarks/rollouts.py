"""Limits on a policy's rollouts under GRPO: COLDQ beside a fixed weight and a PI controller.

The policy must name one of four suspects. Each token that it spends on thinking shows it one more
clue, which is more often wrong for a hard prompt than for an easy one. So longer answers are right
more often. It can also look the answer up, which is always right, but may be rationed.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from examples.output import in_parallel, print_table
from torch_coldq import COLDQOptimizer, Constraint, budgets

SUSPECTS, TOKENS, PROMPTS, GROUP = 4, 12, 16, 8
THINK, LOOK_UP = SUSPECTS, SUSPECTS + 1
TRUE_CLUES = torch.tensor([0.6, 0.35])  # The other clues are drawn at random.
STEPS, LEARNING_RATE, SEEDS = 400, 2e-3, range(10, 13)
WEIGHTS, HALVINGS = (-2.0, 1.0), 8  # The fixed weight is sought between these powers of ten.
GAINS = [(gain, share) for gain in (0.3, 1, 3, 10, 30) for share in (0.02, 0.1)]


class Task(NamedTuple):
    figure: str
    bounds: tuple[float, ...]  # There is one for all prompts, or one each for easy and hard ones.
    unit: float  # The peers divide the figure by this. It is negative for a floor.
    reuse: int = 1  # The steps that are taken on each batch of rollouts.


TASKS = {
    "Length at most 3": Task("length", (3.0,), TOKENS),
    "The same, with 4 steps on each batch": Task("length", (3.0,), TOKENS, reuse=4),
    "Length at most 2.5 if easy and 5 if hard": Task("length", (2.5, 5.0), TOKENS),
    "At most 10% of answers looked up": Task("looked up", (0.1,), 1),
    "Entropy at least 0.7": Task("entropy", (0.7,), -1),
}


class Rollouts(NamedTuple):
    states: Tensor
    actions: Tensor
    mask: Tensor
    rewards: Tensor
    figures: Tensor
    groups: Tensor


@functools.cache
def pretrained() -> nn.Module:
    """It imitates a teacher who thinks for a few tokens, and then mostly follows the clues."""
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(SUSPECTS + 2, 64), nn.Tanh(), nn.Linear(64, LOOK_UP + 1))
    optimizer = torch.optim.Adam(policy.parameters(), 1e-2)
    for _ in range(200):
        states = draw_cases(32, 1)[0].flatten(0, 1)
        answers = 0.22 * (4 * states[:, :SUSPECTS]).softmax(1)
        teacher = torch.cat([answers, torch.tensor([0.75, 0.03]).expand(len(states), 2)], 1)
        optimizer.zero_grad()
        nn.functional.cross_entropy(policy(states), teacher).backward()
        optimizer.step()
    return policy


def draw_cases(prompts: int, group: int) -> tuple[Tensor, Tensor, Tensor]:
    """What the policy would see before each token, the culprit, and whether the case is hard."""
    culprit, hard = torch.randint(SUSPECTS, (prompts, 1)), torch.randint(2, (prompts, 1))
    guesses = torch.randint(SUSPECTS, (prompts, TOKENS))
    clues = culprit.where(torch.rand(prompts, TOKENS) < TRUE_CLUES[hard], guesses)
    counts = nn.functional.one_hot(clues, SUSPECTS).cumsum(1) / 3
    spent = (torch.arange(TOKENS) / 4).expand(prompts, -1)
    states = torch.cat([counts, torch.stack([spent, 2.0 * hard.expand(-1, TOKENS) - 1], 2)], 2)
    states, culprit, hard = (part.repeat_interleave(group, 0) for part in (states, culprit, hard))
    return states, culprit[:, 0], hard[:, 0]


@torch.no_grad()
def roll_out(policy: nn.Module, task: Task, prompts: int, group: int) -> Rollouts:
    states, culprit, hard = draw_cases(prompts, group)
    actions = torch.distributions.Categorical(logits=policy(states), validate_args=False).sample()
    ends = (actions != THINK).long()
    mask = ends.cumsum(1) - ends == 0
    last = actions.gather(1, mask.sum(1, keepdim=True) - 1)[:, 0]
    cheats = task.figure == "looked up"  # In the other tasks, looking up earns nothing.
    rewards = ((last == culprit) | ((last == LOOK_UP) & cheats)).float()
    figures = (last == LOOK_UP if cheats else mask.sum(1)).float()
    return Rollouts(states, actions, mask, rewards, figures, hard * (len(task.bounds) - 1))


def measure(task: Task, batch: Rollouts, log_probs: Tensor) -> Tensor:
    """The figure for each bound. Only the entropy has a gradient."""
    if task.figure == "entropy":
        return -(log_probs.exp() * log_probs).sum(2)[batch.mask].mean()[None]
    members = nn.functional.one_hot(batch.groups, len(task.bounds)).float()
    return batch.figures @ members / members.sum(0).clamp(min=1)


def advantages(rewards: Tensor) -> Tensor:
    """GRPO's: centred and scaled within each prompt's rollouts."""
    groups = rewards.view(-1, GROUP)
    return ((groups - groups.mean(1, True)) / (groups.std(1, keepdim=True) + 1e-4)).flatten()


def limit(task: Task, batch: Rollouts, log_probs: Tensor, taken: Tensor, old: Tensor) -> Constraint:
    if task.figure == "entropy":
        entropy = measure(task, batch, log_probs)
        return Constraint(entropy, lower=task.bounds, sampled=True, weight=batch.mask.sum())
    return budgets.policy_mean(
        taken,
        batch.figures,
        upper=task.bounds,
        mask=batch.mask,
        old_log_probs=old,
        group_size=GROUP,
        groups=batch.groups,
        num_groups=len(task.bounds),
    )


def train(task: Task, method: str, setting: tuple[float, ...], seed: int) -> tuple[float, float]:
    """The reward and the excess on fresh rollouts, as means of five checks late in training."""
    policy = copy.deepcopy(pretrained())
    torch.manual_seed(seed)
    base = torch.optim.Adam(policy.parameters(), LEARNING_RATE)
    optimizer = COLDQOptimizer.wrap(base) if method == "COLDQ" else base
    bounds, checks = torch.tensor(task.bounds), []
    integral = torch.zeros_like(bounds)
    weights = integral + (setting[0] if method.startswith("fixed") else 0)
    for step in range(STEPS):
        fresh = step % task.reuse == 0
        if fresh:
            batch = roll_out(policy, task, PROMPTS, GROUP)
        log_probs = policy(batch.states).log_softmax(2)
        taken = log_probs.gather(2, batch.actions[..., None])[..., 0]
        if fresh:
            old = taken.detach()
        if fresh and method.startswith("PI"):
            error = (measure(task, batch, log_probs.detach()) - bounds) / task.unit
            integral = (integral + setting[0] * setting[1] * error).clamp(min=0)
            weights = (integral + setting[0] * error).clamp(min=0)

        penalty = weights[batch.groups] * batch.figures / task.unit * (task.figure != "entropy")
        if method.endswith("in the advantage"):
            groups = penalty.view(-1, GROUP)
            gains = advantages(batch.rewards) - (groups - groups.mean(1, True)).flatten()
        else:
            gains = advantages(batch.rewards - penalty)
        ratios, gains = (taken - old).exp(), gains[:, None]
        loss = -torch.min(ratios * gains, ratios.clamp(0.8, 1.2) * gains)[batch.mask].mean()
        if task.figure == "entropy":
            loss = loss + weights @ measure(task, batch, log_probs) / task.unit
        if isinstance(optimizer, COLDQOptimizer):
            loss = optimizer.constrain(loss, limit(task, batch, log_probs, taken, old))
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimizer.step()
        if step + 1 in [STEPS * tenths // 10 for tenths in range(6, 11)]:
            checks.append(check(policy, task))
    reward, excess = np.mean(checks, 0)
    return reward, excess


@torch.no_grad()
def check(policy: nn.Module, task: Task) -> tuple[float, float]:
    """The reward, and how far the worst figure is beyond its bound, as a share of that."""
    batch = roll_out(policy, task, 8192, 1)
    figures = measure(task, batch, policy(batch.states).log_softmax(2))
    excess = np.sign(task.unit) * (figures / torch.tensor(task.bounds) - 1)
    return batch.rewards.mean().item(), max(excess.max().item(), 0)


def mean_of_seeds(task: Task, method: str, *setting: float) -> np.ndarray:
    return np.mean([train(task, method, setting, seed) for seed in SEEDS], 0)


def tuned_weight(task: Task, place: str, allowed: float) -> list[np.ndarray]:
    """Bisection finds the least weight that keeps within the allowed excess."""
    (low, high), results = WEIGHTS, []
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        results.append(mean_of_seeds(task, f"fixed in the {place}", 10**middle))
        low, high = (middle, high) if results[-1][1] > allowed else (low, middle)
    return results


def best(results: list[np.ndarray], allowed: float) -> np.ndarray:
    """The most reward at no more than the allowed excess, or else the least excess."""
    within = [result for result in results if result[1] <= allowed]
    return max(within, key=lambda r: r[0]) if within else min(results, key=lambda r: r[1])


def row(name: str) -> list[str]:
    task = TASKS[name]
    ours = mean_of_seeds(task, "COLDQ")
    allowed = max(ours[1], 0.01)
    places = ["reward"] if task.figure == "entropy" else ["reward", "advantage"]
    controlled = [mean_of_seeds(task, f"PI in the {p}", *gains) for p in places for gains in GAINS]
    median = sorted(controlled, key=lambda result: result[1])[len(controlled) // 2]
    fixed = best([result for p in places for result in tuned_weight(task, p, allowed)], allowed)
    cells = ours, best(controlled, allowed), median, fixed, mean_of_seeds(task, "no limit")
    return [name, *(f"{reward:.3f} ({excess:.1%})" for reward, excess in cells)]


def main() -> None:
    headings = ["Limit", "COLDQ", "Tuned PI", "Median PI", "Tuned fixed weight", "No limit"]
    print_table(headings, in_parallel(row, [(name,) for name in TASKS], "rollouts"))
