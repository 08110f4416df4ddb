"""Finding what each action adds to a limit, by calling its function on made-up logits.

At logits of 0, the gradient of a mean of probabilities is each action's effect, so one call serves
a whole batch. Where the gradient says something else, each action is tried in turn.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import divide, to_host
from .._reading import Reading, Spec, read
from .records import picked

_SURE = 1e4  # a logit whose probability is exactly 1
_ROUNDING = 1e-6  # relative, of a figure in float32
_MOST_EFFECTS = 2**14  # for one case


@dataclass(frozen=True)
class Layout:
    """How logits stand for decisions."""

    tail: tuple[int, ...]  # their shape for one case
    exclusive: bool  # the largest is chosen. Otherwise, each one that is positive

    @property
    def width(self) -> int:
        return self.tail[0] if self.tail else 1

    @property
    def shape(self) -> tuple[int, int]:
        """The decisions of one case, and the actions of each."""
        return (1, self.width) if self.exclusive else (self.width, 2)

    def scores(self, logits: np.ndarray) -> np.ndarray:
        """For each action, where "no" scores 0."""
        logits = logits.reshape(len(logits), self.width)
        return logits[:, None] if self.exclusive else logits[..., None] * np.array([0.0, 1.0])

    def logits(self, scores: np.ndarray) -> np.ndarray:
        logits = scores if self.exclusive else scores[..., 1] - scores[..., 0]
        return logits.reshape(len(scores), *self.tail)


@dataclass(frozen=True)
class Effects:
    spec: Spec
    effects: np.ndarray  # (cases, decisions, actions, rows)
    weights: np.ndarray  # (cases, rows)


@dataclass(frozen=True)
class Probe:
    """One limit, on one batch."""

    name: str
    function: Callable[..., Any]
    columns: dict[str, Any]
    ready_made: bool
    count: int
    layout: Layout
    like: Tensor  # the real logits

    def is_exclusive(self) -> bool:
        """Whether the limit reads the columns as classes, which adding to them all leaves alone."""
        size = self.count, self.layout.width
        low, high = (self._read(np.full(size, logit)) for logit in (-_SURE, _SURE))
        if low.source.ndim:
            return low.source.axis is not None
        return np.allclose(low.figure, high.figure)

    def effects(self) -> Effects:
        decisions, actions = self.layout.shape
        trials = self.count * decisions * (actions - 1)
        if (self.ready_made or trials > 2) and (found := self._by_gradient()):
            if self._explains(found) or self._explains(found := self._rescaled(found)):
                return found
        if self._explains(found := self._by_trial()):
            return found
        raise ValueError(
            f"limit {self.name!r} is not a mean over the cases of what each decision costs, so a "
            "gate cannot price it. Write it as a mean of logits.sigmoid() or logits.softmax(1) "
            "times columns, or take a ratio from rates or fairness. To limit the scores "
            "themselves, as a loss or a divergence does, give it to COLDQOptimizer"
        )

    def _by_gradient(self) -> Effects | None:
        logits = self._tensor(np.zeros((self.count, *self.layout.tail))).requires_grad_()
        reading = self._read(logits)
        if not reading.value.requires_grad:
            return None
        slopes = [
            torch.autograd.grad(row, logits, retain_graph=True, materialize_grads=True)[0]
            for row in reading.value.flatten()
        ]
        slope = to_host(torch.stack(slopes, -1)).reshape(self.count, self.layout.width, -1)
        if self.layout.exclusive:
            effects = slope[:, None] * self.layout.width
        else:
            effects = slope[:, :, None] * np.array([[-2.0], [2.0]])
        return _gathered(
            reading, effects * reading.weight, reading.smooth * reading.weight, self._rounding
        )

    def _rescaled(self, found: Effects) -> Effects:
        """For a stand-in that is steeper or flatter than the figure, as with a temperature."""
        effects = found.effects - found.effects[:, :, :1]
        total = effects.sum(-1)
        actions = total.argmax(2) if total.max() > -total.min() else total.argmin(2)
        base, moved = (self._read(self._sure(some)) for some in (0 * actions, actions))
        expected = np.take_along_axis(effects, actions[..., None, None], 2).sum((0, 1, 2))
        scale = divide((moved.figure - base.figure) * base.weight @ expected, expected @ expected)
        return _gathered(base, effects * scale, base.figure * base.weight, self._rounding)

    def _by_trial(self) -> Effects:
        actions = np.zeros((self.count, self.layout.shape[0]), int)
        base = self._read(self._sure(actions))
        effects = np.zeros((self.count, *self.layout.shape, len(base.figure)))
        for case, decision, action in np.ndindex(*effects.shape[:3]):
            if action:
                actions[case, decision] = action
                effects[case, decision, action] = self._read(self._sure(actions)).figure
                effects[case, decision, action] -= base.figure
                actions[case, decision] = 0
        return _gathered(base, effects * base.weight, base.figure * base.weight, self._rounding)

    def _explains(self, found: Effects) -> bool:
        """Whether the effects add up to the figure, for some mixed decisions and the opposite."""
        if self.ready_made and not found.spec.smooth:
            return True
        effects = found.effects.reshape(-1, *found.effects.shape[2:])
        turns = np.arange(len(effects))
        for shift in range(2 if len(turns) > 1 else 1):
            actions = (turns % 3 + turns % 5 + 1 + shift) % effects.shape[1]
            logits = 2 * self._sure(actions.reshape(self.count, -1))
            reading = self._read(logits + 3 * _SURE * self.layout.exclusive)
            error = np.abs(reading.figure * reading.weight - picked(effects, actions).sum(0))
            allowed = 100 * _ROUNDING * np.abs(effects).max(1).sum(0)
            moved = np.abs(reading.weight - found.weights.sum(0)) > 10 * _ROUNDING * reading.weight
            if (moved | (error > allowed)).any():
                return False
        return True

    @property
    def _rounding(self) -> float:
        return 1e-11 if self.ready_made else _ROUNDING

    def _sure(self, actions: np.ndarray) -> np.ndarray:
        return self.layout.logits(_SURE * (actions[..., None] == np.arange(self.layout.shape[1])))

    def _tensor(self, logits: np.ndarray) -> Tensor:
        """The user's own function may hold tensors on the model's device."""
        if self.ready_made:
            return torch.from_numpy(logits)
        dtype = torch.promote_types(self.like.dtype, torch.float32)
        return torch.from_numpy(logits).to(dtype).to(self.like.device)

    def _read(self, logits: np.ndarray | Tensor) -> Reading:
        logits = logits if isinstance(logits, Tensor) else self._tensor(logits)
        if isinstance(given := self.function(logits, **self.columns), Mapping):
            raise TypeError(f"limit {self.name!r} returns a dict: give a dict of functions instead")
        reading = read({self.name: given}, graph=False).get(self.name)
        if reading is None or reading.indexed:
            raise ValueError(
                f"limit {self.name!r} must have the same entries in every batch, and no index. "
                "To rule out an action for one case, lower its score before the gate"
            )
        size = max(reading.spec.size, reading.spec.rows)
        if size * np.prod(self.layout.shape) > _MOST_EFFECTS:
            raise ValueError(
                f"limit {self.name!r} has {size} entries on {self.layout.width} logits, which is "
                "too many for a gate. Limit only some with classes=, or merge some groups"
            )
        if getattr(given, "weight", None) is None:  # a mean over all the cases
            return reading._replace(weight=reading.weight * self.count)
        return reading


def with_any_labels(probe: Probe, values: Tensor, shape: tuple[int, ...]) -> Effects:
    """The mean effects over the labels that the cases might get.

    `probe` has the cases once for each of `values`. The labels' shares are uneven, so that no
    round bound makes their effects cancel.
    """
    count = probe.count // len(values)
    labels = values.repeat_interleave(count).view(-1, *[1] * len(shape)).repeat(1, *shape)
    labels = labels if probe.ready_made else labels.to(probe.like.device)
    found = replace(probe, columns=probe.columns | {"labels": labels}).effects()
    shares = np.linspace(1, (1 + 5**0.5) / 2, len(values))
    effects = shares / shares.sum() @ found.effects.reshape(len(values), -1)
    effects = effects.reshape(count, *found.effects.shape[1:])
    return Effects(spec=found.spec, effects=effects, weights=np.zeros_like(found.weights[:count]))


def _gathered(reading: Reading, effects: np.ndarray, total: np.ndarray, rounding: float) -> Effects:
    """From effects that are measured from some baseline, at which the sums are `total`."""
    least, size = effects.min(2, keepdims=True), np.abs(effects).sum((0, 1, 2))
    effects, rest = effects - least, total + least.sum((0, 1, 2))
    spans = effects.max(2).sum(1)
    rest[np.abs(rest) <= rounding * size] = 0
    effects += rest / least[..., 0].size
    whole = effects.round()  # a count must be exact, or a budget of 50 would allow 49
    effects = np.where(np.abs(effects - whole) <= rounding * np.abs(whole), whole, effects)
    # In a rate, a case counts as much as its decision can change. Otherwise all count alike.
    rate = np.abs(spans.sum(0) - reading.weight) <= _ROUNDING * reading.weight
    weights = np.where(rate, spans, reading.weight / len(effects))
    return Effects(spec=reading.spec, effects=effects, weights=weights)
