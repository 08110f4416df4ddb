"""Which of the named columns go to which limit."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from .. import budgets, fairness, rates

LABELS, WEIGHTS = "labels", "sample_weight"
GROUPINGS = {"groups", "members"}
_LISTS_OF_GROUPS = {"num_groups", "categories"}


class Signature(NamedTuple):
    """What a limit's function takes after the logits."""

    names: set[str]
    required: set[str]
    declined: set[str]  # `partial` has set these to None.
    takes_any: bool
    ready_made: bool
    multilabel: bool
    groups_optional: bool  # It makes sense with no groups, and was not told of any.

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
    def needs_labels(self) -> bool:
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
        if signature.needs_labels and WEIGHTS in columns and WEIGHTS not in shares[name]:
            if LABELS in columns and WEIGHTS not in signature.declined:
                raise TypeError(f"limit {name!r} would ignore sample_weight: add it as an argument")
        later = {LABELS, WEIGHTS} if signature.needs_labels else set()
        if missing := sorted(signature.required - set(shares[name]) - later):
            raise TypeError(
                f"limit {name!r} needs {missing[0]!r}. Pass it by name with the logits, or fix it "
                "with functools.partial. Only labels and sample_weight may wait for update()"
            )
    return shares
