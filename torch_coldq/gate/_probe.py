"""Finding what each action adds to a limit.

A ready-made limit hands over its table. A user's own function is called on made-up logits, and
the table that is found must then explain what the function gives for other logits.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from .._core.arrays import divide, to_host
from .._core.reading import Reading, read
from .._predictions.actions import Table, action_table
from .._predictions.batch import as_array
from ..constraint import Constraint
from ._scores import Layout

_SURE = 1e4  # A logit of this size has a probability of exactly 1.
_ROUNDING = 1e-6  # The relative error of a figure in float32.
_MOST_EFFECTS = 2**14  # For one case.


@dataclass(frozen=True)
class Probe:
    """One limit, on one batch."""

    name: str
    function: Callable[..., Any]
    columns: dict[str, Any]
    ready_made: bool
    layout: Layout
    logits: np.ndarray
    like: Tensor  # The logits as they were given, on their device.

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.logits), *self.layout.shape

    def is_exclusive(self) -> bool:
        """Whether the limit reads the columns as classes, which adding to them all leaves alone."""
        real = self._read(self.logits.clip(-_SURE))
        if real.source.ndim:
            return real.source.axis is not None
        low, high = (self._read(np.full_like(self.logits, logit)) for logit in (-_SURE, _SURE))
        return np.allclose(low.figure, high.figure)

    def table(self) -> tuple[Reading, Table]:
        logits = self.logits.clip(-_SURE)
        if not self.ready_made:  # A function may settle ties in its own way, so none are left.
            logits = logits + 1e-7 * self._sure(self.layout.scores(logits).argmax(2))
        given = self._call(logits)
        real = self._checked(given)
        if max(real.spec.size, real.spec.rows) * np.prod(self.layout.shape) > _MOST_EFFECTS:
            raise ValueError(
                f"limit {self.name!r} has {real.spec.size} entries on {self.layout.width} logits, "
                "which is too many for a gate. Limit only some with classes=, or merge some groups"
            )
        table = action_table(real.source, self.shape)
        if table and (self.ready_made or self._explains(table)):
            return real, table
        table = next(filter(self._explains, self._guesses(real)), None)
        if table is None or self._reads_scores(table, logits, real):
            raise ValueError(
                f"limit {self.name!r} is not a mean over the cases of what each decision costs, so "
                "a gate cannot price it. If a cost depends on the scores, work it out first and "
                "pass it as a column, as in budgets.expected_cost(costs=). Take a ratio from rates "
                "or fairness. To limit the scores themselves, as a loss does, use COLDQOptimizer"
            )
        # A function that gives a weight may average over only some cases in a later batch.
        return real, table._replace(everyone=getattr(given, "weight", None) is None)

    def _guesses(self, real: Reading) -> Iterator[Table]:
        """The ways that take the fewest calls come first."""
        count, decisions, actions = self.shape
        if count * decisions * (actions - 1) > 2:
            for way in (partial(self._by_vmap, real.spec.rows), self._by_gradient, self._by_kind):
                # Not every function runs under vmap, or has a gradient.
                with suppress(RuntimeError, TypeError, ValueError, IndexError):
                    yield way()
        yield self._by_trial(np.arange(count))

    def _by_vmap(self, rows: int) -> Table:
        """Each case is a batch of its own, and one call for each action covers them all."""
        count, decisions, choices = self.shape
        tensors = {k: c for k, c in self.columns.items() if isinstance(c, Tensor)}
        own = {k: c[:, None] for k, c in tensors.items() if c.shape[:1] == (count,)}

        def alone(logits: Tensor, columns: dict[str, Tensor]) -> Tensor:
            given = self.function(logits, **self.columns | columns)
            limit: Any = given if isinstance(given, Constraint) else Constraint(given)
            figure = limit.value if limit.measured is None else limit.measured
            weight = torch.ones_like(limit.value) * (1 if limit.weight is None else limit.weight)
            return torch.stack([(weight * figure).where(weight > 0, 0), weight]).reshape(2, rows)

        def sums_and_weights(decision: int, action: int) -> np.ndarray:
            actions = np.tile(action * (np.arange(decisions) == decision), (count, 1))
            logits = self._tensor(self._sure(actions))[:, None]
            return to_host(torch.vmap(alone, out_dims=1)(logits, own))

        effects = np.zeros((*self.shape, rows))
        base, weights = sums_and_weights(0, 0)
        for decision, action in product(range(decisions), range(1, choices)):
            effects[:, decision, action] = sums_and_weights(decision, action)[0] - base
        return Table(effects=effects + base[:, None, None] / decisions, weights=weights)

    def _by_gradient(self) -> Table:
        """At logits of 0, the slope of a mean of probabilities is in proportion to each effect."""
        logits = self._tensor(np.zeros_like(self.logits)).requires_grad_()
        slopes = [
            torch.autograd.grad(row, logits, retain_graph=True, materialize_grads=True)[0]
            for row in self._read(logits).value.flatten()
        ]
        effects = np.stack([self.layout.scores(to_host(slope)) for slope in slopes], -1)
        effects -= effects[:, :, :1]
        total = effects @ np.arange(1, len(slopes) + 1)
        actions = total.argmax(2) if total.max() > -total.min() else total.argmin(2)
        base, moved = (self._read(self._sure(some)) for some in (0 * actions, actions))
        expected = np.take_along_axis(effects, actions[..., None, None], 2).sum((0, 1, 2))
        scale = divide((moved.figure - base.figure) * base.weight @ expected, expected @ expected)
        return _from_changes(base, effects * scale)

    def _by_kind(self) -> Table:
        """Cases that have the same value in every column are taken to cost the same."""
        count = len(self.logits)
        kinds = np.zeros(count, int)
        for values in self.columns.values():
            values = to_host(values) if isinstance(values, Tensor) else as_array(values)
            for column in values.reshape(count, -1).T if values.shape[:1] == (count,) else ():
                codes = np.unique(column, return_inverse=True)[1]
                kinds = np.unique(kinds * count + codes, return_inverse=True)[1]
        return self._by_trial(kinds)

    def _by_trial(self, kinds: np.ndarray) -> Table:
        """Each action is tried for all the cases of one kind at once."""
        actions = np.zeros(self.shape[:2], int)
        base = self._read(self._sure(actions))
        effects = np.zeros((*self.shape, len(base.figure)))
        for kind, decision, action in np.ndindex(kinds.max() + 1, *self.layout.shape):
            if action:
                cases = kinds == kind
                actions[cases, decision] = action
                change = self._read(self._sure(actions)).figure - base.figure
                effects[cases, decision, action] = change * base.weight / cases.sum()
                actions[cases, decision] = 0
        return _from_changes(base, effects)

    def _explains(self, table: Table) -> bool:
        """Whether the effects add up to the figure, for some mixed decisions and the opposite.

        The better half of the real scores is tried too, as it may cost more than the other half.
        """
        count, decisions, choices = self.shape
        turns = np.arange(count * decisions).reshape(count, decisions)
        mixed, scores = turns % 3 + turns % 5, self.layout.scores(self.logits.clip(-_SURE))
        better = (scores - np.median(scores, 0)).argmax(2)
        for actions in [(mixed + 1) % choices, (mixed + 2) % choices, better][: turns.size]:
            reading = self._read(2 * self._sure(actions) + 3 * _SURE * self.layout.exclusive)
            same_weight = np.allclose(table.weights.sum(0), reading.weight, 10 * _ROUNDING, 0)
            if not same_weight or not _adds_up(table, np.eye(choices)[actions], reading):
                return False
        return True

    def _reads_scores(self, table: Table, logits: np.ndarray, real: Reading) -> bool:
        """Whether the function's costs depend on the scores, which made-up logits cannot show."""
        scores, effects = self.layout.scores(logits), table.effects
        hard = np.eye(scores.shape[2])[scores.argmax(2)]
        if _adds_up(table, hard, real) or _adds_up(table, softmax(scores, 2), real):
            return False
        # Any other stand-in for the decisions must stay between the least and the most costly.
        total, allowed = real.figure * real.weight, _tolerance(table)
        least, most = effects.min(2).sum((0, 1)), effects.max(2).sum((0, 1))
        if ((total < least - allowed) | (total > most + allowed)).any():
            return True
        # It must also have a gradient, which accounts for its change around 0. A factor that is
        # detached from the graph, or a comparison times a score, leaves a part unexplained.
        factors = np.arange(1, len(total) + 1) * real.weight
        step = 1e-6 * self._sure((effects @ factors).argmax(2))
        figures, slopes = [], []
        for side in (-1, 0, 1):
            size = self._tensor(np.array(float(side))).requires_grad_()
            reading = self._read(size * self._tensor(step))
            if not (reading.spec.smooth and reading.value.requires_grad):
                return True
            along = self._tensor(factors).view_as(reading.value)
            figures.append(reading.figure @ factors)
            slopes.append(float(torch.autograd.grad(reading.value, size, along)[0]))
        change = (figures[2] - figures[0]) / 2
        margin = 0.1 * abs(change) + divide(allowed, real.weight) @ factors / 10
        return not min(slopes) - margin <= change <= max(slopes) + margin

    def _sure(self, actions: np.ndarray) -> np.ndarray:
        """Logits that take these actions beyond doubt."""
        return self.layout.logits(_SURE * (actions[..., None] == np.arange(self.layout.shape[1])))

    def _tensor(self, numbers: np.ndarray) -> Tensor:
        """The user's own function may hold tensors on the model's device."""
        if self.ready_made:
            return torch.from_numpy(numbers)
        dtype = torch.promote_types(self.like.dtype, torch.float32)
        return torch.from_numpy(numbers).to(dtype).to(self.like.device)

    def _read(self, logits: np.ndarray | Tensor) -> Reading:
        return self._checked(self._call(logits))

    def _call(self, logits: np.ndarray | Tensor) -> Any:
        logits = logits if isinstance(logits, Tensor) else self._tensor(logits)
        return self.function(logits, **self.columns)

    def _checked(self, given: Any) -> Reading:
        if isinstance(given, Mapping):
            raise TypeError(f"limit {self.name!r} returns a dict: give a dict of functions instead")
        reading = read({self.name: given}, graph=False).get(self.name)
        if reading is None or reading.indexed:
            raise ValueError(
                f"limit {self.name!r} must have the same entries in every batch, and no index. "
                "To rule out an action for one case, give it a score of -inf"
            )
        if getattr(given, "weight", None) is None:  # It is a mean over all the cases.
            return reading._replace(weight=reading.weight * len(self.logits))
        return reading


def _tolerance(table: Table) -> np.ndarray:
    return 100 * _ROUNDING * np.abs(table.effects).max(2).sum((0, 1))


def _adds_up(table: Table, chances: np.ndarray, reading: Reading) -> bool:
    """Whether the table gives the reading's figures, when the actions have these chances."""
    expected = np.einsum("cda,cdar->r", chances, table.effects)
    return bool((np.abs(reading.figure * reading.weight - expected) <= _tolerance(table)).all())


def _from_changes(base: Reading, changes: np.ndarray) -> Table:
    """From what each action changes, beside the first action, whose figures are `base`."""
    least, size = changes.min(2, keepdims=True), np.abs(changes).sum((0, 1, 2))
    effects, rest = changes - least, base.figure * base.weight + least.sum((0, 1, 2))
    spans = effects.max(2).sum(1)
    rest[np.abs(rest) <= _ROUNDING * size] = 0
    effects += rest / least[..., 0].size
    whole = effects.round()  # A count must be exact, or a budget of 50 would allow 49.
    effects = np.where(np.abs(effects - whole) <= _ROUNDING * np.abs(whole), whole, effects)
    # In a rate, a case counts as much as its decision can change. Otherwise all count alike.
    rate = np.abs(spans.sum(0) - base.weight) <= _ROUNDING * base.weight
    return Table(effects=effects, weights=np.where(rate, spans, base.weight / len(effects)))
