"""How each constraint stands."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

__all__ = ["Report", "Status"]

_HEADINGS = ("constraint", "value", "lower", "upper", "violation", "so far", "queue", "multiplier")
_MOST_LINES = 20  # for one constraint, in the printed table


@dataclass(frozen=True, eq=False)
class Status:
    """One constraint in the latest round that had it. Each field is float64, in its shape.

    Attributes:
        value: At x_t, before that round's step. For a sampled constraint, the tracked estimate.
            NaN for an entry that was not known.
        lower, upper: The limits, infinite where there is none.
        violation: How far the value is beyond its limits.
        total_violation: The sum of that over all rounds: the paper's hard violation.
        queue: Q_t. Of an entry's two limits, the one with the longer queue.
        multiplier: λ, positive at an upper limit and negative at a lower one: the loss that would
            be saved for each unit by which the limit moved outwards, as that round saw it.
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    violation: Tensor
    total_violation: Tensor
    queue: Tensor
    multiplier: Tensor


class Report(dict[str, Status]):
    """Each constraint's `Status` by name. It prints as a table."""

    def scalars(self, prefix: str = "constraints/") -> dict[str, float]:
        """The finite figures as {"constraints/name/field": float}, for a logger.

        The entries of a constraint with several are "name/0", "name/1" and so on.
        """
        figures = {}
        for name, status in self.items():
            for field in fields(status):
                numbers = getattr(status, field.name).flatten()
                for entry in numbers.isfinite().nonzero().flatten().tolist():
                    label = name if len(numbers) == 1 else f"{name}/{entry}"
                    figures[f"{prefix}{label}/{field.name}"] = numbers[entry].item()
        return figures

    def __repr__(self) -> str:
        lines: list[tuple[str, ...]] = [_HEADINGS]
        for name, status in self.items():
            table = torch.stack([getattr(status, f.name).flatten() for f in fields(status)], 1)
            for entry, numbers in enumerate(table[:_MOST_LINES].tolist()):
                label = name if len(table) == 1 else f"{name}[{entry}]"
                lines.append((label, *(f"{number:.4g}" for number in numbers)))
            if len(table) > _MOST_LINES:
                lines.append((f"... {len(table) - _MOST_LINES} more", *[""] * table.shape[1]))
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        )
