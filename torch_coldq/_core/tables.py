"""Results entry by entry: printed as a table, or keyed for a logger."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

_MOST_LINES = 20  # for one constraint, in a printed table
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def _scalars(
    prefix: str, results: Mapping[str, Any], keys: list[str], shown: Callable[[str, float], bool]
) -> dict[str, float]:
    """These fields of each constraint's result, where they are to be `shown`, for a logger."""
    columns = {
        name: {key: getattr(result, key).flatten().tolist() for key in keys}
        for name, result in results.items()
    }
    return {k: n for k, n in _keyed(prefix, columns).items() if shown(k.rpartition("/")[2], n)}


def _keyed(prefix: str, columns: Mapping[str, Mapping[str, list[float]]]) -> dict[str, float]:
    """Each number as "name/field", or as "name/entry/field" where a field has several.

    A constraint that is named like another's entry, as "a/0" is, gets an underscore added.
    """
    sizes = {name: max(map(len, fields.values())) for name, fields in columns.items()}
    entries = {f"{name}/{n}" for name, size in sizes.items() if size > 1 for n in range(size)}
    figures = {}
    for name, fields in columns.items():
        own = name
        while own in entries or (own != name and own in columns):
            own += "_"
        for key, numbers in fields.items():
            for entry, number in enumerate(numbers):
                label = own if len(numbers) == 1 else f"{name}/{entry}"
                figures[f"{prefix}{label}/{key}"] = number
    return figures


def _label(name: str, names: Sequence[str] | None, entry: int, count: int) -> str:
    if names:
        return f"{name}: {names[entry]}"
    return name if count == 1 else f"{name}[{entry}]"


def _table(
    headings: list[str],
    cells: dict[str, list[list[str]]],
    names: Mapping[str, Sequence[str]],
    urgency: Mapping[str, Sequence[float]] | None = None,
) -> str:
    """A line for each entry of each constraint. Of too many, the most urgent are kept."""
    lines = [["constraint", *headings]]
    for name, rows in cells.items():
        ranks = urgency[name] if urgency else [0] * len(rows)
        kept = sorted(range(len(rows)), key=ranks.__getitem__, reverse=True)[:_MOST_LINES]
        for entry in sorted(kept):
            lines.append([_label(name, names.get(name), entry, len(rows)), *rows[entry]])
        if len(rows) > _MOST_LINES:
            lines.append([f"... {len(rows) - _MOST_LINES} more", *[""] * len(headings)])
    return _aligned(lines)


def _printable(text: str) -> str:
    """The text with its control characters escaped, so that it stays on its line."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def _aligned(lines: list[list[str]]) -> str:
    """Cells in columns, with the first column flush left and the others flush right."""
    lines = [[_printable(cell) for cell in line] for line in lines]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, row, widths)]).rstrip()
        for label, *row in lines
    )
