"""Each sample's group, from numbers, strings, categories or several columns of them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._checks import check_count
from .batch import column, membership

Counts = int | Sequence[int] | None


class Groups(NamedTuple):
    members: Tensor  # (groups, batch)
    names: list[str]


def find_groups(groups: Any, num_groups: Counts, categories: Any, like: Tensor) -> Groups:
    """Several columns give every combination of their groups, the last column changing fastest."""
    columns = _columns(groups, len(like))
    if len(columns) == 1:
        found = _one(columns[0], num_groups, categories, like)
    else:
        counts = num_groups if isinstance(num_groups, Sequence) else [None] * len(columns)
        lists = [None] * len(columns) if categories is None else categories
        if isinstance(lists, Mapping):
            lists = [lists[key] for key in groups]
        if len(counts) != len(columns) or len(lists) != len(columns) or isinstance(lists[0], str):
            raise ValueError(
                f"groups has {len(columns)} columns, so num_groups or categories needs an item "
                "for each"
            )
        parts = [_one(*given, like) for given in zip(columns, counts, lists, strict=True)]
        members = parts[0].members
        for part in parts[1:]:
            members = (members[:, None] & part.members).flatten(0, 1)
        names = itertools.product(*(part.names for part in parts))
        found = Groups(members, [" & ".join(combination) for combination in names])
    if num_groups is not None and len(found.names) != math.prod(np.ravel(num_groups)):
        raise ValueError(
            f"num_groups is {num_groups}, but groups has {found.names}. A batch may lack a group, "
            "so list them all: categories=[...]"
        )
    return found


def _columns(groups: Any, batch: int) -> list[Any]:
    if isinstance(groups, Mapping) or hasattr(groups, "columns"):
        return [groups[key] for key in (groups if isinstance(groups, Mapping) else groups.columns)]
    if getattr(groups, "ndim", None) == 2:
        return [groups[:, index] for index in range(groups.shape[1])]
    if isinstance(groups, list | tuple) and groups and np.ndim(groups[0]):
        by_sample = isinstance(groups[0], list | tuple) and len(groups) == batch
        return [list(values) for values in zip(*groups, strict=True)] if by_sample else list(groups)
    return [groups]


def _one(values: Any, count: Any, categories: Any, like: Tensor) -> Groups:
    if categories is None:
        categories = getattr(getattr(values, "dtype", None), "categories", None)  # from pandas
    if not isinstance(values, Tensor):
        values = np.asarray(values)
    known = (
        None
        if categories is None
        else list(categories.tolist() if hasattr(categories, "tolist") else categories)
    )
    numeric = isinstance(values, Tensor) or values.dtype.kind in "biuf"
    if known is not None and (not known or len(set(known)) < len(known)):
        raise ValueError(f"categories must list each of the groups once, got {known}")
    if not numeric or (count is None if known is None else isinstance(known[0], Real)):
        labels = values.tolist()
        if any(label is None or str(label) in ("nan", "<NA>") for label in labels):
            raise ValueError("groups has a missing value: give those samples a group of their own")
        known = sorted(set(labels)) if known is None else known
        codes = {label: code for code, label in enumerate(known)}
        if strays := [label for label in labels if label not in codes]:
            raise ValueError(f"groups has {strays[0]!r}, which is not among the categories {known}")
        values = [codes[label] for label in labels]
    size = check_count("num_groups", count) if known is None else len(known)
    members = membership("groups", column("groups", values, like), size)
    return Groups(members, [str(name) for name in known or range(size)])
