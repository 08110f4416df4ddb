"""Calling the limits' functions, each with the columns that its signature asks for."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import budgets, fairness, rates
from .._core.reading import DEFAULT_NAME, Reading, read
from ._records import Layout

Limits = Callable[..., Any] | Mapping[str, Callable[..., Any]]

LABELS = "labels"
WEIGHTS = "sample_weight"
SATURATED = 1e4  # A logit of this size gives a probability of exactly 0 or 1.


class Signature(NamedTuple):
    """The arguments that a limit's function takes after the logits."""

    names: set[str]
    required: set[str]
    declined: set[str]  # `partial` has set these arguments to None, so they get no column.
    takes_any: bool  # The function has **kwargs.
    ready_made: bool  # The function is from `budgets`, `fairness` or `rates`.
    multilabel: bool
    groups_optional: bool  # The function is a rate or a budget that was given no list of groups.

    @property
    def needs_labels(self) -> bool:
        return LABELS in self.names - self.declined

    def takes(self, column: str) -> bool:
        return (self.takes_any or column in self.names) and column not in self.declined


def by_name(limits: Limits) -> Mapping[str, Callable[..., Any]]:
    return limits if isinstance(limits, Mapping) else {DEFAULT_NAME: limits}


def read_signatures(limits: Limits) -> dict[str, Signature]:
    """Check that the limits are functions, and return their signatures by name."""
    signatures = {}
    for name, function in by_name(limits).items():
        if not isinstance(name, str) or not callable(function):
            raise TypeError(
                "limits must be a function of the logits, such as partial(rates.recall, "
                f"bound=0.9), or a dict of them by name. Got {type(function).__name__} for {name!r}"
            )
        hashable = function.__hash__ is not None
        signatures[name] = _cached_signature(function) if hashable else _signature(function)
    if not signatures:
        raise ValueError("limits is empty: give a function, or a dict of them")
    return signatures


def _signature(function: Callable[..., Any]) -> Signature:
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    fixed = {}
    if isinstance(function, partial):
        fixed = function.keywords
        function = function.func
    module = next((m for m in (budgets, fairness, rates) if function in vars(m).values()), None)
    lists_groups = "num_groups" in fixed or "categories" in fixed
    return Signature(
        names={p.name for p in named},
        required={p.name for p in named if p.default is p.empty},
        declined={name for name, value in fixed.items() if value is None},
        takes_any=any(p.kind is p.VAR_KEYWORD for p in parameters),
        ready_made=module is not None,
        multilabel=bool(fixed.get("multilabel")),
        groups_optional=module in (budgets, rates) and not lists_groups,
    )


_cached_signature = lru_cache(256)(_signature)


def assign_columns(
    signatures: Mapping[str, Signature], columns: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The columns that each limit gets, detached from any graph."""
    assigned: dict[str, dict[str, Any]] = {name: {} for name in signatures}
    for column, values in columns.items():
        takers = [name for name, signature in signatures.items() if signature.takes(column)]
        if column in ("groups", "members"):
            # The groups of a fairness limit must not also split a cap into one for each group.
            takers = [name for name in takers if not signatures[name].groups_optional] or takers
        if not takers:
            raise TypeError(f"no limit of this gate takes a column named {column!r}")
        if isinstance(values, Tensor):  # Autograd cannot use a tensor from inference mode.
            values = values.clone() if values.is_inference() else values.detach()
        for name in takers:
            assigned[name][column] = values

    for name, signature in signatures.items():
        missing = signature.required - assigned[name].keys()
        if signature.needs_labels:
            missing -= {LABELS, WEIGHTS}
            ignores_weights = WEIGHTS not in assigned[name] and WEIGHTS not in signature.declined
            if LABELS in columns and WEIGHTS in columns and ignores_weights:
                raise TypeError(f"limit {name!r} would ignore sample_weight: add it as an argument")
        if missing:
            raise TypeError(
                f"limit {name!r} needs {min(missing)!r}. Pass it by name with the logits, or fix "
                "it with functools.partial. Only labels and sample_weight may wait for update()"
            )
    return assigned


@dataclass(frozen=True)
class LimitCall:
    """One limit's function with its columns of one batch, ready to be called on any logits."""

    name: str
    function: Callable[..., Any]
    signature: Signature
    columns: dict[str, Any]
    layout: Layout
    logits: Tensor  # These are the batch's real logits, as the gate was given them.
    host_logits: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of cases, of decisions in a case, and of actions in a decision."""
        return len(self.host_logits), *self.layout.shape

    def finite_logits(self) -> np.ndarray:
        """A copy of the real logits, with -inf raised to a number that any function accepts."""
        return self.host_logits.clip(-SATURATED)

    def without_weights(self) -> "LimitCall":
        """The call as it was when the cases were served, if their weights came only with labels."""
        columns = {name: values for name, values in self.columns.items() if name != WEIGHTS}
        if WEIGHTS in self.signature.required:
            columns[WEIGHTS] = torch.ones(len(self.host_logits), device=self.logits.device)
        return replace(self, columns=columns)

    def tensor(self, array: np.ndarray) -> Tensor:
        """A user's own function may hold tensors on the model's device, so its input goes there."""
        if self.signature.ready_made:
            return torch.from_numpy(array)
        dtype = torch.promote_types(self.logits.dtype, torch.float32)
        return torch.from_numpy(array).to(dtype).to(self.logits.device)

    def call(self, logits: np.ndarray | Tensor) -> Any:
        logits = logits if isinstance(logits, Tensor) else self.tensor(logits)
        return self.function(logits, **self.columns)

    def check(self, result: Any) -> Reading:
        """Check what `call` returned, and bring its numbers to the host."""
        if isinstance(result, Mapping):
            raise TypeError(f"limit {self.name!r} returns a dict: give a dict of functions instead")
        reading = read({self.name: result}, graph=False).get(self.name)
        if reading is None or reading.indexed:
            raise ValueError(
                f"limit {self.name!r} must have the same entries in every batch, and no index. "
                "To rule out an action for one case, give it a score of -inf"
            )
        if getattr(result, "weight", None) is None:  # The figure is a mean over all the cases.
            return reading._replace(weight=reading.weight * len(self.host_logits))
        return reading

    def read(self, logits: np.ndarray | Tensor) -> Reading:
        return self.check(self.call(logits))
