"""How each constraint stands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from ._core.tables import Columns, flat_scalars, format_entries, read_columns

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


def _default(number: float) -> Any:
    return field(default_factory=lambda: torch.tensor(number, dtype=torch.float64, device="cpu"))


@dataclass(frozen=True, eq=False)
class Status:
    """One constraint in the latest step that had it. Each tensor is float64, in its shape.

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
    error: Tensor = _default(0)
    held_out: Tensor = _default(math.nan)
    aim_lower: Tensor = _default(math.nan)
    aim_upper: Tensor = _default(math.nan)
    broken: Tensor = _default(math.nan)
    price: Tensor = _default(math.nan)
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
        tables = {name: _columns(status) for name, status in self.items()}
        for name, columns in tables.items():
            for key in ("error", "age"):
                columns[key] = [number or math.nan for number in columns[key]]
            if not _is_priced(self[name]):
                del columns["price"]
        return flat_scalars(prefix, tables)

    def __repr__(self) -> str:
        headings = {key: heading for key, heading in _HEADINGS.items() if self._has_column(key)}
        tables = {name: _columns(status) for name, status in self.items()}
        urgency = {name: columns["violation"] for name, columns in tables.items()}
        return format_entries(headings, tables, self.names, urgency)

    def _has_column(self, key: str) -> bool:
        """An optional column is printed only if some constraint has something to show in it."""
        statuses = self.values()
        if key in ("held_out", "aim_lower", "aim_upper", "broken"):
            return any(getattr(status, key).isfinite().any() for status in statuses)
        if key == "error":
            return any(status.error.any() for status in statuses)
        if key == "price":
            return any(map(_is_priced, statuses))
        if key == "age":
            return any(status.age for status in statuses)
        return True


def _columns(status: Status) -> Columns:
    tensors = [column.name for column in fields(Status) if column.name != "age"]
    return read_columns(status, tensors) | {"age": [float(status.age)]}


def _is_priced(status: Status) -> bool:
    """Whether it is sampled or indexed. An exact one's price would only repeat its multiplier."""
    return bool(status.error.any() or status.broken.isfinite().any())
