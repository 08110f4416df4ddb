"""Noticing that something other than the optimizer's step moves the weights that it holds."""

from .._arrays import fetch
from .._torch.weights import Weights

_EVERY = 16  # steps between two looks for edits. Each look waits for the device twice
_TIMES = 3  # looks in a row that find a move: one or two may be a checkpoint or a swap


class OutsideMoves:
    """The weights' norms stand for the weights, and are read only now and then."""

    def __init__(self) -> None:
        self._left: list[float] | None = None  # by the latest look
        self._calls = self._moves = self._edits = 0

    @property
    def bypassed(self) -> bool:
        """The weights keep moving from one micro-batch to the next, and no step comes."""
        return self._moves >= _TIMES - 1

    @property
    def edited(self) -> bool:
        """The weights keep changing between the end of a step and the start of the next."""
        return self._edits >= _TIMES

    def gathered(self, weights: Weights) -> None:
        """With each micro-batch. It looks at the 4th of a step, the 8th, the 16th and so on."""
        self._calls += 1
        if self._calls > 3 and self._calls.bit_count() == 1:
            before, self._left = self._left, _norms(weights)
            self._moves += self._calls > 4 and before != self._left

    def stepping(self, weights: Weights, step: int, corrected: bool) -> None:
        """Before a step's move. Edits matter only to exact constraints, which are `corrected`."""
        if corrected and step % _EVERY == 1 and self._left is not None and self._calls < 4:
            self._edits = self._edits + 1 if _norms(weights) != self._left else 0

    def stepped(self, weights: Weights, step: int, corrected: bool) -> None:
        self._calls = self._moves = 0
        self._left = _norms(weights) if corrected and step % _EVERY == 0 else None


def _norms(weights: Weights) -> list[float]:
    return fetch([weights.norms([param.detach() for param in weights.params])])[0].tolist()
