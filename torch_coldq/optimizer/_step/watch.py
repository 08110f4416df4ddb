"""Noticing misuse that shows only over many steps, such as weights that something else moves."""

import torch
from torch import Tensor

from ..._core.arrays import fetch
from ..._core.reading import Reading
from ..._predictions.stand_in import WIDTH
from ..._torch import graph
from ..._torch.weights import Weights, local

_EVERY = 16  # steps between two looks for edits. Each look waits for the device twice
_TIMES = 3  # looks in a row that find a move: one or two may be a checkpoint or a swap

_SCALES = WIDTH / 2, 300 * WIDTH  # The rates' stand-in suits scores of a size between these.


class Watch:
    """The weights' sums stand for the weights, and are read only now and then. None of it is saved.

    Attributes:
        unheld: For a constraint, the shape of a weight in its graph that another optimizer moves.
        ill_scaled: For a ready-made rate whose scores do not suit its stand-in, their latest size,
            and the first step since which they have not.
    """

    def __init__(self) -> None:
        self.unheld: dict[str, tuple[int, ...]] = {}
        self.ill_scaled: dict[str, tuple[float, int]] = {}
        self._others: dict[str, tuple[list[Tensor], list[float], int]] = {}  # with sums, and steps
        self._left: list[float] | None = None  # the held weights' sums, at the latest look
        self._calls = self._moves = self._edits = self._step = 0

    @property
    def bypassed(self) -> bool:
        """The weights keep moving from one micro-batch to the next, and no step comes."""
        return self._moves >= _TIMES - 1

    @property
    def edited(self) -> bool:
        """The weights keep changing between the end of a step and the start of the next."""
        return self._edits >= _TIMES

    def gathered(self, readings: dict[str, Reading], weights: Weights) -> None:
        """With each micro-batch. It looks at the 4th of a step, the 8th, the 16th and so on."""
        self._calls += 1
        if self._calls > 3 and self._calls.bit_count() == 1:
            before, self._left = self._left, _sums(weights.params)
            self._moves += self._calls > 4 and before != self._left
        for name, reading in readings.items():
            _, since = self.ill_scaled.pop(name, (0, self._step))
            if reading.scale < _SCALES[0] or reading.scale > _SCALES[1]:
                self.ill_scaled[name] = reading.scale, since
            # FSDP2's graphs hold gathered copies of the weights.
            if name not in self._others and reading.value.requires_grad and weights.mesh is None:
                held, used = set(weights.params), graph.parameters([*graph.nodes([reading.value])])
                others = [param for param in used if param not in held]
                self._others[name] = others, _sums(others), 0

    def stepping(self, weights: Weights, step: int, corrected: bool) -> None:
        """Before a step's move. Edits matter only to exact constraints, which are `corrected`."""
        if corrected and step % _EVERY == 1 and self._left is not None and self._calls < 4:
            self._edits = self._edits + 1 if _sums(weights.params) != self._left else 0

    def stepped(self, weights: Weights, step: int, corrected: bool) -> None:
        """Weights that it does not hold do no harm if left alone, so it looks ever more rarely."""
        self._calls, self._moves, self._step = 0, 0, step
        self._left = _sums(weights.params) if corrected and step % _EVERY == 0 else None
        for name, (params, sums, steps) in self._others.items():
            if params and name not in self.unheld:
                self._others[name] = params, sums, steps + 1
                if (steps + 1).bit_count() == 1:
                    held, columns = set(weights.params), (params, sums, _sums(params))
                    moved = [
                        p for p, a, b in zip(*columns, strict=True) if a != b and p not in held
                    ]
                    self.unheld |= {name: tuple(moved[0].shape)} if moved else {}


def _sums(params: list[Tensor]) -> list[float]:
    with torch.no_grad():
        sums = fetch([local(param).abs().sum(dtype=torch.float32) for param in params])
    return [total.item() for total in sums]
