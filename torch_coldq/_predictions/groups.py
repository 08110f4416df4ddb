"""Who is in which group: from numbers, strings or categories, or from a table of yes and no."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import moved
from .._core.checks import ConstraintWarning, check_count
from ..constraint import _Check
from .batch import as_array, as_tensor, column, is_number_below, require

Counts = int | Sequence[int] | None

_MOST_GROUPS = 10_000  # each has a row as long as the batch
_MOST_FRACTIONS = 20  # different ones in a column of groups, before it is taken for continuous
_MISSING = "nan", "<NA>", "NaT"


class Groups(NamedTuple):
    members: Tensor  # (groups, samples)
    names: list[str]
    checks: tuple[_Check, ...]


class _Column(NamedTuple):
    codes: Tensor  # each sample's group, by its number
    names: list[str]
    checks: tuple[_Check, ...]


def from_groups(
    groups: Any, num_groups: Counts, categories: Any, length: int, device: torch.device
) -> Groups:
    """Several columns give every combination of their groups, the last column changing fastest."""
    keys, layouts = _layouts(groups, length)
    if isinstance(categories, Mapping) and keys is not None:
        if lacking := [key for key in keys if key not in categories]:
            raise ValueError(f"categories has no list for the column {lacking[0]!r}")
        categories = [categories[key] for key in keys] if len(keys) > 1 else categories[keys[0]]
    parts = _the_layout_that_fits(layouts, num_groups, categories, length)
    size = _checked_size(math.prod(len(part.names) for part in parts))
    names = [" & ".join(each) for each in itertools.product(*(part.names for part in parts))]
    if num_groups is not None and size != math.prod(np.ravel(num_groups)):
        raise ValueError(
            f"num_groups is {num_groups}, but groups has {names}. A batch may lack a group, "
            "so list them all: categories=[...]"
        )
    codes = moved(parts[0].codes, device)
    for part in parts[1:]:
        codes = codes * len(part.names) + moved(part.codes, device)
    return Groups(
        members=codes == torch.arange(size, device=device)[:, None],
        names=names,
        checks=tuple(check for part in parts for check in part.checks),
    )


def from_members(
    members: Any, num_groups: Counts, categories: Any, length: int, device: torch.device
) -> Groups:
    """`categories` picks from a table's named columns, and names those of any other table."""
    keys, names = _keys(members), _listed(categories)
    if keys is not None:
        if lacking := [name for name in names or () if name not in keys]:
            raise ValueError(f"members has no column {lacking[0]!r}: its columns are {keys}")
        names = names or keys
        table = _stacked([members[name] for name in names], length, device)
    elif isinstance(members, list | tuple) and any(hasattr(item, "__array__") for item in members):
        table = _stacked(members, length, device)  # columns, as a loader makes of lists
    else:
        table = as_tensor("members", members)
    if table.ndim != 2 or len(table) != length or not table.shape[1]:
        raise ValueError(
            f"members must have shape ({length}, groups), got {tuple(table.shape)}: a row for each "
            "sample, and a column of yes and no for each group. For one group number in each row, "
            "use groups="
        )
    names = names or list(range(table.shape[1]))
    if len(names) != table.shape[1] or num_groups not in (None, len(names)):
        told = f"categories lists {len(names)}" if num_groups is None else f"{num_groups=}"
        raise ValueError(f"members has {table.shape[1]} columns, but {told}")
    message = "members must be yes or no (1 or 0), got {:g}"
    checks = () if table.dtype == torch.bool else require(is_number_below(table, 2), table, message)
    return Groups(members=moved(table != 0, device).T, names=list(map(str, names)), checks=checks)


def _checked_size(size: int) -> int:
    if size > _MOST_GROUPS:
        raise ValueError(
            f"groups makes {size:,} groups, and at most {_MOST_GROUPS:,} are allowed. Merge some, "
            "or put numbers in bins. If each column is a group of its own, pass it as members="
        )
    return size


def _stacked(columns: Sequence[Any], length: int, device: torch.device) -> Tensor:
    found = [column("each column of members", values, length) for values in columns]
    if not all(values.is_cpu for values in found):
        found = [moved(values, device) for values in found]
    return torch.stack(found, 1) if found else torch.empty(length, 0, device="cpu")


def _keys(table: Any) -> list[Any] | None:
    """The columns' names, for a dict, a data frame or an Arrow table."""
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(type(table), "column_names"):  # Arrow's `columns` are the arrays
        return list(table.column_names)
    return list(table.columns) if hasattr(type(table), "columns") else None


def _listed(categories: Any) -> list[Any] | None:
    if categories is None:
        return None
    if hasattr(categories, "to_pylist"):
        categories = categories.to_pylist()
    known = list(categories.tolist() if hasattr(categories, "tolist") else categories)
    if not known or len(set(known)) < len(known):
        raise ValueError(f"categories must list each of the groups once, got {known}")
    return known


def _layouts(groups: Any, length: int) -> tuple[list[Any] | None, list[list[Any]]]:
    """The columns' names, and the columns. A square of lists can be read in two ways."""
    if (keys := _keys(groups)) is not None:
        return keys, [[groups[key] for key in keys]]
    if getattr(groups, "ndim", None) == 2:
        return None, [[groups[:, index] for index in range(groups.shape[1])]]
    if not (isinstance(groups, list | tuple) and groups and np.ndim(groups[0])):
        return None, [[groups]]
    if len(groups) != length or not all(isinstance(item, list | tuple) for item in groups):
        return None, [list(groups)]
    if len({len(item) for item in groups}) > 1:
        raise ValueError(
            "groups has more values for some samples than for others. For groups that overlap, "
            "give a table of yes and no as members="
        )
    by_sample = [list(values) for values in zip(*groups, strict=True)]
    return None, [by_sample, list(groups)] if len(by_sample) == length > 1 else [by_sample]


def _the_layout_that_fits(
    layouts: list[list[Any]], num_groups: Counts, categories: Any, length: int
) -> list[_Column]:
    fitting = []
    for columns in layouts if len(layouts) > 1 else ():
        with suppress(ValueError):
            fitting.append(_read_columns(columns, num_groups, categories, length))
    if len({str([(part.codes.tolist(), part.names) for part in parts]) for parts in fitting}) > 1:
        raise ValueError(
            f"groups is {length} lists of {length}, which could be samples or columns. Give a dict "
            "of columns"
        )
    return fitting[0] if fitting else _read_columns(layouts[0], num_groups, categories, length)


def _read_columns(
    columns: list[Any], num_groups: Counts, categories: Any, length: int
) -> list[_Column]:
    if len(columns) == 1:
        return [_read_column(columns[0], num_groups, categories, length)]
    counts = num_groups if isinstance(num_groups, Sequence) else [None] * len(columns)
    lists = [None] * len(columns) if categories is None else list(categories)
    if (
        not columns
        or {len(counts), len(lists)} != {len(columns)}
        or any(isinstance(item, str | Real) for item in lists)
    ):
        raise ValueError(
            f"groups has {len(columns)} columns, so num_groups or categories needs an item for "
            "each. If it is one-hot, or each column is a group of its own, pass it as members="
        )
    parts = [_read_column(*given, length) for given in zip(columns, counts, lists, strict=True)]
    if categories is None and not isinstance(num_groups, Sequence):
        _query_yes_and_no(parts, num_groups)
    return parts


def _query_yes_and_no(parts: list[_Column], num_groups: Counts) -> None:
    """Columns of yes and no are more often a table of members than attributes to be crossed."""
    yes, no = {"1", "1.0", "True"}, {"0", "0.0", "False"}
    if num_groups == 2 ** len(parts) or not all({*part.names} <= yes | no for part in parts):
        return
    held = sum(np.isin(part.names, list(yes))[part.codes.tolist()] for part in parts)
    remedy = f"For the columns' intersections, say num_groups={[2] * len(parts)}"
    if np.all(held == 1):
        raise ValueError(f"groups is one-hot: pass it as members=, or give its argmax(1). {remedy}")
    if len(parts) > 2:
        warnings.warn(
            f"groups has {len(parts)} columns of yes and no, which are read as every combination "
            f"of those. If each is a group of its own, pass the table as members=. {remedy}",
            ConstraintWarning,
            stacklevel=2,
        )


def _read_column(values: Any, count: Any, categories: Any, length: int) -> _Column:
    # Those of pandas, and of a Polars Enum, are a column. A Polars Categorical's are not its own.
    own = getattr(getattr(values, "dtype", None), "categories", None)
    known = _listed(own if categories is None and hasattr(own, "dtype") else categories)
    values = values if isinstance(values, Tensor) else as_array(values)
    numeric = isinstance(values, Tensor) or values.dtype.kind in "biuf"
    if numeric and (count is not None if known is None else not isinstance(known[0], Real)):
        size = _checked_size(check_count("num_groups", count)) if known is None else len(known)
        numbers = column("groups", values, length)
        message = f"groups must be whole numbers from 0 to {size - 1}, got {{:g}}"
        checks = require(is_number_below(numbers, size), numbers, message)
        return _Column(
            codes=numbers.long(), names=list(map(str, known or range(size))), checks=checks
        )
    if known is not None and isinstance(values, Tensor):  # without a wait for its device
        numbers = column("groups", values, length)
        wanted = as_tensor("categories", known, numbers.device)
        matches = numbers[:, None] == (
            wanted.to(numbers) if numbers.is_floating_point() else wanted
        )
        message = f"groups has {{:g}}, which is not among the categories {known}"
        checks = require(matches.any(1), numbers, message)
        return _Column(codes=matches.byte().argmax(1), names=list(map(str, known)), checks=checks)
    if tuple(values.shape) not in ((length,), (length, 1)):
        raise ValueError(f"groups must have shape ({length},), got {tuple(values.shape)}")
    return _look_up(values.reshape(-1).tolist(), known, length)


def _look_up(labels: list[Any], known: list[Any] | None, length: int) -> _Column:
    """Without categories, the groups are the batch's own values."""
    if any(isinstance(label, list | np.ndarray | set) for label in labels):
        raise ValueError(
            "groups has a list for each sample: give a table of yes and no as members="
        )
    present = set(labels)
    if any(label is None or str(label) in _MISSING for label in present):
        raise ValueError(
            "groups has a missing value: give those samples a group of their own, or use members=, "
            "where a sample may have none"
        )
    if known is None:
        fractions = sum(isinstance(label, float) and not label.is_integer() for label in present)
        if fractions > min(_MOST_FRACTIONS, max(length / 2, 2)):
            raise ValueError(
                f"groups looks continuous, with {len(present)} different numbers. Put them in "
                "bins, as with torch.bucketize, or if they are the groups, list them in categories"
            )
        known = sorted(present)
    codes = {label: code for code, label in enumerate(known)}
    if strays := [label for label in labels if label not in codes]:
        raise ValueError(f"groups has {strays[0]!r}, which is not among the categories {known}")
    found = torch.tensor([codes[label] for label in labels], dtype=torch.long, device="cpu")
    return _Column(codes=found, names=list(map(str, known)), checks=())
