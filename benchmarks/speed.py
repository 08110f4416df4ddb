"""The time of a whole round, closures included, as ratios within one run."""

import itertools
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from examples import adult
from examples.output import print_table
from torch_coldq import Box, COLDQOptimizer, Constraint, budgets

from . import methods
from .tasks import Method
from .tasks.scoring import perceptron
from .timing import spread, take_turns

HORIZON = 5000
Rounds = list[tuple[np.ndarray, ...]]


def time_varying(size: int, rows: int) -> Rounds:
    rng = np.random.default_rng(0)
    rounds: Rounds = []
    for _ in range(500):
        H = rng.uniform(-1, 1, (4, size))
        A, b = rng.uniform(0, 1, (rows, size)), rng.uniform(0, 1, rows)
        rounds.append((H, H.sum(1) + rng.normal(size=4), A, b))
    return rounds


def with_coldq(rounds: Rounds) -> Callable[[], object]:
    x = torch.zeros(rounds[0][0].shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = COLDQOptimizer([x], horizon=HORIZON, domain=Box(0, 5))
    stream = itertools.cycle([tuple(map(torch.tensor, data)) for data in rounds])

    def play() -> object:
        H, y, A, b = next(stream)

        def closure() -> None:
            optimizer.zero_grad()
            ((H @ x - y).square().sum() / 2).backward()

        optimizer.step(closure, lambda: A @ x - b)
        return x

    return play


def with_cvxpy(rounds: Rounds) -> Callable[[], object]:
    """Algorithm 1 on a DPP problem that is compiled once, with a gradient worked out by hand."""
    rows, size = rounds[0][2].shape
    x, slack = cp.Variable(size), cp.Variable(rows, nonneg=True)
    z, matrix = cp.Parameter(size), cp.Parameter((rows, size))
    bound, price = cp.Parameter(rows), cp.Parameter(rows)
    rules = [matrix @ x - bound <= slack, x >= 0, x <= 5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - z) + price @ slack), rules)
    stream, queue = enumerate(itertools.cycle(rounds), 1), np.zeros(rows)
    x.value = np.zeros(size)

    def play() -> object:
        t, (H, y, A, b) = next(stream)
        queue[:] = np.maximum((1 - 1 / HORIZON) * queue + (A @ x.value - b).clip(0), HORIZON / 2)
        z.value = x.value - H.T @ (H @ x.value - y) / (2 * t**0.5)
        matrix.value, bound.value, price.value = A, b, queue / t**0.5
        problem.solve("CLARABEL")
        return x.value

    return play


def perceptron_step(
    widths: list[int], batch: int, entries: int, method: Method
) -> Callable[[], object]:
    """Fresh batches of Adult. Each entry is the mean score of some of the people."""
    people = adult.load()
    torch.manual_seed(0)
    model = perceptron(people.features.shape[1], *widths, 1).append(nn.Flatten(0))
    step = method(torch.optim.Adam(model.parameters(), lr=1e-3))
    members = (torch.arange(batch) % entries == torch.arange(entries)[:, None]).float()
    counts = members.sum(1)
    batches = itertools.cycle([people.sample(batch) for _ in range(500)])

    def once() -> None:
        some = next(batches)
        logits = model(some.features)
        # An equality is always in force.
        limit = Constraint(
            members @ logits.sigmoid() / counts, 0.15, 0.15, sampled=True, weight=counts
        )
        step(binary_cross_entropy_with_logits(logits, some.income), limit)

    return once


def lora_step(method: Method) -> Callable[[], object]:
    """A transformer of 3M weights with LoRA, whose drift is limited on the batch that it learns."""
    import peft
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 4}
    config = transformers.LlamaConfig(vocab_size=1024, num_attention_heads=4, **sizes)
    adapter = peft.LoraConfig(r=8, target_modules="all-linear")
    model = peft.get_peft_model(transformers.LlamaForCausalLM(config), adapter)
    step = method(torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-3))
    with torch.no_grad():
        texts = [(tokens, model(tokens).logits) for tokens in torch.randint(64, (50, 4, 64))]
    batches = itertools.cycle(texts)

    def once() -> None:
        tokens, reference = next(batches)
        output = model(tokens, labels=tokens, use_cache=False)
        step(output.loss, budgets.kl_divergence(output.logits, reference, bound=0.01))

    return once


def exact() -> None:
    rows = []
    for size, count, calls in [(10, 2, 200), (1000, 8, 20)]:
        rounds = time_varying(size, count)
        seconds = take_turns({"ours": with_coldq(rounds), "cvxpy": with_cvxpy(rounds)}, calls)
        times = [spread(1e3 * seconds[name]) for name in seconds]
        rows.append(
            [f"{size} variables, {count} rows", *times, spread(seconds["cvxpy"] / seconds["ours"])]
        )
    print_table(["Problem", "COLDQ, ms", "Compiled CVXPY, ms", "Times as fast"], rows)


def main() -> None:
    contenders: dict[str, Method] = {
        "Adam": methods.unconstrained,
        "Cooper": partial(methods.lagrangian, lr=0.03),
        "constrain": methods.coldq,
        "observe": partial(methods.coldq, observe=True),
    }
    large = partial(perceptron_step, [1100, 1100], 256)
    works: list[tuple[str, Callable[[Method], Callable[[], object]], int]] = [
        ("7,000 weights, batch 128, 1 entry", partial(perceptron_step, [64], 128, 1), 96),
        ("1.3M weights, batch 256, 1 entry", partial(large, 1), 16),
        ("the same, 5 entries", partial(large, 5), 16),
        ("the same, 50 entries", partial(large, 50), 16),
        ("transformer with LoRA, 1 entry", lora_step, 8),
    ]
    rows = []
    for label, make, calls in works:
        seconds = take_turns({name: make(method) for name, method in contenders.items()}, calls)
        ratios = [spread(seconds[name] / seconds["Adam"]) for name in list(contenders)[1:]]
        against = spread(seconds["constrain"] / seconds["Cooper"])
        rows.append([label, f"{1e3 * np.median(seconds['Adam']):.3g}", *ratios, against])
    print_table(["× Adam", "Adam, ms", *list(contenders)[1:], "constrain × Cooper"], rows)
