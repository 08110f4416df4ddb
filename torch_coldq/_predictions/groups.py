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
from .._core.source import Checks
from .batch import as_array, as_tensor, column, is_number_below, require

Counts = int | Sequence[int] | None

# More groups than this are refused, since each takes a mask as long as the batch.
_MOST_GROUPS = 10_000
# A column of groups with more different fractional values than this is taken to be continuous.
_MOST_FRACTIONS = 20
# The missing values of NumPy and pandas print as these.
_MISSING = "nan", "<NA>", "NaT"


class Groups(NamedTuple):
    members: Tensor  # This is a mask of shape (groups, samples).
    names: list[str]
    checks: Checks


class _Column(NamedTuple):
    codes: Tensor  # Each sample's code is the index of its group in `names`.
    names: list[str]
    checks: Checks = ()


def from_groups(
    groups: Any, num_groups: Counts, categories: Any, length: int, device: torch.device
) -> Groups:
    """Read the `groups` of `length` samples.

    Several columns give every combination of their groups, with the last column changing fastest.
    """
    keys = _column_names(groups)
    if isinstance(categories, Mapping) and keys is not None:
        missing = [key for key in keys if key not in categories]
        if missing:
            raise ValueError(f"categories has no list for the column {missing[0]!r}")
        categories = [categories[key] for key in keys] if len(keys) > 1 else categories[keys[0]]
    splits = _possible_columns(groups, length) if keys is None else [[groups[key] for key in keys]]
    parts = _read_unambiguous(splits, num_groups, categories, length)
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
    """Read the `members` table of `length` samples.

    If its columns have names, `categories` picks from them. Otherwise it gives them their names.
    """
    keys = _column_names(members)
    names = _listed(categories)
    if keys is not None:
        missing = [name for name in names or () if name not in keys]
        if missing:
            raise ValueError(f"members has no column {missing[0]!r}: its columns are {keys}")
        names = names or keys
        table = _stacked([members[name] for name in names], length, device)
    elif isinstance(members, list | tuple) and any(hasattr(item, "__array__") for item in members):
        # A DataLoader collates each sample's list into a list of columns.
        table = _stacked(members, length, device)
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
    if not size:
        raise ValueError("the batch is empty, so it shows no groups. List them all in categories")
    if size > _MOST_GROUPS:
        raise ValueError(
            f"groups makes {size:,} groups, and at most {_MOST_GROUPS:,} are allowed. Merge some, "
            "or put numbers in bins. If each column is a group of its own, pass it as members="
        )
    return size


def _stacked(columns: Sequence[Any], length: int, device: torch.device) -> Tensor:
    tensors = [column("each column of members", values, length) for values in columns]
    if not all(tensor.is_cpu for tensor in tensors):
        tensors = [moved(tensor, device) for tensor in tensors]
    return torch.stack(tensors, 1) if tensors else torch.empty(length, 0, device="cpu")


def _column_names(table: Any) -> list[Any] | None:
    """The names in a dict, a data frame or an Arrow table, and None for anything else."""
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(type(table), "column_names"):  # Arrow's `columns` are arrays, not names.
        return list(table.column_names)
    return list(table.columns) if hasattr(type(table), "columns") else None


def _listed(categories: Any) -> list[Any] | None:
    """The categories as a checked list."""
    if categories is None:
        return None
    if hasattr(categories, "to_pylist"):
        categories = categories.to_pylist()
    known = list(categories.tolist() if hasattr(categories, "tolist") else categories)
    if not known or len(set(known)) < len(known):
        raise ValueError(f"categories must list each of the groups once, got {known}")
    return known


def _possible_columns(groups: Any, length: int) -> list[list[Any]]:
    """Each way to split `groups` into columns. Only a square list of lists has two."""
    if getattr(groups, "ndim", None) == 2:
        return [[groups[:, index] for index in range(groups.shape[1])]]
    is_nested = isinstance(groups, list | tuple) and groups and np.ndim(groups[0])
    if not is_nested:
        return [[groups]]
    has_rows = len(groups) == length and all(isinstance(item, list | tuple) for item in groups)
    if not has_rows:
        return [list(groups)]
    if len({len(item) for item in groups}) > 1:
        raise ValueError(
            "groups has more values for some samples than for others. For groups that overlap, "
            "give a table of yes and no as members="
        )
    columns = [list(values) for values in zip(*groups, strict=True)]
    return [columns, list(groups)] if len(columns) == length > 1 else [columns]


def _read_unambiguous(
    splits: list[list[Any]], num_groups: Counts, categories: Any, length: int
) -> list[_Column]:
    """Read the split into columns that is valid. Raise if two are, and give different groups."""
    valid = []
    if len(splits) > 1:
        for columns in splits:
            with suppress(ValueError):
                valid.append(_read_columns(columns, num_groups, categories, length))
    results = [[(part.codes.tolist(), part.names) for part in parts] for parts in valid]
    if len(results) > 1 and results[0] != results[1]:
        raise ValueError(
            f"groups is {length} lists of {length}, which could be samples or columns. Give a dict "
            "of columns"
        )
    return valid[0] if valid else _read_columns(splits[0], num_groups, categories, length)


def _read_columns(
    columns: list[Any], num_groups: Counts, categories: Any, length: int
) -> list[_Column]:
    if len(columns) == 1:
        return [_read_column(columns[0], num_groups, categories, length)]
    counts = num_groups if isinstance(num_groups, Sequence) else [None] * len(columns)
    lists = [None] * len(columns) if categories is None else list(categories)
    one_for_each = len(counts) == len(lists) == len(columns) > 0
    if not one_for_each or any(isinstance(item, str | Real) for item in lists):
        raise ValueError(
            f"groups has {len(columns)} columns, so num_groups or categories needs an item for "
            "each. If it is one-hot, or each column is a group of its own, pass it as members="
        )
    parts = [_read_column(*given, length) for given in zip(columns, counts, lists, strict=True)]
    if categories is None and not isinstance(num_groups, Sequence):
        _check_not_members(parts, num_groups)
    return parts


def _check_not_members(parts: list[_Column], num_groups: Counts) -> None:
    """Columns of yes and no are more often a table of members than attributes to intersect."""
    yes, no = {"1", "1.0", "True"}, {"0", "0.0", "False"}
    if num_groups == 2 ** len(parts) or not all({*part.names} <= yes | no for part in parts):
        return
    yeses = sum(np.isin(part.names, list(yes))[part.codes.tolist()] for part in parts)
    remedy = f"For the columns' intersections, say num_groups={[2] * len(parts)}"
    if np.all(yeses == 1):
        raise ValueError(f"groups is one-hot: pass it as members=, or give its argmax(1). {remedy}")
    if len(parts) > 2:
        warnings.warn(
            f"groups has {len(parts)} columns of yes and no, which are read as every combination "
            f"of those. If each is a group of its own, pass the table as members=. {remedy}",
            ConstraintWarning,
            stacklevel=2,
        )


def _read_column(values: Any, count: Any, categories: Any, length: int) -> _Column:
    # A pandas category or a Polars Enum has an array of its own categories. Those of a Polars
    # Categorical are no array, and are shared with other columns, so they are not used.
    own_categories = getattr(getattr(values, "dtype", None), "categories", None)
    if categories is None and hasattr(own_categories, "dtype"):
        categories = own_categories
    known = _listed(categories)
    values = values if isinstance(values, Tensor) else as_array(values)

    # Numbers are the groups' indices, unless the categories are themselves numbers.
    if isinstance(values, Tensor) or values.dtype.kind in "biuf":
        if known is None and count is not None:
            size = _checked_size(check_count("num_groups", count))
            return _from_indices(column("groups", values, length), range(size))
        if known is not None and not isinstance(known[0], Real):
            return _from_indices(column("groups", values, length), known)
    if known is not None and isinstance(values, Tensor):
        return _look_up_on_device(column("groups", values, length), known)
    if tuple(values.shape) not in ((length,), (length, 1)):
        raise ValueError(f"groups must have shape ({length},), got {tuple(values.shape)}")
    return _look_up(values.reshape(-1).tolist(), known)


def _from_indices(indices: Tensor, known: Sequence[Any]) -> _Column:
    message = f"groups must be whole numbers from 0 to {len(known) - 1}, got {{:g}}"
    checks = require(is_number_below(indices, len(known)), indices, message)
    return _Column(indices.long(), list(map(str, known)), checks)


def _look_up_on_device(labels: Tensor, known: list[Any]) -> _Column:
    """Find each label among the categories, without waiting for the labels' device."""
    categories = as_tensor("categories", known, labels.device)
    if labels.is_floating_point():
        categories = categories.to(labels)
    matches = labels[:, None] == categories
    message = f"groups has {{:g}}, which is not among the categories {known}"
    checks = require(matches.any(1), labels, message)
    return _Column(matches.byte().argmax(1), list(map(str, known)), checks)


def _look_up(labels: list[Any], known: list[Any] | None) -> _Column:
    """Find each label among the categories. By default they are the batch's own values, sorted."""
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
        if fractions > min(_MOST_FRACTIONS, max(len(labels) / 2, 2)):
            raise ValueError(
                f"groups looks continuous, with {len(present)} different numbers. Put them in "
                "bins, as with torch.bucketize, or if they are the groups, list them in categories"
            )
        known = sorted(present)
    code_of = {label: code for code, label in enumerate(known)}
    unknown = [label for label in labels if label not in code_of]
    if unknown:
        raise ValueError(f"groups has {unknown[0]!r}, which is not among the categories {known}")
    codes = torch.tensor([code_of[label] for label in labels], dtype=torch.long, device="cpu")
    return _Column(codes, list(map(str, known)))
