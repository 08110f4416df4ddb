"""What is kept of past steps: their count, the queues, and each constraint's record."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from .._exact.linearisation import Linearisation
from .._indexed import Ledger, Visits
from .._reading import Spec
from .._sampled.calibration import Calibration
from .._sampled.plan import Orders
from .._torch.pool import Mean
from ..queue import _Queues
from ..report import Report, Status, _Standing
from . import alarms
from .alarms import Alarms

_PRICE_KEEP = 0.99  # so a price is a mean over about 100 steps, and more while the lr falls


class _Record(NamedTuple):
    status: dict[str, list[float]]  # the fields of `Status`, flat
    shape: tuple[int, ...]
    names: tuple[str, ...] | None
    alarms: Alarms
    effort: float = 0.0  # a fading sum of its steps' lr, by which they count in its price

    @property
    def limits(self) -> np.ndarray:
        return np.array([self.status["lower"], self.status["upper"]])


class History:
    def __init__(self, queue: _Queues) -> None:
        self.queue = queue
        self.rounds = 0
        self.extra: dict[str, Any] = {}  # the algorithm's own state
        self.calibrations: dict[str, Calibration] = {}
        self.ledgers: dict[str, Ledger] = {}  # of the indexed constraints
        self._records: dict[str, _Record] = {}

    def earlier(self, name: str) -> _Record | None:
        return self._records.get(name)

    def orders(self, specs: dict[str, Spec]) -> Orders:
        """For the plan of these sampled constraints."""
        known = {name: c for name, c in self.calibrations.items() if name in specs}
        frozen = {name for name, record in self._records.items() if record.alarms.stalled}
        frozen |= {name for name, c in known.items() if c.overfits}
        aims = {name: c.aims(specs[name].limits) for name, c in known.items()}
        priced = {name: ledger.floor for name, ledger in self.ledgers.items()}
        return Orders(aims, frozenset(frozen), priced)

    def visit(
        self, visits: list[tuple[str, Visits]], priced: dict[str, _Standing]
    ) -> dict[str, _Standing]:
        """Advance the queues that a finished step visited. Returns their constraints' summaries."""
        summaries = {}
        for name, count in {name: some.total for name, some in visits}.items():
            ledger = self.ledgers.get(name) or self.ledgers.setdefault(name, Ledger.of(count))
            paid = ledger.advance([v for n, v in visits if n == name], priced[name].response)
            summaries[name] = _Standing(
                values=[ledger.mean_violation],
                errors=[0.0],
                multipliers=[paid],
                queues=np.array([[0.0], [ledger.floor]]),
                spent=[0.0],
            )
        return summaries

    def queues(self, linear: Linearisation, *between: int) -> np.ndarray:
        """Last round's queues, of shape (2, *between, N), with 0 for those that are new."""
        queues = np.zeros((2, *between, len(linear.values)))
        for name, span in linear.spans.items():
            self.queue._read(name, queues[..., span])
        return queues

    def multipliers(self, linear: Linearisation) -> np.ndarray:
        multipliers = np.zeros(len(linear.values))
        for name, span in linear.spans.items():
            if name in self._records:
                multipliers[span] = self._records[name].status["multiplier"]
        return multipliers

    def record(
        self, standings: dict[str, _Standing], means: dict[str, Mean], rate: float, edited: bool
    ) -> list[str]:
        """Store what a finished step found. Returns the warnings that it sets off."""
        specs = {name: mean.spec for name, mean in means.items()}
        step = alarms.Step(self.rounds, rate, edited, specs)
        return [m for n, mean in means.items() for m in self._record(n, standings[n], mean, step)]

    def _record(self, name: str, now: _Standing, mean: Mean, step: alarms.Step) -> list[str]:
        before, (lower, upper) = self._records.get(name), mean.spec.limits.tolist()
        totals = before.status["total_violation"] if before else [0.0] * len(lower)
        queues = now.queues if now.queues.ndim == 2 else now.queues.max(1)
        below, above = queues.tolist()
        violation, longest, sides = [], [], [False, False]
        for n, value in enumerate(now.values):
            known = not math.isnan(value)
            low, high = known and lower[n] > -math.inf, known and upper[n] < math.inf
            violation.append(max(lower[n] - value, value - upper[n], 0.0) if known else 0.0)
            longest.append(max(below[n] * low, above[n] * high))
            sides = [sides[0] or low, sides[1] or high]
        effort = _PRICE_KEEP * (before.effort if before else 0) + step.rate
        share, slopes = step.rate / (effort or 1), now.slopes or [1.0] * len(lower)
        prices = before.status["price"] if before and before.effort else [0.0] * len(lower)
        columns = zip(prices, now.multipliers, slopes, strict=True)
        status = {
            "price": [old + share * (new / slope - old) for old, new, slope in columns],
            "value": now.values,
            "lower": lower,
            "upper": upper,
            "violation": violation,
            "total_violation": [a + b for a, b in zip(totals, violation, strict=True)],
            "queue": longest,
            "multiplier": now.multipliers,
            "error": now.errors,
        }
        counts, messages = alarms.advance(
            before.alarms if before else Alarms(), name, mean, status, now, step
        )
        self._records[name] = _Record(status, mean.spec.shape, mean.spec.names, counts, effort)
        self.queue._write(name, now.queues, sides)
        return messages

    def report(self) -> Report:
        report = Report()
        for name, record in self._records.items():
            status: dict[str, Any] = dict(record.status)
            status["price"] = np.abs(status["price"])
            if calibration := self.calibrations.get(name):
                status["aim_lower"], status["aim_upper"] = calibration.aims(record.limits)
                status["held_out"] = calibration.held_out
            if (ledger := self.ledgers.get(name)) and ledger.seen:
                status["broken"] = ledger.broken / ledger.seen
            fields = {
                k: torch.tensor(v, dtype=torch.float64).reshape(record.shape)
                for k, v in status.items()
            }
            report[name] = Status(**fields, age=self.rounds - record.alarms.step)
            if record.names:
                report.names[name] = record.names
        return report

    def state_dict(self) -> dict[str, Any]:
        records = {
            name: record._asdict() | {"alarms": record.alarms._asdict()}
            for name, record in self._records.items()
        }
        queue = {key: buffer.tolist() for key, buffer in self.queue.state_dict().items()}
        return {
            "rounds": self.rounds,
            "queue": queue,
            "records": records,
            "extra": self.extra,
            "calibrations": {name: c._asdict() for name, c in self.calibrations.items()},
            "ledgers": {name: ledger.state_dict() for name, ledger in self.ledgers.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._records = {
            name: _Record(
                saved["status"],
                tuple(saved["shape"]),
                saved["names"] and tuple(saved["names"]),
                Alarms(**saved["alarms"]),
                saved.get("effort", 0.0),
            )
            for name, saved in state["records"].items()
        }
        self.calibrations = {name: Calibration(**c) for name, c in state["calibrations"].items()}
        self.ledgers = {name: Ledger.from_state_dict(s) for name, s in state["ledgers"].items()}
        self.rounds, self.extra = state["rounds"], state["extra"]
        self.queue.load_state_dict(
            {k: torch.tensor(np.array(v)) for k, v in state["queue"].items()}
        )
