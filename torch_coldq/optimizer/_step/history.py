"""All that is kept from one step to the next, other than the weights and the base's own state."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..._core.indexed import Visits
from ..._core.records import copied
from ..._torch.pool import Mean
from ..._torch.term import LossScale
from ...queue import _Queues
from ...report import Report, _Result
from .._pricing.sampled import Sampled
from .._pricing.shared import Shared
from .._solving.linearisation import Linearisation
from .track import Track


@dataclass
class History:
    """A step works out the next one on a copy, and then has this one `become` it."""

    queue: _Queues
    rounds: int = 0
    tracks: dict[str, Track] = field(default_factory=dict)
    shared: Shared | None = None  # while any sampled constraint is tracked
    scaling: LossScale = LossScale()
    extra: dict[str, Any] = field(default_factory=dict)  # the algorithm's own state
    warned: frozenset[str] = frozenset()  # the warnings that have been given

    @property
    def sampled(self) -> dict[str, Sampled]:
        return {name: track.sampled for name, track in self.tracks.items() if track.sampled}

    def tracked(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """A sampled constraint's values and errors, if it is being tracked."""
        one = self.sampled.get(name)
        return one.tracked() if one and one.spec and not one.spec.exact else None

    def queues(self, linear: Linearisation, *between: int) -> np.ndarray:
        """Last round's queues, of shape (2, *between, N), with 0 for those that are new."""
        queues = np.zeros((2, *between, len(linear.values)))
        for name, span in linear.spans.items():
            self.queue._read(name, queues[..., span])
        return queues

    def multipliers(self, linear: Linearisation) -> np.ndarray:
        multipliers = np.zeros(len(linear.values))
        for name, span in linear.spans.items():
            if name in self.tracks:
                multipliers[span] = self.tracks[name].status["multiplier"]
        return multipliers

    def after(
        self,
        means: dict[str, Mean],
        results: dict[str, _Result],
        tracked: dict[str, Sampled],
        visits: list[tuple[str, Visits]],
        rate: float,
    ) -> "History":
        """A copy that has had one more step. Indexed constraints' `results` become summaries."""
        new, tracks = copied(self), {name: copied(track) for name, track in self.tracks.items()}
        tracks |= {n: Track(shape=mean.spec.shape) for n, mean in means.items() if n not in tracks}
        new.rounds, new.tracks = self.rounds + 1, tracks
        for name, track in tracks.items():
            if name in tracked:
                track.sampled = tracked[name]
            elif track.sampled and track.sampled.spec:  # it has long been absent
                track.sampled = replace(track.sampled, spec=None, rows=[], duals=[])
            if own := [some for other, some in visits if other == name]:
                results[name] = track.visit(own, results[name])
            if name in means:
                track.record(results[name], means[name], new.rounds, rate)
        return new

    def become(self, new: "History", results: dict[str, _Result]) -> None:
        """Store a finished step. It only assigns, so it cannot fail, and may be run again."""
        for name, result in results.items():
            track = new.tracks[name]
            known = [n for n, value in enumerate(result.values) if not math.isnan(value)]
            sides = [track.status["lower"], track.status["upper"]]
            limited = [any(math.isfinite(side[n]) for n in known) for side in sides]
            self.queue._write(name, result.queues, limited)
            if track.ledger:
                track.ledger.write()
        vars(self).update(vars(new))

    def report(self) -> Report:
        report = Report({name: track.report(self.rounds) for name, track in self.tracks.items()})
        report.names = {name: track.names for name, track in self.tracks.items() if track.names}
        return report

    def to_dict(self) -> dict[str, Any]:
        tracks = self.tracks.items()
        return {
            "rounds": self.rounds,
            "queue": {key: buffer.tolist() for key, buffer in self.queue.state_dict().items()},
            "tracks": {name: track.to_dict() for name, track in tracks},
            "ledgers": {name: track.ledger.to_dict() for name, track in tracks if track.ledger},
            "shared": self.shared and self.shared.to_dict(),
            "scaling": self.scaling._asdict(),
            "extra": self.extra,
            "warned": sorted(self.warned),
        }

    def from_dict(self, saved: dict[str, Any]) -> "History":
        """Another of its kind, with queues of its own."""
        queue, ledgers = type(self.queue)(), saved["ledgers"]
        queue.load_state_dict({k: torch.from_numpy(np.array(v)) for k, v in saved["queue"].items()})
        return History(
            queue=queue,
            rounds=saved["rounds"],
            tracks={n: Track.from_dict(own, ledgers.get(n)) for n, own in saved["tracks"].items()},
            shared=saved["shared"] and Shared.from_dict(saved["shared"]),
            scaling=LossScale(**saved["scaling"]),
            extra=saved["extra"],
            warned=frozenset(saved["warned"]),
        )

    def load(self, other: "History") -> None:
        """Take its state, but keep this `queue`, which the user may hold."""
        self.queue._buffers = other.queue._buffers
        vars(self).update(vars(other), queue=self.queue)
