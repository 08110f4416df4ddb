"""What the optimizer has been shown since its last step."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..constraint import _Constraints
from .backward import differentiate
from .pool import Sample
from .ranks import Ranks
from .reading import Reading, Spec, read
from .replay import full_precision
from .tracker import Tracker
from .weights import Layout, Weights


class Observer:
    def __init__(self, tracker: Tracker, process_group: Any, max_constraints: int) -> None:
        self.tracker = tracker
        self.process_group = process_group
        self.max_constraints = max_constraints
        self.pending: dict[str, Sample] = {}
        self._layout: Layout = []
        self._calls = 0
        self._failed = False

    def observe(
        self, constraints: _Constraints, weights: Weights, shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        """Add a micro-batch: all of it, or on an error none of it."""
        pending = {} if self._failed else self.pending
        ranks = Ranks(self.process_group, weights)
        with ranks.together():
            self._check_layout(pending, weights)
            readings = read(constraints)
            self.check(readings, pending, shapes)
        for name, sample in self.sample(readings, pending, weights, ranks).items():
            if pending.setdefault(name, sample) is not sample:
                pending[name].absorb(sample)
        self.pending, self._layout, self._failed = pending, weights.layout, False
        self._calls += 1

    def check(
        self,
        readings: dict[str, Reading],
        pending: dict[str, Sample],
        shapes: Mapping[str, tuple[int, ...]],
    ) -> None:
        """Raise if the readings contradict earlier ones, or are too many."""
        specs = {name: sample.spec for name, sample in pending.items()}
        for name, (spec, *_) in readings.items():
            earlier = specs.setdefault(name, spec)
            for shape in (earlier.shape, shapes.get(name, spec.shape)):
                if shape != spec.shape:
                    raise ValueError(
                        f"constraint {name!r}: its shape changed from {shape} to {spec.shape}. "
                        "Keep the shape and give absent entries weight=0, or use a new name"
                    )
            if (earlier.sampled, earlier.rows) != (spec.sampled, spec.rows):
                raise ValueError(f"constraint {name!r}: its kind changed between micro-batches")
        counts = {name: spec.limits.shape[1] for name, spec in specs.items()}
        if sum(counts.values()) > self.max_constraints:
            raise ValueError(
                f"{sum(counts.values())} constraint entries, most of them in "
                f"{max(counts, key=counts.__getitem__)!r}, exceed max_constraints="
                f"{self.max_constraints}. Each costs a backward pass and a copy of the weights: "
                "combine them, use a Box for bounds on weights, or raise max_constraints"
            )

    def sample(
        self,
        readings: dict[str, Reading],
        pending: dict[str, Sample],
        weights: Weights,
        ranks: Ranks,
    ) -> dict[str, Sample]:
        """The readings, with those rows of their Jacobians that this round needs."""
        self.tracker.fit(weights, ranks)
        samples = {}
        for name, (spec, _, figure, weight) in readings.items():
            wanted = pending[name].wanted if name in pending else self._wanted(name, spec, weights)
            samples[name] = Sample(spec, figure, weight, wanted)
        if ranks.sharded and not ranks.same([(name, s.wanted) for name, s in samples.items()]):
            raise ValueError(
                "with FSDP2 every rank must observe the same constraints in the same order. Give "
                f"weight=0 to what a rank has not seen; this one has {list(samples)}"
            )
        with ranks.together(), full_precision(weights.device):
            for name, sample in samples.items():
                sample.rows = differentiate(name, readings[name], sample.wanted, weights, ranks)
        return samples

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """A step uses up the observations.

        After a failed one, those made before it serve a retry, unless new ones arrive first.
        """
        calls = self._calls
        try:
            yield
        except BaseException:
            self._failed = True
            if self._calls != calls:
                self.pending = {}
            raise
        self.pending, self._failed = {}, False

    def take(self, weights: Weights) -> dict[str, Sample]:
        self._check_layout(self.pending, weights)
        return dict(self.pending)

    def _wanted(self, name: str, spec: Spec, weights: Weights) -> list[int]:
        return self.tracker.due(name, spec, weights) if spec.sampled else list(range(spec.rows))

    def _check_layout(self, pending: dict[str, Sample], weights: Weights) -> None:
        if pending and weights.layout != self._layout:
            self.pending = {}
            raise RuntimeError(
                "the trainable parameters changed between observe() and step(). Add, freeze or "
                "unfreeze parameters just after a step"
            )
