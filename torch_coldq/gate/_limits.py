"""All of a gate's limits on one batch, laid end to end."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import spans
from .._core.reading import DEFAULT_NAME, Reading, Spec
from .._predictions.actions import Table
from ..constraint import _Mix
from ._columns import LABELS, WEIGHTS, Signature, share_out
from ._probe import Probe
from ._records import Cases, Entries
from ._scores import Layout

Limits = Callable[..., Any] | Mapping[str, Callable[..., Any]]

_signature = lru_cache(256)(Signature.of)


@dataclass(frozen=True)
class Outline:
    """What must stay the same from batch to batch, and what the report needs of each limit."""

    layout: Layout
    shapes: dict[str, tuple[int, ...]]
    names: dict[str, tuple[str, ...] | None]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    def owners(self, entries: np.ndarray) -> list[str]:
        """The limits that have any of the marked entries."""
        if not entries.any():
            return []
        return list(dict.fromkeys(np.repeat(list(self.shapes), self.sizes)[entries].tolist()))

    def __str__(self) -> str:
        return str({name: self.names[name] or shape for name, shape in self.shapes.items()})


@dataclass(frozen=True)
class TabulatedBatch:
    outline: Outline
    entries: Entries
    cases: Cases
    per_case: np.ndarray  # These entries are means over all the cases alike.
    costed: np.ndarray  # These rows belong to limits that were given `costs`.
    groups: list[str | None]  # This names each row's group.


def signatures(limits: Limits) -> dict[str, Signature]:
    if not (functions := _named(limits)):
        raise ValueError("limits is empty: give a function, or a dict of them")
    for name, function in functions.items():
        if not isinstance(name, str) or not callable(function):
            raise TypeError(
                "limits must be a function of the logits, such as partial(rates.recall, "
                f"bound=0.9), or a dict of them by name. Got {type(function).__name__} for {name!r}"
            )
    return {
        name: _signature(function) if function.__hash__ is not None else Signature.of(function)
        for name, function in functions.items()
    }


def read_batch(
    limits: Limits,
    logits: Tensor,
    numbers: np.ndarray,
    columns: Mapping[str, Any],
    outline: Outline | None,
    weighted: bool,
) -> TabulatedBatch:
    """With labels among the columns, the effects are the true ones.

    Args:
        numbers: The logits, on the host.
        outline: As earlier batches had it. The limits keep its order, however they are listed.
        weighted: The cases had their sample weights when they were served, and so were priced
            in those units.
    """
    known = signatures(limits)
    if outline and known.keys() == outline.shapes.keys():
        known = {name: known[name] for name in outline.shapes}
    layout = outline.layout if outline else Layout(tail=numbers.shape[1:], exclusive=False)
    with _probing(logits.device):
        shares = share_out(known, {name: _usable(values) for name, values in columns.items()})
        probes = [
            Probe(name, _named(limits)[name], shares[name], s.ready_made, layout, numbers, logits)
            for name, s in known.items()
        ]
        if not outline and layout.width > 1:
            layout = replace(layout, exclusive=_are_classes(probes, known))
        specs, tables, costs, groups = {}, [], [], list[str | None]()
        for probe in probes:
            probe, signature = replace(probe, layout=layout), known[probe.name]
            if signature.needs_labels:
                reading, table = _first_that_fits(probe, signature, _with_any_labels)
            else:
                reading, table = (probe if weighted else _unweighted(probe, signature)).table()
            costs.append(table.effects)
            if signature.needs_labels and LABELS in columns:
                reading, table = probe.table()
            specs[probe.name] = reading.spec
            tables.append(table)
            names = reading.source.actions and reading.source.actions.groups or [None]
            groups += names * (reading.spec.rows // len(names))
    sizes = [spec.size for spec in specs.values()]
    return TabulatedBatch(
        outline=Outline(
            layout=layout,
            shapes={name: spec.shape for name, spec in specs.items()},
            names={name: spec.names for name, spec in specs.items()},
        ),
        entries=_entries(specs, known),
        cases=Cases(
            scores=layout.scores(numbers),
            effects=np.concatenate([table.effects for table in tables], -1),
            costs=np.concatenate(costs, -1),
            weights=np.concatenate([table.weights for table in tables], -1),
            ages=np.full(len(numbers), len(numbers) / 2),
        ),
        per_case=np.repeat([t.everyone and (t.weights == 1).all() for t in tables], sizes),
        costed=np.repeat(["costs" in shares[n] for n in specs], [s.rows for s in specs.values()]),
        groups=groups,
    )


def _named(limits: Limits) -> Mapping[str, Callable[..., Any]]:
    return limits if isinstance(limits, Mapping) else {DEFAULT_NAME: limits}


@contextmanager
def _probing(device: torch.device) -> Iterator[None]:
    """With gradients and full precision, however the model is being served."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def _usable(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    return values.clone() if values.is_inference() else values.detach()


def _are_classes(probes: list[Probe], known: Mapping[str, Signature]) -> bool:
    found = {}
    for probe in probes:
        if known[probe.name].needs_labels:
            found[probe.name] = _first_that_fits(
                probe, known[probe.name], lambda labelled, _: labelled(0).is_exclusive()
            )
        else:
            found[probe.name] = probe.is_exclusive()
    if len(set(found.values())) > 1:
        raise ValueError(
            f"limit {max(found, key=found.__getitem__)!r} reads the logits as a choice among "
            f"classes, and {min(found, key=found.__getitem__)!r} as separate labels. Give "
            "multilabel=True to all or to none, or use a gate for each"
        )
    return any(found.values())


def _with_any_labels(labelled: Callable[[int], Probe], kinds: int) -> tuple[Reading, Table]:
    """The mean effects over the labels that the cases might get.

    The labels' shares are uneven, so that no round bound makes their effects cancel.
    """
    shares, effects = np.linspace(1, (1 + 5**0.5) / 2, kinds), np.zeros(())
    for shift in range(kinds):
        reading, table = labelled(shift).table()
        own = shares[(np.arange(len(table.effects)) + shift) % kinds] / shares.sum()
        effects = effects + own[:, None, None, None] * table.effects
    return reading, Table(effects=effects, weights=np.zeros_like(table.weights))


def _first_that_fits(probe: Probe, signature: Signature, attempt: Callable[..., Any]) -> Any:
    """Try made-up labels of each usual shape and type, as there may have been no real ones yet."""
    layout, count, errors = probe.layout, len(probe.logits), []
    device = "cpu" if signature.ready_made else probe.like.device
    columns = _unweighted(probe, signature).columns

    def labelled(shape: tuple[int, ...], dtype: torch.dtype, kinds: int, shift: int) -> Probe:
        labels = (torch.arange(shift, shift + count, device=device) % kinds).to(dtype)
        labels = labels.view(-1, *[1] * len(shape)).repeat(1, *shape)
        return replace(probe, columns=columns | {LABELS: labels})

    shapes = [(), layout.tail] if layout.exclusive else [layout.tail, ()]
    if signature.ready_made:
        shapes = [layout.tail if signature.multilabel else ()]
    for shape in dict.fromkeys(shapes):
        kinds = layout.width if layout.exclusive and not shape else 2
        for dtype in (torch.long, torch.float32, torch.bool):
            try:
                return attempt(partial(labelled, shape, dtype, kinds), kinds)
            except (ValueError, TypeError, RuntimeError, IndexError) as error:
                errors.append(error)
    raise errors[0]


def _unweighted(probe: Probe, signature: Signature) -> Probe:
    """A weight that comes with the labels is unknown when a case is served."""
    columns = {name: values for name, values in probe.columns.items() if name != WEIGHTS}
    if WEIGHTS in signature.required:
        columns[WEIGHTS] = torch.ones(len(probe.logits), device=probe.like.device)
    return replace(probe, columns=columns)


def _entries(specs: Mapping[str, Spec], known: Mapping[str, Signature]) -> Entries:
    mixes = {name: spec.mix or _Mix.identity(spec.size) for name, spec in specs.items()}
    places = spans((name, spec.size) for name, spec in specs.items())
    rows = spans((name, spec.rows) for name, spec in specs.items())
    entries = Entries.blank(
        size=sum(spec.size for spec in specs.values()),
        most=max(mix.picks.shape[1] for mix in mixes.values()),
        rows=sum(spec.rows for spec in specs.values()),
    )
    for name, mix in mixes.items():
        block = places[name], slice(mix.picks.shape[1])
        entries.picks[block], entries.top[block] = rows[name].start + mix.picks, mix.numerator
        entries.limits[:, places[name]] = specs[name].limits
        entries.needs_labels[places[name]] = known[name].needs_labels
        if mix.denominator is not None:
            entries.bottom[block] = mix.denominator
            if not np.isposinf(specs[name].limits[1]).all():
                raise ValueError(f"limit {name!r} is a ratio, so a gate can hold only its floor")
    return entries
