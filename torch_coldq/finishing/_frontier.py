"""What `finish` would give at each of several bounds on one constraint."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_confidence, check_count
from .._core.tables import format_table
from ..constraint import Constraints
from ..evaluation import Evaluation, _margins
from ._aims import Point
from ._finisher import FinishOutcome, finishing
from ._passes import MAX_ENTRIES, Passes


@dataclass(frozen=True)
class Cost:
    """What `finish` would give at one bound, on the held-out data.

    Attributes:
        value, error: Those of the entry that is nearest to breaking the bound. For a band, the
            value is the distance from its middle.
        loss: The held-out loss. Like those two, it is NaN if the bound is out of reach.
        samples: How many held-out samples would shrink the margin to a quarter of the room inside
            the bound. None if that is not known.
        confident: The value has the margin that the confidence calls for.
        evaluation: Every constraint at this bound, or None if it is out of reach. Its limits are
            those that `constraints` states.
    """

    bound: float
    value: float
    error: float
    loss: float
    samples: int | None
    confident: bool
    evaluation: Evaluation | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Frontier:
    """A sequence with a `Cost` for each bound. It prints as a table.

    Attributes:
        value, error, loss, evaluation: Those of the model as it is.
        samples: How many samples are held out.
    """

    name: str
    costs: tuple[Cost, ...]
    value: float
    error: float
    loss: float
    samples: int
    evaluation: Evaluation | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, index: int) -> Cost:
        return self.costs[index]

    def __iter__(self) -> Iterator[Cost]:
        return iter(self.costs)

    def __repr__(self) -> str:
        others = [name for name in self.evaluation or {} if name != self.name]

        def figures(line: "Cost | Frontier") -> list[str]:
            numbers = [line.value, line.error, line.loss]
            if line.evaluation:
                # Each other constraint shows the entry that is nearest to breaking its limits.
                findings = [line.evaluation[name] for name in others]
                numbers += [finding._values[finding._excess.argmax()] for finding in findings]
            return [f"{number:.4g}" for number in numbers]

        lines = [[f"bound on {self.name}", "value", "error", "loss", *others, "samples needed", ""]]
        for cost in self:
            if math.isnan(cost.loss):
                cells = [""] * (3 + len(others))
                note = "out of reach"
            else:
                cells = figures(cost)
                note = "" if cost.confident else "no room for the margin"
            samples = "" if cost.samples is None else f"{cost.samples:,}"
            lines.append([f"{cost.bound:g}", *cells, samples, note])
        lines.append(["as it is", *figures(self), f"has {self.samples:,}", ""])
        return format_table(lines)


def frontier(
    model: torch.nn.Module,
    training: Iterable[Any],
    held_out: Iterable[Any],
    constraints: Callable[[Any], tuple[Tensor, Constraints]],
    name: str | None = None,
    *,
    bounds: Iterable[float] | None = None,
    confidence: float = 0.9,
    max_loss: float | None = None,
    max_entries: int = MAX_ENTRIES,
    progress: bool = True,
    process_group: Any = None,
) -> Frontier:
    """What `finish` would give at each of several bounds on one constraint. It changes nothing.

    The other constraints keep their limits, and the table shows their values. To see what a bound
    does to another figure, such as precision, give that a limit which always holds. Far from the
    present model, training under a bound costs less than this shows. The arguments are those of
    `finish`, and:

    Args:
        name: The constraint, if there are several.
        bounds: Each stands for all its entries' ceilings, or floors, or for half the width of
            their bands. By default up to five, around the stated bound and the present value.
    """
    check_confidence("confidence", confidence)
    max_entries = check_count("max_entries", max_entries)
    passes = Passes(model, training, held_out, constraints, max_entries, process_group, progress)
    costs = []
    with finishing(passes, max_loss) as finisher:
        start = finisher.start
        varied = _VariedConstraint(start, name)
        bounds = varied.default_bounds(start) if bounds is None else map(float, bounds)
        # A bad bound is refused before the first search begins.
        cases = [(bound, varied.limits_at(bound)) for bound in bounds]
        for bound, limits in cases:
            outcome = finisher.run(limits, confidence)
            finisher.restore()
            costs.append(varied.cost(bound, outcome, passes.samples))
        passes.show_progress(f"The frontier took {passes.count} passes")
    value, error = varied.worst_entry(start)
    return Frontier(
        name=varied.name,
        costs=tuple(costs),
        value=value,
        error=error,
        loss=start.loss,
        samples=passes.samples,
        evaluation=start.evaluation,
    )


class _VariedConstraint:
    """A constraint whose limits are set by one bound: a ceiling, a floor or a band's half-width."""

    def __init__(self, start: Point, name: str | None) -> None:
        if name is None and len(start.entries) == 1:
            (name,) = start.entries
        if name is None or name not in start.entries:
            raise ValueError(f"name must be one of {list(start.entries)}, got {name!r}")
        self.name = name
        self._stated_limits = start.limits

        # Only the entries that have a limit and held-out samples are varied.
        finite = np.isfinite(start.limits)
        entries = np.arange(len(start.values))[start.entries[name]]
        self._entries = entries[finite[:, entries].any(0) & ~np.isnan(start.values[entries])]
        kinds = np.unique(finite[:, self._entries], axis=1).T
        if len(kinds) != 1:
            raise ValueError(
                f"constraint {name!r} needs held-out samples, and limits of one kind for all its "
                "entries: ceilings, floors or bands. Give each kind a name of its own"
            )
        self._has_lower, self._has_upper = kinds[0]
        self._is_band = self._has_lower and self._has_upper
        self._centre = start.limits[:, self._entries].mean(0) if self._is_band else 0.0

    def limits_at(self, bound: float) -> np.ndarray:
        """The limits of all the constraints, with this one's at `bound`."""
        if not math.isfinite(bound) or (self._is_band and bound < 0):
            raise ValueError(f"{bound} is no bound for constraint {self.name!r}")
        limits = self._stated_limits.copy()
        if self._has_lower:
            limits[0, self._entries] = self._centre - bound if self._is_band else bound
        if self._has_upper:
            limits[1, self._entries] = self._centre + bound
        return limits

    def worst_entry(self, point: Point) -> tuple[float, float]:
        """The value that is to be compared with a bound, and its error."""
        values = point.values[self._entries] - self._centre
        if self._is_band:
            values = abs(values)
        entry = np.argmax(values if self._has_upper else -values)
        return float(values[entry]), float(point.errors[self._entries][entry])

    def default_bounds(self, start: Point) -> list[float]:
        """Up to five round bounds, which include the stated one and reach toward the value."""
        limits = self._stated_limits[int(self._has_upper), self._entries]
        stated = float(np.median(limits - self._centre))
        value, error = self.worst_entry(start)
        distance = abs(value - stated)
        is_share = 0 < stated < 1 and 0 <= value <= 1
        size = min(stated, 1 - stated) if is_share else abs(stated)
        spacing = _round(np.nanmax([distance / 3, min(2 * error, size / 2), size / 5]), digits=1)
        step = math.copysign(spacing or 1, value - stated)
        first = -1 if distance > 2 * spacing else -2
        bounds = sorted(_round(stated + step * n) for n in range(first, first + 5))
        least = 0 if stated > 0 or self._is_band else -math.inf
        most = 1 if is_share else math.inf
        return [bound for bound in bounds if bound == _round(stated) or least < bound < most]

    def cost(self, bound: float, outcome: FinishOutcome, samples: int) -> Cost:
        """The frontier's line for a bound, where `samples` are held out."""
        aims, kept = outcome.aims, outcome.kept
        value, error = self.worst_entry(kept) if outcome.holds else (math.nan, math.nan)
        by_entry = _margins.growth_needed(aims.margins(kept), aims.room(kept), aims.limits)
        growth = by_entry[self._entries].max()
        return Cost(
            bound=bound,
            value=value,
            error=error,
            loss=kept.loss if outcome.holds else math.nan,
            samples=_margins.round_count(growth * samples) if growth > 0 else None,
            confident=aims.met(kept) and not aims.lacks_room(kept).any(),
            evaluation=kept.evaluation if outcome.holds else None,
        )


def _round(number: float, digits: int = 6) -> float:
    return float(f"{number:.{digits}g}")
