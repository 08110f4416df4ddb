"""The report of what a gate has served."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.tables import Columns, entry_records, flat_scalars, format_entries, read_columns
from ._budget import budget_left
from ._state import Clock, State


@dataclass(frozen=True, eq=False)
class Served:
    """One limit of a gate. Each field is float64, in the limit's shape, and NaN if not defined.

    Attributes:
        lower, upper: The limits, infinite where there is none.
        this_period: The figure so far in the latest period.
        worst_period: The figure of the finished period that stood worst against the limits.
        stream: The figure over all the cases, or over all that have had their labels.
        budget_left: What this period may still spend, in cases or in units of cost.
        debt: The excess that is still to be repaid, in the same units. Negative for slack.
        price: What comes off a score for each unit of cost. Negative where it adds to scores.
        outstanding: How many served cases still await `update`, for a limit that needs labels.
    """

    lower: Tensor
    upper: Tensor
    this_period: Tensor
    worst_period: Tensor
    stream: Tensor
    budget_left: Tensor
    debt: Tensor
    price: Tensor
    outstanding: Tensor


_KEYS = [field.name for field in fields(Served)]


class GateReport(dict[str, Served]):
    """Each limit's `Served` by name. It prints as a table.

    Attributes:
        names: What the entries are called, for each limit that names them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, Sequence[str]] = {}

    def scalars(self, prefix: str = "served/") -> dict[str, float]:
        """The finite figures as {"served/name/field": float}, for a logger."""
        return flat_scalars(prefix, self._tables())

    def to_records(self) -> list[dict[str, Any]]:
        """A dict for each entry, fit for strict JSON and for `pandas.DataFrame`.

        The keys are constraint, entry and the fields of `Served`. NaN and infinity become None.
        """
        records = []
        for name, columns in self._tables().items():
            records += entry_records(name, self.names.get(name), columns)
        return records

    def __repr__(self) -> str:
        keys = [k for k in _KEYS if any(getattr(s, k).isfinite().any() for s in self.values())]
        headings = {key: key.replace("_", " ") for key in keys}
        return format_entries(headings, self._tables(), self.names, format_number=_cell)

    def _tables(self) -> dict[str, Columns]:
        return {name: read_columns(served, _KEYS) for name, served in self.items()}


def summarise(state: State | None, clock: Clock) -> GateReport:
    report = GateReport()
    if state is None:
        return report
    entries, hard = state.entries, state.hard(clock)
    undefined = np.full(len(state.prices), np.nan)
    has_budget = hard & entries.is_mean & np.isfinite(entries.limits[1])
    larger_debt = np.where(np.isfinite(entries.bounds), state.debt, -np.inf).max(0)
    columns = {
        "lower": entries.limits[0],
        "upper": entries.limits[1],
        "this_period": entries.figures(state.this_period) if clock.length else undefined,
        "worst_period": state.worst_period()[0] if clock.full else state.worst,
        "stream": entries.figures(state.stream),
        "budget_left": np.where(has_budget, budget_left(state, clock)[1], undefined),
        "debt": np.where(hard, undefined, larger_debt),
        "price": state.prices,
        "outstanding": np.where(entries.needs_labels, state.outstanding, undefined),
    }
    for name, shape, entry_names in state.outline.limits:
        own = state.outline.owners == name
        report[name] = Served(
            **{key: torch.from_numpy(values[own]).view(shape) for key, values in columns.items()}
        )
        if entry_names:
            report.names[name] = entry_names
    return report


def _cell(number: float) -> str:
    if not math.isfinite(number):
        return "-"
    return f"{number:.0f}" if abs(number) >= 1e4 else f"{number:.4g}"
