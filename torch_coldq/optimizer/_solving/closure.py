"""A closure of constraints, called again at the solver's trial points."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from ..._core.reading import Reading, read
from ..._torch import graph
from ..._torch.backward import BackwardPasses
from ..._torch.pool import Mean, RowGradient, pool
from ..._torch.weights import Weights
from ...constraint import Constraints


class Closure(NamedTuple):
    """The user's function of constraints, and what is needed to differentiate its results.

    Attributes:
        curved: The exact constraints whose true values it gives.
        eps: The relative precision of those values.
    """

    call: Callable[[], Constraints]
    curved: list[str]
    eps: float
    passes: BackwardPasses

    def read(self, expected: dict[str, Mean]) -> dict[str, Reading]:
        """Call the closure at the present weights, and read the `expected` constraints."""
        with self.passes.ranks.together():
            given = self.call()
            try:
                readings = read(given)
            except ValueError as error:
                raise ValueError(
                    f"at a trial point, {error}. If it is only defined on part of the space, give "
                    "the optimizer that part as its domain"
                ) from None
            for name, mean in expected.items():
                if name not in readings or readings[name].spec.shape != mean.spec.shape:
                    raise ValueError(
                        f"constraint {name!r} changed shape or vanished at a trial point"
                    )
        return {name: readings[name] for name in expected}

    def means(self, readings: dict[str, Reading], with_rows: bool) -> dict[str, Mean]:
        """The readings' figures over all the ranks, and if asked for, their gradients."""
        weights, ranks = self.passes.weights, self.passes.ranks
        wanted = {n: list(range(r.spec.rows)) if with_rows else [] for n, r in readings.items()}
        found: dict[str, dict[int, RowGradient]] = {name: {} for name in readings}
        if with_rows:
            with ranks.together():
                graph.forgive_empty_means(readings)
                found = self.passes.rows(readings, wanted, weights.flatten)
        means = {n: Mean.of(r.spec, r, wanted[n], found[n]) for n, r in readings.items()}
        return pool(means, weights, ranks)


def precision(
    weights: Weights, readings: dict[str, Reading], autocast: torch.dtype | None
) -> float:
    """The machine epsilon of the coarsest dtype on the way from the weights to these values."""
    dtypes = weights.dtypes | {reading.value.dtype for reading in readings.values()}
    if autocast is not None and weights.dtype != torch.float64:
        dtypes.add(autocast)
    return max(torch.finfo(dtype).eps for dtype in dtypes)
