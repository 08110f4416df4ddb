"""A model may flag only so many people, and that budget changes while the people drift."""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torch_coldq import COLDQOptimizer
from torch_coldq.budgets import positive_rate

from . import adult
from .output import panels, print_table, save

BUDGETS = [0.10, 0.04, 0.15, 0.08, 0.02]
CLOSE = 0.005  # a rate this near the budget has met it


def run(period: int = 300) -> torch.Tensor:
    """Each step's true flag rate. The people grow from a mean age of about 34 to about 48."""
    torch.manual_seed(0)
    people, steps = adult.load(), period * len(BUDGETS)
    age, model = people.features[:, 0], adult.network(people)
    optimizer = COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), lr=1e-3))
    rates = []
    for step in trange(steps):
        mix = torch.softmax((step / steps - 0.4) * age, 0)
        batch = people.rows(torch.multinomial(mix, 256, replacement=True))
        optimizer.zero_grad()
        logits = model(batch.features)
        limit = {"flag rate": positive_rate(logits, bound=BUDGETS[step // period])}
        optimizer.constrain(cross_entropy(logits, batch.income), limit).backward()
        optimizer.step()
        with torch.no_grad():
            rates.append(mix @ (model(people.features) > 0).float())
    return torch.stack(rates)


def main(period: int = 300) -> None:
    rates, rows = run(period), []
    for budget, part in zip(BUDGETS, rates.split(period), strict=True):
        within, reached = part <= budget + CLOSE, part >= budget - CLOSE
        met = (within if not within[0] else reached).nonzero()
        late = part[period // 2 :]
        rows.append(
            [
                budget,
                int(met[0]) + 1 if len(met) else "never",
                f"{late.mean():.3f}",
                f"{late.max():.3f}",
            ]
        )
    print_table(["Budget", "Steps to reach it", "Mean rate, second half", "Highest"], rows)
    figure, (axis,) = panels(1)
    axis.plot(rates, label="true flag rate")
    axis.plot(torch.tensor(BUDGETS).repeat_interleave(period), "k--", label="budget")
    axis.set(xlabel="step", ylabel="share flagged")
    axis.legend()
    save(figure, "changing_budget")


if __name__ == "__main__":
    main()
