"""Reading one limit as a table of what each action would add to it, for each case.

A ready-made limit hands its table over. For a user's own function, `_probe` infers it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import to_host
from .._core.reading import Reading
from .._core.source import Source
from ._limits import LABELS, SATURATED, LimitCall
from ._probe import infer_table, predicts_figures, saturated_logits
from ._records import Table

T = TypeVar("T")

_MAX_EFFECTS = 2**14  # A limit's table may have this many effects for one case.


def read_table(limit: LimitCall) -> tuple[Reading, Table]:
    """The limit's reading on the real logits, and its table."""
    logits = limit.finite_logits()
    if not limit.signature.ready_made:  # The function may break ties differently, so leave none.
        logits = logits + 1e-7 * saturated_logits(limit, limit.layout.scores(logits).argmax(2))
    result = limit.call(logits)
    reading = limit.check(result)
    if max(reading.spec.size, reading.spec.rows) * np.prod(limit.layout.shape) > _MAX_EFFECTS:
        raise ValueError(
            f"limit {limit.name!r} has {reading.spec.size} entries on {limit.layout.width} logits, "
            "which is too many for a gate. Limit only some with classes=, or merge some groups"
        )
    # A user's function may return a ready-made limit, but perhaps of logits that it has changed.
    table = _ready_made_table(reading.source, limit.shape)
    if table and (limit.signature.ready_made or predicts_figures(limit, table)):
        return reading, table
    # A function that gives a weight may average over only some of the cases in a later batch.
    everyone = getattr(result, "weight", None) is None
    return reading, infer_table(limit, logits, reading)._replace(everyone=everyone)


def read_table_before_labels(limit: LimitCall) -> tuple[Reading, Table]:
    """For a limit that needs labels, the mean table over all the labels that a case might get."""

    def mean_table(variants: list[LimitCall]) -> tuple[Reading, Table]:
        # The labels' shares are uneven, so that no round bound makes their effects cancel.
        shares = np.linspace(1, (1 + 5**0.5) / 2, len(variants))
        effects = np.zeros(())
        for shift, variant in enumerate(variants):
            reading, table = read_table(variant)
            labels = (np.arange(len(table.effects)) + shift) % len(variants)
            effects = effects + (shares[labels] / shares.sum())[:, None, None, None] * table.effects
        return reading, Table(effects=effects, weights=np.zeros_like(table.weights))

    return _with_made_up_labels(limit, mean_table)


def reads_classes(limit: LimitCall) -> bool:
    """Whether the limit reads a case's logits as exclusive classes, and not as separate labels."""

    def check(limit: LimitCall) -> bool:
        source = limit.read(limit.finite_logits()).source
        if source.ndim:  # A ready-made limit says how it read them.
            return source.axis is not None
        # Adding one number to all of a case's logits leaves a choice among classes unchanged.
        low = limit.read(np.full_like(limit.host_logits, -SATURATED))
        high = limit.read(np.full_like(limit.host_logits, SATURATED))
        return np.allclose(low.figure, high.figure)

    if limit.signature.needs_labels:
        return _with_made_up_labels(limit, lambda variants: check(variants[0]))
    return check(limit)


def _with_made_up_labels(limit: LimitCall, use: Callable[[list[LimitCall]], T]) -> T:
    """Call `use` on variants of the limit, among which each case has each possible label once.

    No real labels may have come yet to show what shape and dtype the function expects. So the
    usual ones are tried in turn, and if all fail, the first error is raised.
    """
    limit = limit.without_weights()
    layout = limit.layout
    if limit.signature.ready_made:
        device = torch.device("cpu")
        shapes = [layout.tail if limit.signature.multilabel else ()]
    else:
        device = limit.logits.device
        shapes = [(), layout.tail] if layout.exclusive else [layout.tail, ()]
    cases = torch.arange(len(limit.host_logits), device=device)
    errors = []
    for shape in dict.fromkeys(shapes):
        num_labels = layout.width if layout.exclusive and not shape else 2
        for dtype in (torch.long, torch.float32, torch.bool):
            variants = []
            for shift in range(num_labels):
                labels = ((cases + shift) % num_labels).to(dtype)
                labels = labels.view(-1, *[1] * len(shape)).repeat(1, *shape)
                variants.append(replace(limit, columns=limit.columns | {LABELS: labels}))
            try:
                return use(variants)
            except (ValueError, TypeError, RuntimeError, IndexError) as error:
                errors.append(error)
    raise errors[0]


def _ready_made_table(source: Source, shape: tuple[int, ...]) -> Table | None:
    """The table that a ready-made limit describes, if it has one of this shape."""
    actions, samples = source.actions, source.samples
    count, decisions, choices = shape
    if actions is None or samples is None or samples.among.shape[-1] != count:
        return None
    width = source.size // count
    if (decisions, choices) != ((width, 2) if source.axis is None else (1, width)):
        return None

    # For each class, mark the decision that it belongs to, and the action that predicts it.
    classes = [int(name.split()[-1]) for name in actions.classes or ()]
    classes = classes or [0 if actions.multilabel else 1]
    says_yes = np.zeros((decisions, choices, len(classes)))
    if actions.multilabel:
        says_yes[classes, 1, range(len(classes))] = 1
    else:
        says_yes[0, classes, range(len(classes))] = 1
    says_no = says_yes.sum(1, keepdims=True) - says_yes

    def by_case(values: Tensor | float) -> np.ndarray:
        """The values in the shape (cases, classes, kinds of outcome)."""
        array = to_host(values) if isinstance(values, Tensor) else np.full((1, count), values)
        return array.reshape(len(array), -1, count).transpose(2, 0, 1)

    outcomes = says_yes[..., None] * by_case(actions.if_yes)[:, None, None]
    outcomes = outcomes + says_no[..., None] * by_case(actions.if_no)[:, None, None]
    if actions.summed:
        outcomes = outcomes.sum(3, keepdims=True)
    num_groups = samples.among.shape[-2]
    weights = by_case(samples.among).reshape(count, len(samples.among), -1, num_groups)
    if samples.weights is not None:
        weights = weights * to_host(samples.weights)[:, None, None, None]
    effects = outcomes[..., None] * weights[:, None, None]
    return Table(
        effects=effects.reshape(*shape, -1),
        weights=np.broadcast_to(weights, effects[:, 0, 0].shape).reshape(count, -1),
        everyone=actions.everyone and samples.members is None and samples.weights is None,
    )
