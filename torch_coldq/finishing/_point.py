"""The held-out figures at some weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.arrays import spans
from .._core.reading import Spec
from ..evaluation import Evaluation, _margins
from ..evaluation._evidence import Evidence


@dataclass(frozen=True, eq=False)
class Point:
    """The arrays have every constraint's entries, end to end."""

    evaluation: Evaluation
    loss: float
    slopes: np.ndarray  # of the loss, by its place in the span

    @property
    def entries(self) -> dict[str, slice]:
        return spans((name, found.value.numel()) for name, found in self.evaluation.items())

    @property
    def evidence(self) -> list[Evidence]:
        return [finding._evidence for finding in self.evaluation.values() if finding._evidence]

    @cached_property
    def values(self) -> np.ndarray:
        return self._joined("value")

    @cached_property
    def errors(self) -> np.ndarray:
        return self._joined("error")

    @property
    def limits(self) -> np.ndarray:
        return np.array([self._joined("lower"), self._joined("upper")])

    @cached_property
    def extremes(self) -> np.ndarray:
        return np.hstack([_margins.extremes(finding) for finding in self.evaluation.values()])

    @cached_property
    def spreads(self) -> np.ndarray:
        return np.hstack([_margins.spreads(finding) for finding in self.evaluation.values()])

    def spec_of(self, entry: int) -> Spec:
        """Of the constraint that has this entry."""
        return [own.spec for own in self.evidence for _ in range(own.spec.size)][entry]

    def _joined(self, field: str) -> np.ndarray:
        return np.hstack([getattr(f, field).flatten().numpy() for f in self.evaluation.values()])
