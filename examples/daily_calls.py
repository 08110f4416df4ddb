"""A team can make only so many calls a day, while the people change and the model learns."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from tqdm import trange

from torch_coldq import Gate, budgets

from . import adult
from .output import panels, print_table, save

PEOPLE, BATCH = 1000, 50  # in a day, and at a time
CAP, LATER_CAP = 100, 60  # calls a day


class Log(NamedTuple):
    """Each tensor has a row for each day."""

    caps: Tensor
    calls: dict[str, Tensor]  # who was called, by each method
    wealthy: Tensor  # who was worth calling
    gate: Gate


def run(days: int = 45) -> Log:
    """The people's ages swing from week to week. After a third of the days, they jump."""
    torch.manual_seed(0)
    people = adult.load()
    age, model = people.features[:, 0], adult.network(people)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3)
    gate = Gate({"calls": partial(budgets.positive_rate, bound=CAP / PEOPLE)}, period=PEOPLE)
    caps = torch.tensor([CAP if day < 2 * days // 3 else LATER_CAP for day in range(days)])
    scores, served, wealthy = torch.zeros(3, days, PEOPLE)
    for day in trange(days):
        gate.limits = {"calls": partial(budgets.positive_rate, bound=int(caps[day]) / PEOPLE)}
        tilt = 0.3 * torch.tensor(day).sin() + (0.3 if day >= days // 3 else -1.2)
        today = torch.multinomial((tilt * age).softmax(0), PEOPLE, replacement=True)
        for places in torch.arange(PEOPLE).split(BATCH):
            batch = people.rows(today[places])
            logits = model(batch.features)
            # Any call may succeed, so its gain is a probability, and the whole cap is worth using.
            scores[day, places] = logits.detach().sigmoid()
            served[day, places], wealthy[day, places] = gate(logits.sigmoid()), batch.income
            optimizer.zero_grad()
            cross_entropy(logits, batch.income).backward()
            optimizer.step()
    yesterday = torch.cat([scores[:1], scores[:-1]]).sort(descending=True).values
    threshold = yesterday.gather(1, caps[:, None])
    calls = {"gate": served > 0, "yesterday's threshold": scores > threshold}
    return Log(caps=caps, calls=calls, wealthy=wealthy > 0, gate=gate)


def main(days: int = 45) -> None:
    log, rows = run(days), []
    figure, (daily, hourly) = panels(2)
    jump = days // 3
    for name, called in log.calls.items():
        allowed = called & (called.cumsum(1) <= log.caps[:, None])
        over = f"{(called.sum(1) > log.caps).sum()} of {days}"
        used = f"{allowed.sum() / log.caps.sum():.0%}"
        rows.append([name, over, used, int((allowed & log.wealthy).sum())])
        daily.plot(called.sum(1), label=name)
        hourly.plot(called[jump].cumsum(0))
    print_table(["Method", "Days over the cap", "Cap used", "Good calls within it"], rows)
    print(log.gate.report())
    daily.step(range(days), log.caps, "k:", where="mid", label="cap")
    daily.set(xlabel="day", ylabel="calls", title="Each day", ylim=0)
    daily.legend()
    hourly.axhline(CAP, color="k", linestyle=":")
    hourly.set(xlabel="people seen", ylabel="calls so far", title=f"Day {jump}, when the ages jump")
    save(figure, "daily_calls")


if __name__ == "__main__":
    main()
