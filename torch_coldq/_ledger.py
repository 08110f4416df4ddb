"""What is kept of past rounds: their count, the queues, and each constraint's record."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ._observe.linearisation import Linearisation
from ._round import Outcome
from .queue import _Queues
from .report import Report, Status

_PATIENCE = 50  # rounds that fail to meet a limit, or to come 5% closer, before a warning


class _Record(NamedTuple):
    table: np.ndarray  # a row for each field of Status, and a last one for whether it was known
    stuck: int
    closest: float
    warned: bool


_TOTAL, _MULTIPLIER = 4, 6


class Ledger:
    def __init__(self, queue: _Queues) -> None:
        self.queue = queue
        self.rounds = 0
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.extra: dict[str, Any] = {}
        self._records: dict[str, _Record] = {}

    def queues(self, model: Linearisation, *between: int) -> np.ndarray:
        """Last round's queues, of shape (2, *between, N), with 0 for those that are new."""
        queues = np.zeros((2, *between, len(model.values)))
        for name, span in model.spans.items():
            self.queue._read(name, queues[..., span])
        return queues

    def multipliers(self, model: Linearisation) -> np.ndarray:
        multipliers = np.zeros(len(model.values))
        for name, span in model.spans.items():
            if name in self._records:
                multipliers[span] = self._records[name].table[_MULTIPLIER]
        return multipliers

    def record(self, model: Linearisation, outcome: Outcome) -> list[str]:
        """Store a finished round. Returns a warning for each limit newly found out of reach."""
        self.rounds += 1
        self.extra = outcome.extra
        if not model.spans:
            return []
        queues, violation = outcome.queues, model.violation[0] + model.violation[1]
        longest = (queues.reshape(2, -1, len(violation)) * model.limited[:, None]).max((0, 1))
        multipliers = outcome.solution.multipliers
        columns = (
            model.values,
            *model.limits,
            violation,
            violation,
            longest,
            multipliers,
            model.known,
        )
        tables, messages = np.array(columns), []
        for name, span in model.spans.items():
            table, spec, now = tables[:, span].copy(), model.parts[name].spec, violation[span].sum()
            table[1:3] = spec.limits
            _, stuck, closest, warned = before = self._records.get(name) or (None, 0, 0.0, False)
            if before[0] is not None:
                table[_TOTAL] += before[0][_TOTAL]
            if not stuck or now <= 0.95 * closest or not now:
                stuck, closest = 0, float(now)
            if now and outcome.unmet is not None and outcome.unmet[span].any():
                stuck += 1
            if stuck >= _PATIENCE and not warned:
                warned = True
                messages.append(_out_of_reach(name, now))
            self.queue._write(name, queues[..., span], model.limited[:, span])
            self._records[name], self.shapes[name] = (
                _Record(table, stuck, closest, warned),
                spec.shape,
            )
        return messages

    def report(self) -> Report:
        report = Report()
        for name, record in self._records.items():
            value, *rest, known = torch.tensor(record.table).reshape(-1, *self.shapes[name])
            report[name] = Status(value.masked_fill(known == 0, torch.nan), *rest)
        return report

    def state_dict(self) -> dict[str, Any]:
        records = {
            name: record._asdict() | {"table": record.table.tolist(), "shape": self.shapes[name]}
            for name, record in self._records.items()
        }
        queue = {key: buffer.tolist() for key, buffer in self.queue.state_dict().items()}
        return {"rounds": self.rounds, "queue": queue, "records": records, "extra": self.extra}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        records = state["records"]
        self._records = {
            name: _Record(
                np.array(saved["table"]), saved["stuck"], saved["closest"], saved["warned"]
            )
            for name, saved in records.items()
        }
        self.shapes = {name: tuple(saved["shape"]) for name, saved in records.items()}
        self.rounds, self.extra = state["rounds"], state["extra"]
        self.queue.load_state_dict(
            {k: torch.tensor(np.array(v)) for k, v in state["queue"].items()}
        )


def _out_of_reach(name: str, violation: float) -> str:
    return (
        f"constraint {name!r} is {violation:.3g} beyond its limits, and {_PATIENCE} steps have "
        "brought it no closer. The limit may be impossible or conflict with another, the value's "
        "gradient may be zero, or the learning rate or gamma may be too small"
    )
