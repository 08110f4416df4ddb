"""All that is kept from step to step, other than the weights and the base optimizer's state."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._core.indexed import Ledger, Visits
from ..._core.records import copied, from_plain, to_plain
from ..._torch.pool import Mean
from ..._torch.term import LossScale
from ...queue import VirtualQueue
from ...report import Report
from .._pricing.sampled import Sampled
from .._pricing.shared import Shared
from .._result import Result
from .._solving.linearisation import Linearisation
from .track import Track


@dataclass(kw_only=True)
class History:
    """A step works out the next history as a copy, with `after`, and stores it with `commit`.

    Attributes:
        ledgers: The queues and multipliers of each indexed constraint's limits.
        shared: What pricing keeps of all the sampled constraints together, while there are any.
        extra: The algorithm's own state.
        warned: The keys of the warnings that have been given.
    """

    rounds: int = 0
    queue: VirtualQueue
    tracks: dict[str, Track] = field(default_factory=dict)
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    shared: Shared | None = None
    scaling: LossScale = LossScale()
    extra: dict[str, Any] = field(default_factory=dict)
    warned: frozenset[str] = frozenset()

    @property
    def sampled(self) -> dict[str, Sampled]:
        return {name: track.sampled for name, track in self.tracks.items() if track.sampled}

    def tracked(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """A sampled constraint's estimated values and their errors, if it is being tracked."""
        sampled = self.sampled.get(name)
        return sampled.tracked() if sampled and sampled.spec and not sampled.spec.exact else None

    def queues(self, linear: Linearisation, *expert_shape: int) -> np.ndarray:
        """Last round's queues, of shape (2, *expert_shape, entries), with 0 for new entries."""
        queues = np.zeros((2, *expert_shape, len(linear.values)))
        for name, span in linear.spans.items():
            self.queue._read(name, queues[..., span])
        return queues

    def multipliers(self, linear: Linearisation) -> np.ndarray:
        """Last round's multipliers, with 0 for new entries."""
        multipliers = np.zeros(len(linear.values))
        for name, span in linear.spans.items():
            if name in self.tracks:
                multipliers[span] = self.tracks[name].status["multiplier"]
        return multipliers

    def report(self) -> Report:
        report = Report()
        for name, track in self.tracks.items():
            report[name] = track.report(self.rounds, self.ledgers.get(name))
            if track.names:
                report.names[name] = track.names
        return report

    def after(
        self,
        means: dict[str, Mean],
        results: dict[str, Result],
        sampled: dict[str, Sampled],
        visits: tuple[tuple[str, Visits], ...],
        lr: float,
    ) -> "History":
        """A copy that has taken in one more step.

        In `results`, each indexed constraint's result is replaced by a summary of all its limits.
        """
        new = copied(self)
        new.rounds += 1
        new.ledgers = dict(self.ledgers)
        new.tracks = {name: copied(track) for name, track in self.tracks.items()}
        for name, mean in means.items():
            if name not in new.tracks:
                new.tracks[name] = Track(mean.spec.shape)
        for name, track in new.tracks.items():
            if name in sampled:
                track.sampled = sampled[name]
            elif track.sampled and track.sampled.spec:  # Pricing has dropped it as long absent.
                track.sampled = replace(track.sampled, spec=None, rows=[], duals=[])
            own_visits = [visit for visited, visit in visits if visited == name]
            if own_visits:
                results[name] = new._advance_ledger(name, own_visits, results[name])
            if name in means:
                track.record(results[name], means[name], new.rounds, lr)
        return new

    def _advance_ledger(self, name: str, visits: list[Visits], result: Result) -> Result:
        """Update the limits that a step visited. Returns a summary of all the limits."""
        sampled = self.tracks[name].sampled
        assert sampled is not None
        ledger = self.ledgers[name] = copied(self.ledgers.get(name) or Ledger.of(visits[0].total))
        total_price = ledger.advance(visits, result.response)
        sampled.charge = ledger.floor
        return Result(
            values=[ledger.mean_violation],
            errors=[0.0],
            multipliers=[total_price],
            queues=np.array([[0.0], [ledger.floor]]),
            saturations=[0.0],
        )

    def commit(self, new: "History", results: dict[str, Result]) -> None:
        """Store a finished step. This only assigns, so it cannot fail, and may be run again."""
        for name, result in results.items():
            status = new.tracks[name].status
            known = [n for n, value in enumerate(result.values) if not math.isnan(value)]
            sides = status["lower"], status["upper"]
            limited = [any(math.isfinite(side[n]) for n in known) for side in sides]
            self.queue._write(name, result.queues, limited)
            if name in new.ledgers:
                new.ledgers[name].write()
        vars(self).update(vars(new))

    def to_dict(self) -> dict[str, Any]:
        queues = {key: buffer.tolist() for key, buffer in self.queue.state_dict().items()}
        return to_plain(self) | {"queue": queues}

    def parse(self, saved: dict[str, Any]) -> "History":
        """A new history from what `to_dict` returned, with a new queue of this one's class."""
        queue = type(self.queue)()
        queue.load_state_dict({k: torch.from_numpy(np.array(v)) for k, v in saved["queue"].items()})
        return from_plain(History, saved, queue=queue)

    def load(self, other: "History") -> None:
        """Take the other's state, but keep this `queue` object, which the user may hold."""
        self.queue._take(other.queue)
        vars(self).update(vars(other), queue=self.queue)
