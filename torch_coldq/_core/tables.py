"""Results entry by entry, as a printed table or as a flat dict for a logger."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

_MOST_LINES = 20  # A printed table has at most this many lines for one constraint.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def entry_label(name: str, names: Sequence[str] | None, entry: int, count: int) -> str:
    """What tables and warnings call one of a constraint's `count` entries."""
    if names:
        return f"{name}: {names[entry]}"
    return name if count == 1 else f"{name}[{entry}]"


def format_entries(
    headings: list[str],
    cells: dict[str, list[list[str]]],
    names: Mapping[str, Sequence[str]],
    urgency: Mapping[str, Sequence[float]] | None = None,
) -> str:
    """A table with a line for each entry of each constraint.

    Args:
        headings: The headings of the columns that follow the entry's label.
        cells: For each constraint, a line of cells for each entry.
        names: The entries' names, for each constraint that has them.
        urgency: A number for each entry. Of too many entries, the most urgent are shown.
    """
    lines = [["constraint", *headings]]
    for name, rows in cells.items():
        entries = list(range(len(rows)))
        if urgency:
            entries.sort(key=urgency[name].__getitem__, reverse=True)
        for entry in sorted(entries[:_MOST_LINES]):
            lines.append([entry_label(name, names.get(name), entry, len(rows)), *rows[entry]])
        if len(rows) > _MOST_LINES:
            lines.append([f"... {len(rows) - _MOST_LINES} more", *[""] * len(headings)])
    return format_table(lines)


def format_table(lines: list[list[str]]) -> str:
    """The cells in columns, with the first column flush left and the others flush right."""
    lines = [[printable(cell) for cell in line] for line in lines]
    label_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in lines
    )


def printable(text: str) -> str:
    """The text with its control characters escaped, so that it stays on its line."""
    return _CONTROL_CHARACTERS.sub(lambda match: repr(match[0])[1:-1], text)


def field_scalars(
    prefix: str, results: Mapping[str, Any], fields: list[str], keep: Callable[[str, float], bool]
) -> dict[str, float]:
    """`flat_scalars` of these tensor fields of each result, where `keep(field, number)` holds."""
    columns = {
        name: {field: getattr(result, field).flatten().tolist() for field in fields}
        for name, result in results.items()
    }
    scalars = flat_scalars(prefix, columns)
    return {key: number for key, number in scalars.items() if keep(key.split("/")[-1], number)}


def flat_scalars(prefix: str, columns: Mapping[str, Mapping[str, list[float]]]) -> dict[str, float]:
    """Each number under the key "name/field", or "name/entry/field" if the field has several.

    A constraint whose name is that of another's entry, such as "a/0", gets an underscore added.
    """
    sizes = {name: max(map(len, fields.values())) for name, fields in columns.items()}
    entries = {f"{name}/{n}" for name, size in sizes.items() if size > 1 for n in range(size)}
    scalars = {}
    for name, fields in columns.items():
        unique_name = name
        while unique_name in entries or (unique_name != name and unique_name in columns):
            unique_name += "_"
        for field, numbers in fields.items():
            for entry, number in enumerate(numbers):
                label = unique_name if len(numbers) == 1 else f"{name}/{entry}"
                scalars[f"{prefix}{label}/{field}"] = number
    return scalars
