"""Limits on the decisions that are served, case by case or batch by batch."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.checks import ConstraintWarning, check_count
from . import _checkpoint
from ._alarms import out_of_reach, overspent, rare_groups, selective_labels, shut
from ._columns import LABELS, WEIGHTS
from ._limits import Limits, signatures
from ._repeats import read_or_recall
from ._report import GateReport, summarise
from ._scores import LOW, as_served, check_scores, label_weights
from ._state import Clock, Memory, admit, learn, next_period, serve


class Gate(nn.Module):
    """Stands between a model's scores and the decisions, and holds those to their limits.

    It takes a price for each limit off the scores: the least at which cases like the recent ones
    would meet the limit and repay the excess so far. That debt is a queue bounded on both sides.
    A score is read as the gain from acting, so with slack in every limit, nothing changes.

    Args:
        limits: A function of the logits and of named columns that returns a `Constraint`, such
            as `partial(rates.recall, bound=0.9)`, or a dict of them. To change a bound, assign
            to `gate.limits`, or pass `bound=` with the columns.
        period: A number of cases. Each limit that needs no labels then holds in every period,
            with its budget paced. With None, limits hold over the whole stream.

    Example:
        >>> from functools import partial
        >>> gate = Gate(partial(budgets.positive_rate, bound=0.5), period=4)
        >>> gate(torch.tensor([2.0, 1.0, 3.0, 0.5])) > 0
        tensor([ True, False,  True, False])
    """

    def __init__(self, limits: Limits, *, period: int | None = None) -> None:
        super().__init__()
        signatures(limits)
        self.limits = dict(limits) if isinstance(limits, Mapping) else limits
        length = 0 if period is None else check_count("period", period)
        self._memory = Memory(clock=Clock(period=length, length=length))

    def forward(self, logits: Tensor, **columns: Any) -> Tensor:
        """The scores to act on: those that are positive, or with classes, each case's largest.

        They have the shape, dtype and device of `logits`, and no graph. Every call counts as
        served, in training and in evaluation mode.

        Args:
            logits: Of shape (cases,), (cases, labels) or (cases, classes). A score of -inf
                rules that action out for that case.
            columns: What the limits take besides, such as `costs` or `groups`, but no labels.
        """
        if torch.compiler.is_compiling():  # As a decorator, this would slow the library's import.
            return torch.compiler.disable(self.forward)(logits, **columns)
        if LABELS in columns:
            raise TypeError("decisions are made without labels: give those to update() afterwards")
        memory, parts, start = self._memory, [], 0
        found: list[tuple[str, str]] = []
        numbers = self._checked("logits", logits)
        if not len(numbers):
            return logits.detach().clone()
        whole = read_or_recall(self.limits, logits, numbers, columns, memory.outline, weighted=True)
        while start < len(numbers):
            clock, state = memory.clock, memory.state
            if clock.full:
                clock, state = replace(clock, seen=0), state and next_period(state, clock)
            room = clock.length - clock.seen if clock.length and clock.automatic else len(numbers)
            cases = whole.cases[start : start + room]
            batch, start = replace(whole, cases=cases.as_one_batch()), start + room
            state = replace(admit(state, batch), weighted=columns.get(WEIGHTS) is not None)
            state, scores, actions = serve(state, batch, clock, memory.coverage)
            clock = replace(clock, seen=clock.seen + len(cases))
            coverage = memory.coverage.serving(actions)
            memory = replace(memory, clock=clock, state=state, coverage=coverage)
            parts.append(as_served(scores, actions, batch.outline.layout, logits.dtype))
            found += [*out_of_reach(state), *shut(state)]
            found += rare_groups(state, clock, batch)
            if clock.full or (clock.length and cases.scores.min() <= LOW):
                found += overspent(state, clock, ended=clock.full)
        served = torch.cat(parts).to(logits.device)
        self._commit(memory, found)
        return served

    def update(self, logits: Tensor, served: Tensor, **columns: Any) -> None:
        """Count cases whose labels have come, each once, in any order and any grouping.

        Args:
            logits, served: What the gate was given for those cases, and what it returned.
            columns: Their `labels`, and the columns that they were served with. Where only some
                labels are seen, `sample_weight` is one over the chance of that, and 0 if unseen.
        """
        numbers, acted = self._checked("logits", logits), self._checked("served", served)
        if acted.shape != numbers.shape:
            raise ValueError(f"served has shape {acted.shape}, but logits have {numbers.shape}")
        if columns.get(LABELS) is None:
            raise TypeError("update() needs the cases' labels: pass labels=")
        if not len(numbers) or not any(s.needs_labels for s in signatures(self.limits).values()):
            return
        memory, state = self._memory, self._memory.state
        weighted = state is not None and state.weighted
        batch = read_or_recall(self.limits, logits, numbers, columns, memory.outline, weighted)
        actions = batch.outline.layout.scores(acted).argmax(2)
        state = learn(admit(state, batch), batch, actions)
        coverage = memory.coverage.labelling(actions, label_weights(columns, actions.shape))
        found = selective_labels(batch, coverage, columns.get(WEIGHTS) is not None)
        self._commit(replace(memory, state=state, coverage=coverage), found)

    def begin(self, period: int) -> None:
        """Start a period that lasts until the next call, with this many cases expected.

        Its budget is the bound times `period`, however many come.
        """
        old, state = self._memory.clock, self._memory.state
        clock = Clock(period=old.period, length=check_count("period", period), automatic=False)
        found = list(overspent(state, old)) if state and not old.automatic else []
        if state:
            state = next_period(state, old, counts=bool(old.length))
        self._commit(replace(self._memory, clock=clock, state=state), found)

    def report(self) -> GateReport:
        """What has been served, for each limit. It prints as a table, and can be logged."""
        return summarise(self._memory.state, self._memory.clock)

    def get_extra_state(self) -> Tensor:
        """All that the gate remembers, for `state_dict`."""
        return _checkpoint.save(self._memory)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the history from a checkpoint. This gate's own bounds and period stay."""
        own, names = self._memory.clock, list(signatures(self.limits))
        memory = _checkpoint.load(state, own.period)
        saved = list(memory.outline.shapes) if memory.outline else names
        if set(saved) != set(names):
            raise ValueError(f"the saved gate has the limits {saved}, but this one has {names}")
        old = memory.clock
        if old.period != own.period or (old.automatic and not own.automatic):
            if memory.state:
                warnings.warn(
                    f"the saved gate had a period of {old.length or None}, but this one keeps its "
                    f"own of {own.length or None}, and starts afresh with its whole budget",
                    ConstraintWarning,
                    stacklevel=2,
                )
            history = memory.state and next_period(memory.state, old, counts=old.full)
            memory = replace(memory, clock=replace(own, seen=0), state=history)
        self._memory = memory

    def _checked(self, name: str, scores: Tensor) -> np.ndarray:
        outline = self._memory.outline
        return check_scores(name, scores, outline.layout if outline else None)

    def _commit(self, memory: Memory, found: Iterable[tuple[str, str]]) -> None:
        """Keep the new memory, and give each warning once."""
        new = {key: message for key, message in found if key not in memory.warned}
        for message in new.values():  # They come first, as a warning may be raised.
            warnings.warn(message, ConstraintWarning, stacklevel=2)
        self._memory = replace(memory, warned=memory.warned.union(new)) if new else memory

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}format_version" in state_dict:  # Format 1 had a key for each array.
            children = tuple(f"{prefix}{name}." for name in self._modules)
            keys = [k for k in state_dict if k.startswith(prefix) and not k.startswith(children)]
            arrays = {k.removeprefix(prefix): state_dict.pop(k).numpy(force=True) for k in keys}
            state_dict[f"{prefix}_extra_state"] = _checkpoint.pack(arrays)
        super()._load_from_state_dict(state_dict, prefix, *rest)
