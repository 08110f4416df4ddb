"""A gate on streams, beside simple rules for a threshold, each one tuned."""

import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from examples import adult
from examples.output import in_parallel, print_table
from torch_coldq import Gate, budgets, fairness, rates

CASES, BATCH, WINDOW = 12_000, 40, 600
LIMITS: dict[str, Callable[..., Any]] = {
    "cap": budgets.positive_rate,
    "cost": budgets.expected_cost,
    "recall": rates.recall,
    "false alarms": rates.false_positive_rate,
    "parity": partial(fairness.demographic_parity, num_groups=2),
}


class Task(NamedTuple):
    stream: str
    limit: str
    bound: float
    period: int | None = None
    delay: int | None = None  # in batches, for a limit that needs labels


TASKS = [
    Task("steady", "cap", 0.02, period=WINDOW),
    Task("bursts", "cap", 0.1, period=WINDOW),
    Task("census", "cost", 0.15, period=WINDOW),
    Task("wander", "cost", 0.1, period=CASES),
    Task("bursts", "cap", 0.1),
    Task("census", "parity", 0.03),
    Task("wander", "recall", 0.85, delay=2),
    Task("census", "recall", 0.8, delay=20),
    Task("bursts", "false alarms", 0.04, delay=5),
    Task("daily", "cap", 0.1, period=WINDOW),
    Task("weekly", "cap", 0.1, period=WINDOW),
    Task("shifting", "cap", 0.1, period=WINDOW),
]


class Cases(NamedTuple):
    scores: Tensor
    labels: Tensor
    groups: Tensor
    costs: Tensor


def generate(task: Task, seed: int, count: int = CASES) -> Cases:
    """With a period the scores are probabilities, so that the whole budget is worth spending."""
    torch.manual_seed(seed)
    if task.stream == "census":
        logits, labels, groups = census(count)
    else:
        levels = level(task.stream, count)
        logits = 1.4 * torch.randn(count) - 1 + levels
        labels, groups = logits.sigmoid().bernoulli(), torch.zeros(count)
    costs = 0.2 + 1.6 * torch.rand(count) if task.limit == "cost" else torch.ones(count)
    return Cases(
        scores=logits.sigmoid() if task.period else logits,
        labels=labels,
        groups=groups,
        costs=costs,
    )


def level(stream: str, count: int) -> Tensor:
    """What is added to each case's logit. A day has `WINDOW` cases."""
    steps, places = torch.randn(count // 200 + 1), torch.arange(count)
    days, hours = places // WINDOW, 2 * torch.pi * places / WINDOW
    return {
        "steady": torch.zeros(count),
        "bursts": 2.0 * (steps > 1)[places // 200],
        "wander": steps.cumsum(0)[places // 200] / 6,
        "daily": 1.5 * hours.sin() - 1,
        "weekly": 1.5 * hours.sin() * torch.where(days % 7 < 5, 1, -0.5) - 1,
        "shifting": 1.5 * (hours + 3 * steps[days]).sin() - 1,
    }[stream]


def census(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """People come roughly in order of age. A network scores each batch, and then learns from it."""
    people = adult.load()
    people = people.rows(torch.randperm(len(people.sex))[:count])
    people = people.rows((people.features[:, 0] + torch.randn(count)).argsort())
    model, logits = adult.network(people), []
    optimizer = torch.optim.Adam(model.parameters(), 2e-3)
    for batch in people.batches(BATCH):
        logits.append(model(batch.features))
        optimizer.zero_grad()
        cross_entropy(logits[-1], batch.income).backward()
        optimizer.step()
    return torch.cat(logits).detach(), people.income, people.sex


def excess(task: Task, cases: Cases, acted: Tensor) -> float:
    """How far the figure is beyond the bound."""
    spent = (acted * cases.costs).double()
    if task.limit == "parity":
        return abs(gap(cases, acted)) - task.bound
    beyond = float(spent[counted(task, cases)].mean()) - task.bound
    return -beyond if task.limit == "recall" else beyond


def gap(cases: Cases, acted: Tensor) -> float:
    shares = [acted[cases.groups == group].double().mean() for group in (0, 1)]
    return float((shares[1] - shares[0]).nan_to_num())


def counted(task: Task, cases: Cases) -> Tensor:
    return cases.labels >= 0 if task.delay is None else cases.labels == (task.limit == "recall")


class Peer:
    """Takes a price off the scores. It paces what is left of a budget, and stops at its end."""

    settings: tuple[float, ...]

    def __init__(self, task: Task, setting: float) -> None:
        self.task, self.setting, self.price = task, setting, 0.0
        self.served, self.left, self.aim, self.steps = 0, 0.0, task.bound, 0

    def charges(self, cases: Cases) -> Tensor:
        if self.task.limit == "parity":  # group 1 is the favoured one
            return 2.0 * cases.groups - 1
        return -cases.costs if self.task.limit == "recall" else cases.costs

    def decide(self, cases: Cases) -> Tensor:
        acted = cases.scores > self.price * self.charges(cases)
        if period := self.task.period:
            if self.served % period == 0:
                self.left = self.task.bound * period
            acted &= (acted * cases.costs).double().cumsum(0) <= self.left + 1e-9
            self.left -= float(cases.costs[acted].sum())
            self.served += len(acted)
            remaining = -self.served % period
            self.aim = self.left / remaining if remaining else self.task.bound
        return acted

    def learn(self, cases: Cases, acted: Tensor) -> None:
        raise NotImplementedError

    def error(self, cases: Cases, acted: Tensor, aim: float) -> float:
        """The excess over an aim, summed over the cases that count."""
        if self.task.limit == "parity":
            return (gap(cases, acted) - aim) * len(acted) / 4
        among = counted(self.task, cases)
        beyond = float((acted * cases.costs - aim)[among].sum())
        return -beyond if self.task.limit == "recall" else beyond


class RunningQuantile(Peer):
    """The least price at which the last so many batches would have met the aim."""

    settings = 1, 3, 10, 30, 100

    def __init__(self, task: Task, setting: float) -> None:
        super().__init__(task, setting)
        self.recent: deque[Cases] = deque(maxlen=int(setting))

    def learn(self, cases: Cases, acted: Tensor) -> None:
        self.recent.append(cases)
        recent = Cases(*map(torch.cat, zip(*self.recent, strict=True)))
        if self.task.limit == "parity":
            shares = [(recent.groups == group).sum().clamp(min=1) for group in (0, 1)]
            drops = torch.where(recent.groups == 1, 1 / shares[1], 1 / shares[0])
        else:
            drops = recent.costs * counted(self.task, recent)
        scale = 4 / len(drops) if self.task.limit == "parity" else 1
        owed = self.error(recent, recent.scores > 0, self.aim) * scale
        points, order = (recent.scores / self.charges(recent)).sort()
        repaid = (drops[order] * (points > 0)).cumsum(0)
        place = min(int((repaid < owed).sum()), len(points) - 1)
        self.price = max(float(points[place]), 0) if owed > 0 else 0


class Integral(Peer):
    """Adds each batch's excess to the price, as adaptive conformal inference does."""

    settings = 0.001, 0.003, 0.01, 0.03, 0.1

    def learn(self, cases: Cases, acted: Tensor) -> None:
        self.price = max(self.price + self.setting * self.error(cases, acted, self.aim), 0)


class DualDescent(Peer):
    """A subgradient step on the price, towards the bound itself, that shrinks as 1/√t."""

    settings = 0.01, 0.03, 0.1, 0.3, 1.0

    def learn(self, cases: Cases, acted: Tensor) -> None:
        self.steps += 1
        step = self.setting / self.steps**0.5
        self.price = max(self.price + step * self.error(cases, acted, self.task.bound), 0)


class Yesterday(RunningQuantile):
    """The price that would have just spent the budgets of the last so many periods.

    In the first period it is a running quantile.
    """

    settings = 1, 2, 3, 7, 14

    def __init__(self, task: Task, setting: float) -> None:
        super().__init__(task, 10)
        self.days: deque[Cases] = deque(maxlen=int(setting) * (task.period or 0) // BATCH)

    def learn(self, cases: Cases, acted: Tensor) -> None:
        self.days.append(cases)
        if self.served < (self.task.period or 0):
            super().learn(cases, acted)
        elif self.served % (self.task.period or 1) == 0:
            days = Cases(*map(torch.cat, zip(*self.days, strict=True)))
            worth, order = (days.scores / days.costs).sort(descending=True)
            within = days.costs[order].cumsum(0) <= self.task.bound * len(order)
            self.price = float(worth[within.sum()])


class Gated:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.gate = Gate(partial(LIMITS[task.limit], bound=task.bound), period=task.period)

    def decide(self, cases: Cases) -> Tensor:
        known = {"cost": {"costs": cases.costs}, "parity": {"groups": cases.groups}}
        return self.gate(cases.scores, **known.get(self.task.limit, {})) > 0

    def learn(self, cases: Cases, acted: Tensor) -> None:
        self.gate.update(cases.scores, acted, labels=cases.labels)


PEERS = {"running quantile": RunningQuantile, "integral": Integral, "dual descent": DualDescent}
PERIODIC_PEERS = PEERS | {"yesterday's threshold": Yesterday}


def parts(cases: Cases, size: int) -> list[Cases]:
    return [Cases(*columns) for columns in zip(*(c.split(size) for c in cases), strict=True)]


def score(task: Task, cases: Cases, method: Peer | Gated) -> tuple[float, float, float]:
    """The excess of the whole stream, the mean excess of a window or period, and the gain."""
    batches, decisions, delay = parts(cases, BATCH), [], task.delay or 0
    for step, batch in enumerate(batches):
        decisions.append(method.decide(batch))
        if step >= delay:
            method.learn(batches[step - delay], decisions[step - delay])
    acted, size = torch.cat(decisions), task.period or WINDOW
    windows = list(zip(parts(cases, size), acted.split(size), strict=True))
    gain = float(cases.scores[acted].sum())
    gain /= sum(hindsight(task, part) for part, _ in windows) if task.period else len(acted)
    over = np.nanmean([max(excess(task, *window), 0) for window in windows])
    return max(excess(task, cases, acted), 0), float(over), gain


def hindsight(task: Task, cases: Cases) -> float:
    """The most that a period's budget could have bought, if the last case may be taken in part."""
    worth, order = (cases.scores / cases.costs).sort(descending=True)
    spent = cases.costs[order].cumsum(0).clamp(max=task.bound * len(order))
    return float(worth @ spent.diff(prepend=torch.zeros(1)))


def run(task: Task, seed: int, count: int = CASES) -> dict[str, list[tuple[float, float, float]]]:
    """Each method's figures, at each of its settings."""
    cases = generate(task, seed, count)
    found = {"Gate": [score(task, cases, Gated(task))]}
    for name, peer in (PERIODIC_PEERS if task.period else PEERS).items():
        found[name] = [score(task, cases, peer(task, setting)) for setting in peer.settings]
    return found


def summarise(task: Task, runs: list[dict[str, list[tuple[float, float, float]]]]) -> list[str]:
    """A peer is shown at its best setting: by gain with a period, and otherwise by the windows."""
    cells = []
    for name in runs[0]:
        settings = np.mean([found[name] for found in runs], 0)
        stream, window, gain = min(settings, key=lambda f: -f[2] if task.period else f[1])
        if task.period:
            cells.append(f"{gain:.3f}" + (", over" if window > 1e-9 else ""))
        else:
            cells.append(f"{stream:.3f} / {window:.3f} / {gain:.3f}")
    late = "" if task.delay is None else f", labels {task.delay * BATCH} cases late"
    period = f", in each {task.period:,}" if task.period else ""
    return [task.stream, f"{task.limit} {task.bound}{period}{late}", *cells]


def main(seeds: int = 5) -> None:
    rows: dict[bool, list[list[str]]] = {True: [], False: []}
    for task in TASKS:
        runs = in_parallel(run, [(task, seed) for seed in range(seeds)], task.limit)
        rows[bool(task.period)].append(summarise(task, runs))
    print("With a period: the gain, as a share of hindsight's")
    print_table(["Stream", "Limit", "Gate", *PERIODIC_PEERS], rows[True])
    print("Without: the excess of the stream / the mean excess of a window / the gain for a case")
    print_table(["Stream", "Limit", "Gate", *PEERS], rows[False])


def speed(count: int = 2000) -> None:
    """Milliseconds of processor time for one case at a time, once the gate's windows are full."""
    rows = []
    for task in (TASKS[1], TASKS[2], TASKS[5], TASKS[6]):
        cases, method = generate(task, 0, 10_000 + count), Gated(task)
        for size, start, end in ((500, 0, 10_000), (1, 10_000, None)):
            seconds = time.process_time()
            for batch in parts(Cases(*(column[start:end] for column in cases)), size):
                acted = method.decide(batch)
                if task.delay is not None:
                    method.learn(batch, acted)
        rows.append([task.limit, f"{(time.process_time() - seconds) / count * 1e3:.2f}"])
    print_table(["Limit", "Milliseconds for a case, with its update"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
    speed()
