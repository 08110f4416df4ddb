"""Results entry by entry: printed as a table, or keyed for a logger."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

_MOST_LINES = 20  # for one constraint, in a printed table


def _scalars(
    prefix: str, results: Mapping[str, Any], keys: list[str], shown: Callable[[str, float], bool]
) -> dict[str, float]:
    """These fields of each constraint's result, entry by entry, under the names that are logged."""
    figures = {}
    for name, result in results.items():
        for key in keys:
            numbers = getattr(result, key).flatten().tolist()
            for entry, number in enumerate(numbers):
                if shown(key, number):
                    label = name if len(numbers) == 1 else f"{name}/{entry}"
                    figures[f"{prefix}{label}/{key}"] = number
    return figures


def _label(name: str, names: Sequence[str] | None, entry: int, count: int) -> str:
    if names:
        return f"{name}: {names[entry]}"
    return name if count == 1 else f"{name}[{entry}]"


def _table(
    headings: list[str], cells: dict[str, list[list[str]]], names: Mapping[str, Sequence[str]]
) -> str:
    """A line for each entry of each constraint."""
    lines = [["constraint", *headings]]
    for name, rows in cells.items():
        for entry, row in enumerate(rows[:_MOST_LINES]):
            lines.append([_label(name, names.get(name), entry, len(rows)), *row])
        if len(rows) > _MOST_LINES:
            lines.append([f"... {len(rows) - _MOST_LINES} more", *[""] * len(headings)])
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, row, widths)]).rstrip()
        for label, *row in lines
    )
