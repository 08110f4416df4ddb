"""Searching again from where the last search ended, for as long as that pays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .aims import Aims
from .passes import Passes, Point
from .search import Search
from .span import copy, write

_ROUNDS = 5
_PASSES = 40, 75  # after which no round begins: if the aims are met, and if they are not
_FAR = 10  # units: after a longer move, fresh directions are likely to lower the loss
_GAIN = 0.01  # of the loss: for less, a model that is clear of its limits is left as it is
_RUIN = 2 / 3  # of the way to a blank model's loss, that the loss may rise by
_RISE = 0.3, 9  # but no less and no more than these multiples of itself


@dataclass(frozen=True)
class Outcome:
    aims: Aims
    point: Point  # where the model is
    best: Point  # what the search found, which may be beyond the aims or of too high a loss
    within: bool  # it came upon weights that are within the limits, with no margin

    @property
    def holds(self) -> bool:
        return self.aims.bare.met(self.point)


class Finisher:
    """It remembers the weights as they were given, and can put them back."""

    def __init__(self, passes: Passes, max_loss: float | None) -> None:
        self.passes, self.start, self._max_loss = passes, passes.start(), max_loss
        self._origin = copy(passes.params)

    def restore(self) -> None:
        write(self.passes.params, self._origin)

    def bears(self, point: Point) -> bool:
        """Whether its loss is short of ruinous. Most are plainly so, which spares a pass."""
        plainly = point.loss <= self.start.loss + _RISE[0] * abs(self.start.loss)
        return (plainly and self._max_loss is None) or point.loss <= self.max_loss

    @cached_property
    def max_loss(self) -> float:
        if self._max_loss is not None:
            return self._max_loss
        loss, rise = self.start.loss, self.passes.blank_loss() - self.start.loss
        return loss + float(np.clip(_RUIN * np.nan_to_num(rise), *np.multiply(_RISE, abs(loss))))

    def land(self, limits: np.ndarray, confidence: float) -> Outcome:
        """Within the aims, or else within the limits with less margin, or else where it was."""
        outcome = self._search(Aims.of(self.start, limits, confidence))
        if outcome.within and not outcome.holds:
            return replace(outcome, point=self._search(outcome.aims.bare).point)
        return outcome

    def _search(self, aims: Aims) -> Outcome:
        bare, within = aims.bare, False
        best, first = self.start, self.passes.count
        for number in range(_ROUNDS):
            search = Search(self.passes, aims, self.bears, self._origin)
            old, best, price = best, search.run(number > 0 and not aims.met(best)), search.price
            within |= any(bare.met(point) and self.bears(point) for point in search.points)
            del search  # and its copies of the weights, before the next are made
            if not aims.met(best):
                more = not number or aims.beyond(best) < 0.9 * aims.beyond(old)
            elif aims.met(old) and number:
                more = old.loss - best.loss > max(2 * price, _GAIN * abs(best.loss))
            else:
                moved = np.nanmax(abs(best.values - self.start.values) / aims.units)
                far = moved > _FAR and max(moved * price, old.loss - best.loss) > _GAIN * abs(
                    best.loss
                )
                more = far or not self.bears(best)
            if not more or self.passes.count - first > _PASSES[not aims.met(best)]:
                break

        if not (kept := self._is_better(aims, best)):
            self.restore()
        return Outcome(aims=aims, point=best if kept else self.start, best=best, within=within)

    def _is_better(self, aims: Aims, best: Point) -> bool:
        start = self.start
        if not self.bears(best) or not aims.bare.met(best):
            return False
        if not aims.met(start):
            return not aims.bare.met(start) or aims.beyond(best) < aims.beyond(start)
        before, after = aims.excess(start).max(), aims.excess(best).max()
        spent = after > before + 1 and best.loss < start.loss - _GAIN * abs(start.loss)
        return after > -1 or spent
