"""All of a gate's limits on one batch, laid end to end."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._reading import DEFAULT_NAME, Spec
from .columns import LABELS, WEIGHTS, Signature, share_out, take
from .probe import Effects, Layout, Probe, with_any_labels
from .records import Cases, Entries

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
class Batch:
    outline: Outline
    entries: Entries
    cases: Cases
    per_case: np.ndarray  # the entries that are means over all the cases alike
    costed: np.ndarray  # the rows of the limits that were given `costs`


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
    layout: Layout | None,
) -> Batch:
    """With labels among the columns, the effects are the true ones.

    Args:
        numbers: The logits, on the host.
        layout: As earlier batches had it.
    """
    known, count = signatures(limits), len(numbers)
    with _probing(logits.device):
        columns = {name: _usable(values) for name, values in columns.items()}
        shares, probes = share_out(known, columns), {}
        for name, function in _named(limits).items():
            probes[name] = Probe(
                name=name,
                function=function,
                columns=shares[name],
                ready_made=known[name].ready_made,
                count=count,
                layout=layout or Layout(tail=numbers.shape[1:], exclusive=False),
                like=logits,
            )
        layout = layout or _layout(probes, known)
        costs, effects = [], []
        for name, probe in probes.items():
            probe, signature = replace(probe, layout=layout), known[name]
            if signature.late:
                costs.append(_before_labels(probe, signature))
            else:
                costs.append(
                    (_unweighted(probe, signature) if LABELS in columns else probe).effects()
                )
            effects.append(probe.effects() if signature.late and LABELS in columns else costs[-1])
    specs = {name: found.spec for name, found in zip(probes, effects, strict=True)}
    sizes = [spec.size for spec in specs.values()]
    alike = [
        not (found.spec.mix or {WEIGHTS, "groups", "members", "mask"} & set(shares[name]))
        and (np.abs(found.weights.sum(0) / count - 1) < 1e-6).all()
        for name, found in zip(probes, effects, strict=True)
    ]
    return Batch(
        outline=Outline(
            layout=layout,
            shapes={name: spec.shape for name, spec in specs.items()},
            names={name: spec.names for name, spec in specs.items()},
        ),
        entries=_entries(list(specs.values()), np.repeat([s.late for s in known.values()], sizes)),
        cases=Cases(
            scores=layout.scores(numbers),
            effects=np.concatenate([found.effects for found in effects], -1),
            costs=np.concatenate([found.effects for found in costs], -1),
            weights=np.concatenate([found.weights for found in effects], -1),
            ages=np.full(count, count / 2),
        ),
        per_case=np.repeat(alike, sizes),
        costed=np.repeat(["costs" in shares[n] for n in specs], [s.rows for s in specs.values()]),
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


def _layout(probes: Mapping[str, Probe], known: Mapping[str, Signature]) -> Layout:
    layout = next(iter(probes.values())).layout
    if layout.width == 1:
        return layout
    found = {}
    for name, probe in probes.items():
        if known[name].late:
            found[name] = _first_that_fits(probe, known[name], _is_exclusive)
        else:
            found[name] = probe.is_exclusive()
    if len(set(found.values())) > 1:
        raise ValueError(
            f"limit {max(found, key=found.__getitem__)!r} reads the logits as a choice among "
            f"classes, and {min(found, key=found.__getitem__)!r} as separate labels. Give "
            "multilabel=True to all or to none, or use a gate for each"
        )
    return replace(layout, exclusive=any(found.values()))


def _is_exclusive(probe: Probe, shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    labels = torch.arange(probe.count, device=probe.like.device) % 2 == 0
    labels = labels.to(dtype).view(-1, *[1] * len(shape)).repeat(1, *shape)
    return replace(probe, columns=probe.columns | {LABELS: labels}).is_exclusive()


def _before_labels(probe: Probe, signature: Signature) -> Effects:
    def attempt(probe: Probe, shape: tuple[int, ...], dtype: torch.dtype) -> Effects:
        kinds = probe.layout.width if probe.layout.exclusive and not shape else 2
        cases = np.tile(np.arange(probe.count), kinds)
        columns = take(probe.columns, cases, (probe.count, probe.layout.width))
        values = torch.arange(kinds, device="cpu").to(dtype)
        return with_any_labels(replace(probe, columns=columns, count=len(cases)), values, shape)

    return _first_that_fits(probe, signature, attempt)


def _first_that_fits(probe: Probe, signature: Signature, attempt: Callable[..., Any]) -> Any:
    """Try made-up labels of each usual shape and type, as there may have been no real ones yet."""
    shapes = [(), probe.layout.tail] if probe.layout.exclusive else [probe.layout.tail, ()]
    if signature.ready_made:
        shapes = [probe.layout.tail if signature.multilabel else ()]
    probe, errors = _unweighted(probe, signature), []
    for shape in dict.fromkeys(shapes):
        for dtype in (torch.long, torch.float32, torch.bool):
            try:
                return attempt(probe, shape, dtype)
            except (ValueError, TypeError, RuntimeError, IndexError) as error:
                errors.append(error)
    raise errors[0]


def _unweighted(probe: Probe, signature: Signature) -> Probe:
    """A weight that comes with the labels is unknown when a case is served."""
    columns = {name: c for name, c in probe.columns.items() if name not in (LABELS, WEIGHTS)}
    if WEIGHTS in signature.required:
        columns[WEIGHTS] = torch.ones(probe.count, device=probe.like.device)
    return replace(probe, columns=columns)


def _entries(specs: list[Spec], late: np.ndarray) -> Entries:
    top, bottom = np.zeros((2, len(late), sum(spec.rows for spec in specs)))
    entry = row = 0
    for spec in specs:
        block = slice(entry, entry := entry + spec.size), slice(row, row := row + spec.rows)
        top[block] = np.eye(spec.size) if spec.mix is None else spec.mix.top
        if spec.mix is not None and spec.mix.is_ratio:
            bottom[block] = spec.mix.bottom
    limits = np.concatenate([spec.limits for spec in specs], 1)
    return Entries(top=top, bottom=bottom, limits=limits, late=late)
