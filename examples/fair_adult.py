"""A limit on demographic parity, on the Adult census data: see its cost, train, finish, check."""

import argparse
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torch_coldq import COLDQOptimizer, Constraint, evaluate, finish, frontier
from torch_coldq.fairness import demographic_parity
from torch_coldq.finishing import Frontier

from . import adult
from .output import panels, print_table, save

EVERY = 25  # steps between measurements
BATCH = 500  # outside training


def measure(model: nn.Module, people: adult.People) -> tuple[float, float, float]:
    """The loss, the accuracy, and the gap in selection rate between men and women."""
    with torch.no_grad():
        logits = model(people.features)
    selected = (logits > 0).float()
    gap = (selected[people.sex == 1].mean() - selected[people.sex == 0].mean()).abs()
    accuracy = (selected == people.income).float().mean()
    return cross_entropy(logits, people.income).item(), accuracy.item(), gap.item()


def judge(
    model: nn.Module, people: adult.People, bound: float
) -> tuple[Tensor, dict[str, Constraint]]:
    """The loss and the limit, for every stage alike."""
    logits = model(people.features)
    parity = demographic_parity(logits, people.sex, categories=adult.SEXES, bound=bound)
    return cross_entropy(logits, people.income), {"parity": parity}


def train(
    bound: float | None,
    seed: int = 0,
    steps: int = 1500,
    every: int = EVERY,
    watched: adult.People | None = None,
) -> tuple[nn.Module, list[tuple[float, float, float]]]:
    """The model, and its figures as it went, by default on all whom it does not train on.

    With no bound it is plain Adam.
    """
    training, others = adult.split()
    torch.manual_seed(seed)
    model = adult.network(training)
    optimizer: Any = torch.optim.Adam(model.parameters(), lr=1e-3)
    if bound is not None:
        optimizer = COLDQOptimizer.wrap(optimizer)
    history = []
    for step in (bar := trange(steps, desc="Adam" if bound is None else "COLDQ")):
        optimizer.zero_grad()
        loss, limits = judge(model, training.sample(256), bound or 0)
        if bound is not None:
            loss = optimizer.constrain(loss, limits)
        loss.backward()
        optimizer.step()
        if (step + 1) % every == 0 or step + 1 == steps:
            history.append(measure(model, watched or others))
            bar.set_postfix(accuracy=history[-1][1], gap=history[-1][2], refresh=False)
    if bound is not None:
        print(f"\nAs the optimizer sees it:\n{optimizer.report()}")
    return model, history


def plot(costs: dict[str, Frontier], gaps: dict[str, list[float]], end: float, args: Any) -> None:
    figure, (left, right) = panels(2)
    for name, found in costs.items():
        bounds, losses = [cost.bound for cost in found], [cost.loss for cost in found]
        left.plot(bounds, losses, "o-", label=f"{name}, then finished")
    left.set(xlabel="bound on the gap", ylabel="loss", title="What a bound costs")
    for name, run in gaps.items():
        right.plot([min(EVERY * (n + 1), args.steps) for n in range(len(run))], run, label=name)
    right.plot(args.steps, end, "*", markersize=12, label="finished")
    right.axhline(args.bound, color="black", linestyle="--", label="limit")
    right.set(xlabel="step", ylabel="gap in selection rate", title="Training, and finishing")
    left.legend()
    right.legend()
    figure.suptitle("On the held-out people")
    save(figure, "fair_adult")


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.fair_adult", description=__doc__)
    parser.add_argument("--bound", type=float, default=0.05, help="on the gap, for new people")
    parser.add_argument("--confidence", type=float, default=0.9, help="that the limit holds")
    parser.add_argument("--required", type=float, help="judge by this limit in place of --bound")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # faster, for a model this small
    training, held_out, unseen = adult.thirds()
    data, sure = (training.batches(BATCH), held_out.batches(BATCH)), args.confidence

    print("1. See what a bound would cost, from a model trained with none.")
    adam, plain = train(None, args.seed, args.steps, watched=held_out)
    rough = frontier(adam, *data, partial(judge, adam, bound=args.bound), confidence=sure)
    print(rough)

    print("\n2. Train under the limit.")
    model, limited = train(args.bound, args.seed, args.steps, watched=held_out)
    rows = {"Adam": measure(adam, unseen), "COLDQ": measure(model, unseen)}
    limits, bounds = partial(judge, model, bound=args.bound), [cost.bound for cost in rough]
    close = frontier(model, *data, limits, bounds=bounds, confidence=sure)  # for the plot

    print("\n3. Finish on the held-out people.")
    finish(model, *data, limits, confidence=sure)
    rows["COLDQ, finished"] = measure(model, unseen)
    finish(adam, *data, partial(judge, adam, bound=args.bound), confidence=sure)  # to compare
    rows["Adam, finished"] = measure(adam, unseen)
    gaps = {"Adam": [gap for *_, gap in plain], "COLDQ": [gap for *_, gap in limited]}
    plot({"Adam": rough, "COLDQ": close}, gaps, measure(model, held_out)[2], args)

    print("\n4. Check on people who were used for nothing else.")
    limit = args.bound if args.required is None else args.required
    lines = [[name, *(f"{n:.3f}" for n in figures)] for name, figures in rows.items()]
    print_table(["Unseen people", "Loss", "Accuracy", f"Gap (limit {limit})"], lines)
    print("A gap near its limit needs many people to be proved within it:")
    print(evaluate(model, unseen.batches(BATCH), partial(judge, model, bound=limit)))


if __name__ == "__main__":
    main()
