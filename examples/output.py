"""Tables, figures and progress, as the examples and benchmarks give them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

FOLDER = Path("out")
T = TypeVar("T")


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


def in_parallel(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], label: str) -> list[T]:
    """`function(*job)` for each job, one to a core, with a progress bar."""
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        results = pool.map(function, *zip(*jobs, strict=True))
        return list(tqdm(results, label, total=len(jobs)))
