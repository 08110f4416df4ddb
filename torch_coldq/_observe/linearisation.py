"""All of a round's constraints, laid end to end."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..solvers._jacobian import Jacobian
from ..solvers._problem import SIGNS, violation
from .pool import Sample
from .ranks import Ranks
from .reading import Spec


class Part(NamedTuple):
    """The best knowledge of one constraint at x_t, row by row."""

    spec: Spec
    figure: np.ndarray
    known: np.ndarray
    rows: list[Tensor | None]
    margin: np.ndarray | None = None  # how far inside each entry's limits to aim


def exact_part(sample: Sample) -> Part:
    rows = [sample.rows[n][1] if n in sample.rows else None for n in range(sample.spec.rows)]
    return Part(sample.spec, sample.figure, sample.weight > 0, rows)


class Linearisation:
    def __init__(self, parts: dict[str, Part], ranks: Ranks) -> None:
        self.parts, self._ranks = parts, ranks
        self.spans: dict[str, slice] = {}
        size = 0
        for name, part in parts.items():
            self.spans[name] = slice(size, size := size + part.spec.limits.shape[1])
        self.values, self.known = np.zeros(size), np.ones(size, dtype=bool)
        self.limits, self.targets = np.empty((2, size)), np.empty((2, size))
        for name, (spec, figure, known, _, margin) in parts.items():
            span, limits = self.spans[name], spec.limits
            self.values[span] = spec.entries(figure)
            if not known.all():  # what has never been seen cannot be enforced
                self.known[span] = known if spec.mix is None else (spec.mix != 0) @ ~known == 0
                limits = np.where(self.known[span], limits, SIGNS * np.inf)
            self.limits[:, span] = limits
            self.targets[:, span] = limits if margin is None else limits - SIGNS * margin
        self.limited = np.isfinite(self.limits)
        self.violation = violation(self.values, self.limits)

    @cached_property
    def jacobian(self) -> Jacobian:
        parts = self.parts.values()
        rows = [row for part in parts for row in part.rows]
        blocks = [row.unsqueeze(0) for row in rows if row is not None]
        if len(blocks) == len(rows) and all(part.spec.mix is None for part in parts):
            return Jacobian(blocks, None, self._ranks.over_shards)
        mix, start = np.zeros((len(self.values), len(rows))), 0
        for span, (spec, *_) in zip(self.spans.values(), parts, strict=True):
            mix[span, start : start + spec.rows] = spec.entries(np.eye(spec.rows))
            start += spec.rows
        return Jacobian(blocks, mix[:, [row is not None for row in rows]], self._ranks.over_shards)
