"""Tables and figures, as the examples and benchmarks give them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

FOLDER = Path("out")


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, lined up for a terminal."""
    lines = [[str(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(
        "",
        *(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines),
        "",
        sep="\n",
        flush=True,
    )


def panels(columns: int, rows: int = 1) -> tuple[Figure, Any]:
    """A figure, and its axes in a flat list."""
    figure = Figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(path := FOLDER / f"{name}.png", dpi=100)
    print(f"Saved {path}")
