"""Steady estimates of sampled constraints and their gradients, from noisy mini-batches.

Taken literally, P_t would make every batch's noisy constraint hold, which over-constrains. So the
queue and P_t see each row's filtered value, and a running mean J̄ of its gradient. J̄ also spares
most backward passes: a row is differentiated again only when it is due.
"""

import copy
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_count, check_number
from ..solvers._jacobian import Jacobian
from .estimate import Estimate
from .linearisation import Part
from .pool import Sample
from .ranks import Ranks
from .reading import Spec
from .weights import Layout, Weights

MARGIN = 0.35
REUSE = 4

_GRADIENT_RATE = 0.1  # of J̄, per step
_WARM_UP = 10  # a new row is differentiated in each of its first sightings
_FEW = 8  # more rows than this take strict turns instead, which bounds their memory and time
_FAR = 4  # a row far from its limits waits this many times longer
_FORGET = 100  # steps after which an absent constraint's vectors are freed


@dataclass
class _Row:
    estimate: Estimate = field(default_factory=Estimate)
    turn: int = 0  # counts round to 0, once in every `reuse` steps that have its constraint
    age: int = 0  # steps since its last gradient
    gradients: int = 0
    offset: float = 0.0  # J̄·(x − anchor) at the last step's x
    mean: Tensor | None = None  # J̄


class Tracker:
    def __init__(self, margin: float = MARGIN, reuse: int = REUSE) -> None:
        self.margin = check_number("margin", margin, zero=True)
        self.reuse = check_count("reuse", reuse)
        self.tracks: dict[str, list[_Row]] = {}
        self.absences: dict[str, int] = {}
        # A running mean of x. The trail x − anchor gives both the latest step and the usual one.
        self.anchor: Tensor | None = None
        self.layout: Layout = []
        self._loaded = False

    def fit(self, weights: Weights, ranks: Ranks) -> None:
        """After a load, drop the vectors on all ranks if any lacks its own, as after resharding."""
        if self._loaded and ranks.any(self.anchor is None or weights.layout != self.layout):
            self._drop_vectors()
        self._loaded = False

    def due(self, name: str, spec: Spec, weights: Weights) -> list[int]:
        """The rows to differentiate in this round. Every rank gives the same answer."""
        rows = self.tracks.get(name, [])
        if self.reuse == 1 or len(rows) != spec.rows or weights.layout != self.layout:
            return list(range(spec.rows))
        due, near, few = [], None, sum(map(len, self.tracks.values())) <= _FEW
        for index, row in enumerate(rows):
            age = row.age + 1
            astray = row.estimate.astray(age + 1)
            if row.gradients < (_WARM_UP if few else 1):
                due.append(index)
            elif (age >= self.reuse or astray) if few else row.turn == 0:
                near = self._near(rows, spec) if near is None else near
                if near[index] or age >= _FAR * self.reuse:
                    due.append(index)
        return due

    def _near(self, rows: list[_Row], spec: Spec) -> np.ndarray:
        """The rows that might bring an entry to a limit before a long wait is over."""
        values = spec.entries(np.array([row.estimate.value for row in rows]))
        slack = np.minimum(values - spec.limits[0], spec.limits[1] - values)
        reach = np.array([row.estimate.reach(_FAR * self.reuse) for row in rows])
        if spec.mix is None:
            return slack <= reach
        return (slack <= np.abs(spec.mix) @ reach) @ (spec.mix != 0)

    def advance(
        self, samples: dict[str, Sample], x: Tensor, weights: Weights, ranks: Ranks
    ) -> dict[str, Part]:
        """Follow the weights to x, take in this round's samples, and return the estimates."""
        self.fit(weights, ranks)
        self._enrol(samples, weights)
        if not self.tracks:
            self.anchor = None
            return {}
        if self.anchor is None or (self.anchor.dtype, self.anchor.device) != (x.dtype, x.device):
            self._move_to(x)
        assert self.anchor is not None

        rows, fresh = [], []
        for name, track in self.tracks.items():
            given = samples[name].rows if name in samples else {}
            rows += track
            fresh += [given[index][1] if index in given else None for index in range(len(track))]
        vectors = [v for pair in zip(rows, fresh, strict=True) for v in (pair[0].mean, pair[1])]
        blocks = [vector.unsqueeze(0) for vector in vectors if vector is not None]
        trail, pull = torch.sub(x, self.anchor, out=self.anchor), 2 / (self.reuse + 1)
        found = Jacobian(blocks, None, ranks.over_shards).times(trail).tolist() if blocks else []
        torch.sub(x, trail, alpha=1 - pull, out=self.anchor)
        products = iter(found)
        for row, gradient in zip(rows, fresh, strict=True):
            row.age += 1
            product = 0.0 if row.mean is None else next(products)
            row.estimate.predict(product - row.offset)
            if gradient is not None:
                product = self._refresh(row, gradient, product, next(products), pull)
            row.offset = (1 - pull) * product
        return {name: self._measure(self.tracks[name], sample) for name, sample in samples.items()}

    def _refresh(self, row: _Row, gradient: Tensor, old: float, new: float, pull: float) -> float:
        """Blend a fresh gradient into J̄. The three numbers are products with the trail."""
        row.gradients += 1
        rate = max(1 - (1 - _GRADIENT_RATE) ** row.age, 1 / row.gradients)
        if row.mean is None:
            row.mean = gradient
        else:
            row.estimate.check(pull * (new - old), min(row.age, self.reuse))
            row.mean.lerp_(gradient, rate)
        row.age = 0
        return old + rate * (new - old)

    def _measure(self, rows: list[_Row], sample: Sample) -> Part:
        spec, figures, weights = sample.spec, sample.figure.tolist(), sample.weight.tolist()
        for row, figure, weight in zip(rows, figures, weights, strict=True):
            row.turn = (row.turn + 1) % self.reuse
            if weight > 0:
                row.estimate.measure(figure, weight)
        values, variances = np.array([(r.estimate.value, r.estimate.variance) for r in rows]).T
        errors = np.sqrt(variances if spec.mix is None else spec.mix**2 @ variances)
        # Two limits keep at least half of the room between them.
        margin = np.minimum(self.margin * errors, (spec.limits[1] - spec.limits[0]) / 4)
        known = np.array([row.mean is not None for row in rows])
        return Part(spec, values, known, [row.mean for row in rows], margin)

    def _enrol(self, samples: dict[str, Sample], weights: Weights) -> None:
        if weights.layout != self.layout:
            self._drop_vectors()
            self.layout = weights.layout
        for name, sample in sorted(samples.items()):  # so that a dict's order changes nothing
            if len(self.tracks.get(name, [])) != sample.spec.rows:
                first = len(self._rows())
                self.tracks[name] = [_Row(turn=first + n) for n in range(sample.spec.rows)]
        for name in list(self.tracks):
            self.absences[name] = 0 if name in samples else self.absences[name] + 1
            if self.absences[name] > _FORGET:
                del self.tracks[name], self.absences[name]

    def _rows(self) -> list[_Row]:
        return [row for track in self.tracks.values() for row in track]

    def _drop_vectors(self) -> None:
        self.anchor = None
        for row in self._rows():
            row.mean, row.gradients, row.offset = None, 0, 0.0

    def _move_to(self, x: Tensor) -> None:
        self.anchor = x.clone() if self.anchor is None else self.anchor.to(x)
        for row in self._rows():
            row.mean = None if row.mean is None else row.mean.to(x)

    def snapshot(self) -> Callable[[], None]:
        """A function that brings back the present state."""
        empty: dict[str, Any] = {
            "tracks": {},
            "absences": {},
            "anchor": None,
            "layout": self.layout,
        }
        saved = copy.deepcopy(vars(self)) if self.tracks else empty
        return lambda: vars(self).update(saved)

    def vectors(self) -> list[Tensor]:
        """The model-sized state, which under FSDP2 differs between ranks."""
        return [v for v in (self.anchor, *(row.mean for row in self._rows())) if v is not None]

    def state_dict(self) -> dict[str, Any]:
        """The rest of the state."""

        def numbers(row: _Row) -> dict[str, Any]:
            return vars(row) | {"estimate": asdict(row.estimate), "mean": None}

        tracks = {name: [numbers(row) for row in track] for name, track in self.tracks.items()}
        return {
            "margin": self.margin,
            "reuse": self.reuse,
            "absences": self.absences,
            "tracks": tracks,
        }

    def load_state_dict(self, state: dict[str, Any], layout: Layout, vectors: list[Tensor]) -> None:
        self.margin, self.reuse, self.absences = state["margin"], state["reuse"], state["absences"]
        self.tracks = {
            name: [_Row(**row | {"estimate": Estimate(**row["estimate"])}) for row in track]
            for name, track in state["tracks"].items()
        }
        self.layout, self.anchor, self._loaded = layout, None, bool(self.tracks)
        rows = [row for row in self._rows() if row.gradients]
        if len(vectors) == 1 + len(rows) and all(vector is not None for vector in vectors):
            self.anchor = vectors[0].clone()
            for row, vector in zip(rows, vectors[1:], strict=True):
                row.mean = vector.clone()
