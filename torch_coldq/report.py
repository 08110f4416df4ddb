"""How each constraint stands."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._core.tables import _scalars, _table

__all__ = ["Report", "Status"]

_HEADINGS = {
    "value": "value",
    "error": "error",
    "lower": "lower",
    "upper": "upper",
    "held_out": "held out",
    "aim_lower": "aim lower",
    "aim_upper": "aim upper",
    "broken": "broken",
    "violation": "violation",
    "total_violation": "so far",
    "queue": "queue",
    "multiplier": "multiplier",
    "price": "price",
    "age": "steps ago",
}
_OPTIONAL = "held_out", "aim_lower", "aim_upper", "broken"


def _filled(number: float) -> Any:
    return field(default_factory=lambda: torch.tensor(number, dtype=torch.float64, device="cpu"))


@dataclass(frozen=True, eq=False)
class Status:
    """One constraint in the latest step that had it. Each field is float64, in its shape.

    Attributes:
        value: At x_t, before that step. For a sampled constraint, the tracked estimate.
            NaN for an entry that was not known.
        lower, upper: The limits, infinite where there is none.
        violation: How far the value is beyond its limits.
        total_violation: The sum of that over all steps: the paper's hard violation.
        queue: Q_t. Of an entry's two limits, the one with the longer queue.
        multiplier: λ in that step, positive at an upper limit and negative at a lower one.
        price: The loss that loosening the limit would save, for each unit of `value`. It is a
            mean over the last few hundred steps, in which those with a higher lr count for more.
        age: The steps that have been taken since, without the constraint.
        error: The standard error of a tracked value, NaN until it is known. 0 for an exact one.
        held_out: The value that `calibrate` was last given. NaN if there is none.
        aim_lower, aim_upper: What a calibrated value is held to in training, in place of the
            limits. Otherwise NaN.
        broken: For an indexed constraint, the share of its limits that were broken when last
            seen, and `value` is their mean violation. Otherwise NaN.
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    violation: Tensor
    total_violation: Tensor
    queue: Tensor
    multiplier: Tensor
    error: Tensor = _filled(0)
    held_out: Tensor = _filled(math.nan)
    aim_lower: Tensor = _filled(math.nan)
    aim_upper: Tensor = _filled(math.nan)
    broken: Tensor = _filled(math.nan)
    price: Tensor = _filled(math.nan)
    age: int = 0


class Report(dict[str, Status]):
    """Each constraint's `Status` by name. It prints as a table.

    Attributes:
        names: What the entries are called, for each constraint that names them.
    """

    def __init__(self, *arguments: Any, **statuses: Status) -> None:
        super().__init__(*arguments, **statuses)
        self.names: dict[str, Sequence[str]] = {}

    def scalars(self, prefix: str = "constraints/") -> dict[str, float]:
        """The finite figures as {"constraints/name/field": float}, for a logger.

        The entries of a constraint with several are "name/0", "name/1" and so on. An error or
        an age of 0 is left out, and so is the price of an exact constraint.
        """
        keys = [column.name for column in fields(Status) if column.name not in ("price", "age")]
        figures = _scalars(
            prefix, self, keys, lambda k, n: n > 0 if k == "error" else math.isfinite(n)
        )
        priced = {name: status for name, status in self.items() if _is_priced(status)}
        figures |= _scalars(prefix, priced, ["price"], lambda _, n: math.isfinite(n))
        return figures | {f"{prefix}{name}/age": float(s.age) for name, s in self.items() if s.age}

    def __repr__(self) -> str:
        sampled = any(status.error.any() for status in self.values())
        keys = [key for key in _HEADINGS if sampled or key != "error"]
        for key in _OPTIONAL:
            if not any(getattr(status, key).isfinite().any() for status in self.values()):
                keys.remove(key)
        if not any(map(_is_priced, self.values())):
            keys.remove("price")
        if not any(status.age for status in self.values()):
            keys.remove("age")
        cells = {}
        for name, status in self.items():
            columns = [
                (torch.zeros_like(status.value) + getattr(status, k)).flatten() for k in keys
            ]
            cells[name] = [[f"{n:.4g}" for n in line] for line in torch.stack(columns, 1).tolist()]
        urgency = {name: status.violation.flatten().tolist() for name, status in self.items()}
        return _table([_HEADINGS[key] for key in keys], cells, self.names, urgency)


def _is_priced(status: Status) -> bool:
    """Sampled or indexed. An exact constraint's multiplier is steady, and says much the same."""
    return bool(status.error.any() or status.broken.isfinite().any())


class _Result(NamedTuple):
    """What one step found of one constraint, entry by entry."""

    values: list[float]  # NaN where not known
    errors: list[float]
    multipliers: list[float]
    queues: np.ndarray  # (2, ..., entries): the lower side, then the upper
    spent: list[Any]  # from 0 to 1: how surely the step could do no more for it
    slopes: Sequence[float] | None = None  # of a measured figure, for each unit of its stand-in
    allowances: Sequence[float] | None = None  # how far beyond its limits each is let be for now
    far: bool = False  # It is exact, and is to be priced from the next step on.
    response: Any = None  # for an indexed constraint
    opponent: Callable[[int], tuple[str, int] | None] | None = None  # that an entry pulls against
