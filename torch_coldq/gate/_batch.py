"""Reading all of a gate's limits on one batch, and joining their tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import FunctionType, NoneType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import LARGEST, spans, to_host
from .._core.reading import Spec
from .._torch.modes import full_precision
from ._limits import LABELS, LimitCall, Limits, Signature, assign_columns, by_name, read_signatures
from ._records import Cases, Entries, Layout, LimitOutline, Outline
from ._tables import read_table, read_table_before_labels, reads_classes


@dataclass(frozen=True)
class TabulatedBatch:
    """A batch of cases, with what each action would add to each of the gate's limits."""

    outline: Outline
    entries: Entries
    cases: Cases
    per_case: np.ndarray  # This marks the entries in which every case has a weight of 1.
    rows_with_costs: np.ndarray  # This marks the rows of the limits that got a `costs` column.
    row_groups: list[str]  # Each row's group has this name, which is "" if there are no groups.


_CACHE_SIZE = 128  # The cache is emptied when it holds this many batches.
_MAX_CACHED = 256  # A cached table, or a column in its key, has at most this many numbers.
_cache: dict[Any, TabulatedBatch] = {}


def read_batch(
    limits: Limits,
    logits: Tensor,
    host_logits: np.ndarray,
    columns: Mapping[str, Any],
    outline: Outline | None,
    weighted: bool,
) -> TabulatedBatch:
    """Tabulate the limits on a batch. With labels among the columns, the effects are the true ones.

    A ready-made limit's table does not depend on the logits. So when cases come one at a time,
    their tables are cached by their columns.

    Args:
        outline: That of the earlier batches. The limits keep its order, however they are listed.
        weighted: Whether the cases had their sample weights when they were served, and so were
            priced in those units.
    """
    signatures = read_signatures(limits)
    ready_made = all(signature.ready_made for signature in signatures.values())
    if not outline or len(host_logits) > 1 or not ready_made:
        return _tabulate(limits, signatures, logits, host_logits, columns, outline, weighted)

    # Costs seldom repeat, so the table is cached for costs of 1, and multiplied by the real ones.
    layout = outline.layout
    costs = _valid_costs(columns.get("costs"), layout)
    if costs is not None:
        columns = {**columns, "costs": np.ones_like(costs)}
    key = _cache_key([layout, outline.limit_names, weighted, limits, columns])
    batch = _cache.get(key)
    if batch is None:
        batch = _tabulate(limits, signatures, logits, host_logits, columns, outline, weighted)
        if key is not None and batch.cases.effects.size <= _MAX_CACHED:
            if len(_cache) >= _CACHE_SIZE:
                _cache.clear()
            _cache[key] = batch
    cases = replace(batch.cases, scores=layout.scores(host_logits))
    if costs is not None:
        factors = np.where(batch.rows_with_costs, costs.reshape(1, layout.shape[0], -1, 1), 1)
        cases = replace(cases, effects=cases.effects * factors, costs=cases.costs * factors)
    return replace(batch, cases=cases)


def _valid_costs(costs: Any, layout: Layout) -> np.ndarray | None:
    """One case's costs, if they are a finite number for each logit. The limit checks any others."""
    if not isinstance(costs, Tensor) or costs.numel() != layout.width:
        return None
    costs = to_host(costs)
    return costs if (np.abs(costs) < LARGEST).all() else None


def _cache_key(value: Any) -> Any:
    """A hashable key that is equal only for equal values, or None if there is no cheap one."""
    if isinstance(value, (int, float, str, NoneType, FunctionType, Layout)):
        return type(value), value
    if isinstance(value, Tensor) and value.numel() <= _MAX_CACHED:
        return value.shape, tuple(value.flatten().tolist())
    if isinstance(value, np.ndarray) and value.size <= _MAX_CACHED:
        value = [value.shape, *value.ravel().tolist()]
    elif isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif isinstance(value, dict):
        value = [*value.items()]
    if isinstance(value, list | tuple) and len(value) <= _MAX_CACHED:
        parts = tuple(map(_cache_key, value))
        return None if None in parts else parts
    return None


def _tabulate(
    limits: Limits,
    signatures: dict[str, Signature],
    logits: Tensor,
    host_logits: np.ndarray,
    columns: Mapping[str, Any],
    outline: Outline | None,
    weighted: bool,
) -> TabulatedBatch:
    if outline and signatures.keys() == set(outline.limit_names):
        signatures = {name: signatures[name] for name in outline.limit_names}
    layout = outline.layout if outline else Layout(tail=host_logits.shape[1:], exclusive=False)
    specs, tables, costs, row_groups = {}, [], [], []

    # The probe needs gradients and full precision, however the model is being served.
    with torch.inference_mode(False), torch.enable_grad(), full_precision(logits.device):
        functions, assigned = by_name(limits), assign_columns(signatures, columns)
        calls = [
            LimitCall(name, functions[name], signature, assigned[name], layout, logits, host_logits)
            for name, signature in signatures.items()
        ]
        if not outline and layout.width > 1:
            layout = replace(layout, exclusive=_all_read_classes(calls))
            calls = [replace(limit, layout=layout) for limit in calls]
        for limit in calls:
            if limit.signature.needs_labels:
                reading, table = read_table_before_labels(limit)
            else:
                reading, table = read_table(limit if weighted else limit.without_weights())
            costs.append(table.effects)
            if limit.signature.needs_labels and LABELS in columns:
                reading, table = read_table(limit)
            specs[limit.name] = reading.spec
            tables.append(table)
            groups = reading.source.groups or [""]
            row_groups += groups * (reading.spec.rows // len(groups))

    outlines = [LimitOutline(name, spec.shape, spec.names) for name, spec in specs.items()]
    per_case = [table.everyone and (table.weights == 1).all() for table in tables]
    has_costs = ["costs" in limit.columns for limit in calls]
    return TabulatedBatch(
        outline=Outline(layout, tuple(outlines)),
        entries=_join_entries(specs, signatures),
        cases=Cases(
            scores=layout.scores(host_logits),
            effects=np.concatenate([table.effects for table in tables], -1),
            costs=np.concatenate(costs, -1),
            weights=np.concatenate([table.weights for table in tables], -1),
            ages=np.full(len(host_logits), len(host_logits) / 2),
        ),
        per_case=np.repeat(per_case, [spec.size for spec in specs.values()]),
        rows_with_costs=np.repeat(has_costs, [spec.rows for spec in specs.values()]),
        row_groups=row_groups,
    )


def _all_read_classes(calls: list[LimitCall]) -> bool:
    """Whether the limits read the logits as exclusive classes. They must agree on that."""
    with_classes = [limit.name for limit in calls if reads_classes(limit)]
    with_labels = [limit.name for limit in calls if limit.name not in with_classes]
    if with_classes and with_labels:
        raise ValueError(
            f"limit {with_classes[0]!r} reads the logits as a choice among classes, and "
            f"{with_labels[0]!r} as separate labels. Give multilabel=True to all or to none, or "
            "use a gate for each"
        )
    return bool(with_classes)


def _join_entries(specs: Mapping[str, Spec], signatures: Mapping[str, Signature]) -> Entries:
    mixes = {name: spec.full_mix for name, spec in specs.items()}
    entry_spans = spans((name, spec.size) for name, spec in specs.items())
    row_spans = spans((name, spec.rows) for name, spec in specs.items())
    entries = Entries.blank(
        size=sum(spec.size for spec in specs.values()),
        terms=max(mix.picks.shape[1] for mix in mixes.values()),
        rows=sum(spec.rows for spec in specs.values()),
    )
    for name, mix in mixes.items():
        span, terms = entry_spans[name], mix.picks.shape[1]
        entries.picks[span, :terms] = row_spans[name].start + mix.picks
        entries.top[span, :terms] = mix.numerator
        entries.limits[:, span] = specs[name].limits
        entries.needs_labels[span] = signatures[name].needs_labels
        if mix.denominator is not None:
            entries.bottom[span, :terms] = mix.denominator
            if not np.isposinf(specs[name].limits[1]).all():
                raise ValueError(f"limit {name!r} is a ratio, so a gate can hold only its floor")
    return entries
