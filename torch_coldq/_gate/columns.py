"""Which of the named columns go to which limit, and taking some cases from them."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import budgets, fairness, rates

LABELS, WEIGHTS = "labels", "sample_weight"
GROUPINGS = {"groups", "members"}
_LISTS_OF_GROUPS = {"num_groups", "categories"}
_SETTINGS = _LISTS_OF_GROUPS | {"bound", "classes"}  # never one for each case


class Signature(NamedTuple):
    """What a limit's function takes after the logits."""

    names: set[str]
    required: set[str]
    declined: set[str]  # set to None by `partial`
    takes_any: bool
    ready_made: bool
    multilabel: bool
    groups_optional: bool  # it makes sense with no groups, and was not told of any

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Signature":
        given = list(inspect.signature(function).parameters.values())[1:]
        named = [p for p in given if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        inner, fixed = (
            (function.func, function.keywords) if isinstance(function, partial) else (function, {})
        )
        home = next((m for m in (budgets, fairness, rates) if inner in vars(m).values()), None)
        return cls(
            names={p.name for p in named},
            required={p.name for p in named if p.default is p.empty},
            declined={name for name, value in fixed.items() if value is None},
            takes_any=any(p.kind is p.VAR_KEYWORD for p in given),
            ready_made=home is not None,
            multilabel=bool(fixed.get("multilabel")),
            groups_optional=home in (budgets, rates) and not _LISTS_OF_GROUPS & set(fixed),
        )

    @property
    def late(self) -> bool:
        return LABELS in self.names - self.declined

    def takes(self, column: str) -> bool:
        return (self.takes_any or column in self.names) and column not in self.declined


def share_out(
    signatures: Mapping[str, Signature], columns: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each limit's columns. The groups of a gap do not split a cap beside it into one for each."""
    shares: dict[str, dict[str, Any]] = {name: {} for name in signatures}
    for column, values in columns.items():
        takers = [name for name, signature in signatures.items() if signature.takes(column)]
        if column in GROUPINGS:
            takers = [name for name in takers if not signatures[name].groups_optional] or takers
        if not takers:
            raise TypeError(f"no limit of this gate takes a column named {column!r}")
        for name in takers:
            shares[name][column] = values
    for name, signature in signatures.items():
        if signature.late and WEIGHTS in columns and WEIGHTS not in shares[name]:
            if LABELS in columns and WEIGHTS not in signature.declined:
                raise TypeError(f"limit {name!r} would ignore sample_weight: add it as an argument")
        later = {LABELS, WEIGHTS} if signature.late else set()
        if missing := sorted(signature.required - set(shares[name]) - later):
            raise TypeError(
                f"limit {name!r} needs {missing[0]!r}. Pass it by name with the logits, or fix it "
                "with functools.partial. Only labels and sample_weight may wait for update()"
            )
    return shares


def take(columns: Mapping[str, Any], cases: np.ndarray, shape: tuple[int, ...]) -> dict[str, Any]:
    """These cases, for logits of that shape. What has no item for each case stays whole."""
    taken, (count, classes, *_) = dict(columns), (*shape, 1)
    for name, values in columns.items():
        for_each_class = name == "costs" and classes > 1 and np.shape(values) == (classes,)
        if not for_each_class and name not in _SETTINGS:
            taken[name] = _take(values, cases, count)
            if taken[name] is values and np.shape(values)[:1] == (len(cases),) != (classes,):
                raise ValueError(f"{name} has {len(cases)} items, but there are {count} cases")
    return taken


def _take(values: Any, cases: np.ndarray, count: int) -> Any:
    if isinstance(values, Mapping):
        return {key: _take(column, cases, count) for key, column in values.items()}
    if isinstance(values, list | tuple):
        of_columns = all(getattr(item, "shape", ())[:1] == (count,) for item in values)
        if len(values) == count and not of_columns:
            return [values[case] for case in cases]
        if of_columns or all(isinstance(item, list | tuple) for item in values):
            return [_take(item, cases, count) for item in values]
        return values
    if isinstance(values, str) or not hasattr(values, "__len__"):
        return values
    if getattr(values, "ndim", 1) == 0 or len(values) != count:
        return values
    if isinstance(values, Tensor):
        return values[torch.from_numpy(cases).to(values.device)]
    return values.take(cases) if hasattr(values, "num_rows") else _by_position(values)[cases]


def _by_position(values: Any) -> Any:
    if hasattr(values, "iloc"):
        return values.iloc
    return values if hasattr(values, "shape") else np.asarray(values)
