"""Results entry by entry: as a printed table, as a flat dict for a logger, or as records.

Each function takes *columns*, which have a number for each of one constraint's entries.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

Columns = dict[str, list[Any]]

_MOST_LINES = 20  # A printed table has at most this many lines for one constraint.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def entry_label(name: str, names: Sequence[str] | None, entry: int, count: int) -> str:
    """What tables and warnings call one of a constraint's `count` entries."""
    if names:
        return f"{name}: {names[entry]}"
    return name if count == 1 else f"{name}[{entry}]"


def read_columns(result: Any, fields: Iterable[str]) -> Columns:
    """These tensor fields of one constraint's result."""
    return {field: getattr(result, field).flatten().tolist() for field in fields}


def format_entries(
    headings: Mapping[str, str],
    tables: Mapping[str, Columns],
    names: Mapping[str, Sequence[str]],
    urgency: Mapping[str, Sequence[float]] | None = None,
    format_number: Callable[[float], str] = "{:.4g}".format,
) -> str:
    """A table with a line for each entry of each constraint.

    Args:
        headings: The heading of each column that is to be shown.
        tables: Each constraint's columns. One that has a single item applies to every entry.
        names: The entries' names, for each constraint that has them.
        urgency: A number for each entry. Of too many entries, the most urgent are shown.
    """
    lines = [["constraint", *headings.values()]]
    for name, columns in tables.items():
        size = max(map(len, columns.values()))
        entries = list(range(size))
        if urgency:
            entries.sort(key=urgency[name].__getitem__, reverse=True)
        for entry in sorted(entries[:_MOST_LINES]):
            items = [columns[key][entry % len(columns[key])] for key in headings]
            # Adding 0 turns -0.0 into 0.0.
            cells = [item if isinstance(item, str) else format_number(item + 0) for item in items]
            lines.append([entry_label(name, names.get(name), entry, size), *cells])
        if size > _MOST_LINES:
            lines.append([f"... {size - _MOST_LINES} more", *[""] * len(headings)])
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


def entry_records(name: str, names: Sequence[str] | None, columns: Columns) -> list[dict[str, Any]]:
    """A dict for each entry, fit for strict JSON: a number that is not finite becomes None."""
    lines = list(zip(*columns.values(), strict=True))
    records = []
    for entry, line in enumerate(lines):
        number = str(entry) if len(lines) > 1 else None
        record = {"constraint": name, "entry": names[entry] if names else number}
        for key, item in zip(columns, line, strict=True):
            record[key] = item if isinstance(item, str) or math.isfinite(item) else None
        records.append(record)
    return records


def flat_scalars(prefix: str, tables: Mapping[str, Columns]) -> dict[str, float]:
    """Each finite number under the key "name/field", or "name/entry/field" if there are several.

    A constraint whose name is that of another's entry, such as "a/0", gets an underscore added.
    """
    sizes = {name: max(map(len, columns.values())) for name, columns in tables.items()}
    entries = {f"{name}/{n}" for name, size in sizes.items() if size > 1 for n in range(size)}
    scalars = {}
    for name, columns in tables.items():
        unique_name = name
        while unique_name in entries or (unique_name != name and unique_name in tables):
            unique_name += "_"
        for field, numbers in columns.items():
            for entry, number in enumerate(numbers):
                label = unique_name if len(numbers) == 1 else f"{name}/{entry}"
                scalars[f"{prefix}{label}/{field}"] = number
    return {key: number for key, number in scalars.items() if math.isfinite(number)}
