"""The `Gate` module, which takes each batch through the rest of this folder.

1. `_batch` reads the limits as tables of what each action costs. `_records` defines the terms.
2. `_serving` updates the `_state`. It solves for `_prices` on a `_forecast` of the cases to come,
   and `_budget` then switches any decisions that would still break a period's budget.
3. `_scores` returns the priced scores, and `_alarms` finds what to warn of.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core.checks import ConstraintWarning, check_count, new_warnings
from ._alarms import alarms_after_serving, broken_budgets, selective_labels
from ._batch import read_batch
from ._checkpoint import load_memory, pack_arrays, save_memory
from ._limits import LABELS, WEIGHTS, read_signatures
from ._report import GateReport, summarise
from ._scores import as_served, check_scores, label_weights
from ._serving import add_labels, adopt_bounds, serve
from ._state import Clock, Memory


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

    def __init__(
        self,
        limits: Callable[..., Any] | Mapping[str, Callable[..., Any]],
        *,
        period: int | None = None,
    ) -> None:
        super().__init__()
        read_signatures(limits)  # This refuses bad limits now, and not at the first batch.
        self.limits = dict(limits) if isinstance(limits, Mapping) else limits
        length = 0 if period is None else check_count("period", period)
        self._memory = Memory(clock=Clock(period=length, length=length))

    def forward(self, logits: Tensor, **columns: Any) -> Tensor:
        """The priced scores. Act on those that are positive, or with classes, on the largest.

        They have the shape, dtype and device of `logits`, and no graph. Every call counts as
        served, in training and in evaluation mode.

        Args:
            logits: Of shape (cases,), (cases, labels) or (cases, classes). A score of -inf
                rules that action out for that case.
            columns: The limits' other arguments, such as `costs` or `groups`, but no labels.
        """
        # Using `torch.compiler.disable` as a decorator would slow the library's import.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.forward)(logits, **columns)
        if LABELS in columns:
            raise TypeError("decisions are made without labels: give those to update() afterwards")
        host_logits = self._check_scores("logits", logits)
        if not len(host_logits):
            return logits.detach().clone()
        memory = self._memory
        whole = read_batch(self.limits, logits, host_logits, columns, memory.outline, weighted=True)

        # Serve the batch in parts, each of which lies within one period.
        parts = []
        alarms: dict[str, str] = {}
        start = 0
        while start < len(host_logits):
            clock, state = memory.clock, memory.state
            if clock.full:
                state = state and state.next_period(clock)
                clock = replace(clock, seen=0)
            size = clock.remaining if clock.length and clock.automatic else len(host_logits)
            batch = replace(whole, cases=whole.cases[start : start + size].as_one_batch())
            start += size
            clock = replace(clock, seen=clock.seen + len(batch.cases))
            state = replace(adopt_bounds(state, batch), weighted=columns.get(WEIGHTS) is not None)
            state, scores, actions = serve(state, batch, clock, memory.coverage)
            coverage = memory.coverage.add_served(actions)
            memory = replace(memory, clock=clock, state=state, coverage=coverage)
            parts.append(as_served(scores, actions, batch.outline.layout, logits.dtype))
            alarms |= alarms_after_serving(state, clock, batch)
        served = torch.cat(parts).to(logits.device)
        self._commit(memory, alarms)
        return served

    def update(self, logits: Tensor, served: Tensor, **columns: Any) -> None:
        """Count cases whose labels have come, each once, in any order and any grouping.

        Args:
            logits, served: What the gate was given for those cases, and what it returned.
            columns: Their `labels`, and the columns that they were served with. Where only some
                labels are seen, `sample_weight` is one over the chance of that, and 0 if unseen.
        """
        host_logits = self._check_scores("logits", logits)
        host_served = self._check_scores("served", served)
        if host_served.shape != host_logits.shape:
            raise ValueError(
                f"served has shape {host_served.shape}, but logits have {host_logits.shape}"
            )
        if columns.get(LABELS) is None:
            raise TypeError("update() needs the cases' labels: pass labels=")
        if not len(host_logits):
            return
        if not any(signature.needs_labels for signature in read_signatures(self.limits).values()):
            return
        memory = self._memory
        weighted = memory.state is not None and memory.state.weighted
        batch = read_batch(self.limits, logits, host_logits, columns, memory.outline, weighted)
        actions = batch.outline.layout.scores(host_served).argmax(2)
        state = add_labels(adopt_bounds(memory.state, batch), batch, actions)
        coverage = memory.coverage.add_labelled(actions, label_weights(columns, actions.shape))
        alarms = selective_labels(batch, coverage, weighted=columns.get(WEIGHTS) is not None)
        self._commit(replace(memory, state=state, coverage=coverage), alarms)

    def begin(self, period: int) -> None:
        """Start a period that lasts until the next call, with this many cases expected.

        Its budget is the bound times `period`, however many come.
        """
        old, state = self._memory.clock, self._memory.state
        clock = Clock(period=old.period, length=check_count("period", period), automatic=False)
        alarms = broken_budgets(state, old) if state and not old.automatic else {}
        state = state and state.next_period(old, complete=bool(old.length))
        self._commit(replace(self._memory, clock=clock, state=state), alarms)

    def report(self) -> GateReport:
        """What has been served, for each limit. It prints as a table, and can be logged."""
        return summarise(self._memory.state, self._memory.clock)

    def get_extra_state(self) -> Tensor:
        """All that the gate remembers, for `state_dict`."""
        return save_memory(self._memory)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the history from a checkpoint. This gate's own bounds and period stay."""
        own = self._memory.clock
        names = list(read_signatures(self.limits))
        memory = load_memory(state, own.period)
        saved = memory.outline.limit_names if memory.outline else names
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
            history = memory.state and memory.state.next_period(old, complete=old.full)
            memory = replace(memory, clock=replace(own, seen=0), state=history)
        self._memory = memory

    def _check_scores(self, name: str, scores: Tensor) -> np.ndarray:
        outline = self._memory.outline
        return check_scores(name, scores, outline.layout if outline else None)

    def _commit(self, memory: Memory, alarms: dict[str, str]) -> None:
        """Give the warnings that have not been given before, and keep the new memory."""
        due, warned = new_warnings(alarms, memory.warned)
        for warning in due:  # A warning may be raised, and must then change nothing.
            warnings.warn(warning, stacklevel=2)
        self._memory = replace(memory, warned=warned) if due else memory

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if f"{prefix}format_version" in state_dict:  # Format 1 had a key for each array.
            children = tuple(f"{prefix}{name}." for name in self._modules)
            keys = [k for k in state_dict if k.startswith(prefix) and not k.startswith(children)]
            arrays = {k.removeprefix(prefix): state_dict.pop(k).numpy(force=True) for k in keys}
            state_dict[f"{prefix}_extra_state"] = pack_arrays(arrays)
        super()._load_from_state_dict(state_dict, prefix, *rest)
