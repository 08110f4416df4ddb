"""The order of the searches, and whether their result is kept."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ._aims import Aims
from ._directions import directions
from ._head import auc_lost
from ._passes import Passes
from ._point import Point
from ._search import Search, trial_sizes
from ._span import copy, write
from ._threshold import Threshold, move_threshold

_ROUNDS = 5
_PASSES = 75  # No round begins after this many passes.
_FAR = 10  # After a move of this many units, fresh directions are likely to lower the loss.
# Weights with less loss than a threshold may have this much less AUC. The second figure is for
# several entries, where one threshold overshoots for all but the worst.
_AUC_LOST = 0.002, 0.007
SPOILED = 0.01  # An output layer with no bias counts as a threshold if it loses less AUC than this.
_RUIN = 2 / 3  # By default, the loss may rise this share of the way to a blank model's.
_CLEARLY = 5  # A model has learned something if it beats a blank one by this many errors.
_WORTH = 0.03  # A model clear of its limits is moved only to save this share of that allowance.


@dataclass(frozen=True)
class Outcome:
    aims: Aims
    point: Point  # The model is here.
    found: Point  # The search ended here, which may be beyond the aims or at too high a loss.
    by_threshold: bool  # Only the output layer's bias and scale were moved.
    too_costly: bool  # `found` is within the limits, but its loss is above the most allowed.
    auc_lost: float  # It is measured only where the output layer has no bias, and is 0 elsewhere.

    @property
    def holds(self) -> bool:
        return self.aims.bare.met(self.point)


class Finisher:
    """It remembers the weights as they were given, and can put them back."""

    def __init__(self, passes: Passes, max_loss: float | None) -> None:
        self.passes, self.start, self._max_loss = passes, passes.start(), max_loss
        self._origin = copy(passes.params)
        self._came_within = False

    def restore(self) -> None:
        write(self.passes.params, self._origin)

    @cached_property
    def _blank(self) -> tuple[float, float]:
        return self.passes.blank_rise()

    @property
    def blank_loss(self) -> float:
        """The loss of a model that has learned nothing, or infinity if there is no such yardstick.

        Zero weights are no yardstick for a model that is not clearly better than them, or where
        they leave a pretrained model behind an adapter.
        """
        rise, error = self._blank
        return (
            self.start.loss + rise
            if rise > _CLEARLY * error and self.passes.trains_last_layer
            else np.inf
        )

    @property
    def allowance(self) -> float:
        """How far the loss may rise by default. A constant added to the loss does not change it."""
        if self.blank_loss < np.inf:
            return _RUIN * (self.blank_loss - self.start.loss)
        return float(np.fmax(self._blank[0], _RUIN * self.passes.loss_spread))

    def land(self, limits: np.ndarray, confidence: float) -> Outcome:
        """Within the aims, or else within the limits with less margin, or else where it was."""
        self._came_within = False
        outcome = self._attempt(Aims.of(self.start, limits, confidence))
        if self._came_within and not outcome.holds and confidence > 0.5:
            bare = self._attempt(outcome.aims.bare)
            return replace(
                bare, aims=outcome.aims, found=outcome.found, too_costly=outcome.too_costly
            )
        return outcome

    def _attempt(self, aims: Aims) -> Outcome:
        found, by_threshold, lost = self._search(aims)
        too_costly = aims.bare.met(found) and not self._is_affordable(found, by_threshold)
        keep = not too_costly and self._is_better(aims, found)
        if keep:
            return Outcome(aims, found, found, by_threshold, too_costly, lost)
        self.restore()
        return Outcome(aims, self.start, found, by_threshold, too_costly, 0.0)

    def _search(self, aims: Aims) -> tuple[Point, bool, float]:
        """Leave the model at the best weights found. The other results are as in `Outcome`."""
        threshold = move_threshold(self.passes, aims, self.start)
        if threshold is None or threshold.head.has_bias:
            return *self._search_from(threshold, aims), 0.0
        # A layer with no bias can only imitate a threshold, so its ranking has to be checked.
        search, head, shifts = threshold
        self.restore()
        before = head.ranking(shifts[0])
        search.settle()
        keeps_ranking = auc_lost(before, head.ranking(shifts[0])) < SPOILED
        found, by_threshold = self._search_from(threshold if keeps_ranking else None, aims)
        return found, by_threshold, auc_lost(before, head.ranking(shifts[0]))

    def _search_from(self, threshold: Threshold | None, aims: Aims) -> tuple[Point, bool]:
        """Keep the threshold if it is enough, and otherwise search through all the weights."""
        if threshold is None or not aims.bare.met(threshold.search.best.point):
            self.restore()
            return self._rounds(aims, self.start), False
        search, head, shifts = threshold
        first, self._came_within = search.settle(), True
        tightest = first.spec_of(int(aims.excess(first).argmax()))
        is_enough = tightest.rows == 1 or len(shifts) > 1 or not self._is_better(aims, first)
        if aims.met(first) and is_enough:
            return first, True
        # One threshold may serve several rates badly, so other weights get a chance too.
        ranking, several = head.ranking(shifts[0]), tightest.size > 1
        if several:
            self.restore()
        second = self._rounds(aims, self.start if several else first)
        if aims.met(second) and not aims.met(first):
            return second, False
        if aims.met(second) and second.loss < first.loss and self._is_affordable(second, False):
            if auc_lost(ranking, head.ranking(shifts[0])) < _AUC_LOST[several]:
                return second, False
        self.restore()
        return search.settle(), True

    def _rounds(self, aims: Aims, best: Point) -> Point:
        """From `best`, where the model is, search along fresh directions while that pays."""
        first = self.passes.count
        for number in range(_ROUNDS):
            span, trials = directions(self.passes, self._origin, self._changes(aims, best))
            search = Search(self.passes, aims, span)
            search.descend(trials, both_ways=number > 0 and not aims.met(best))
            old, best, price = best, search.settle(), search.price
            self._came_within |= any(aims.bare.met(visit.point) for visit in search.visits)
            del span, search  # They hold copies of the weights, and the next round makes its own.
            if not aims.met(best):
                more = not number or aims.beyond(best) < 0.9 * aims.beyond(old)
            elif number and aims.met(old):
                more = old.loss - best.loss > max(2 * price, abs(best.loss - self.start.loss) / 10)
            else:
                more = np.nanmax(abs(best.values - self.start.values) / aims.units) > _FAR
            if not more or self.passes.count - first > _PASSES:
                break
        return best

    def _changes(self, aims: Aims, point: Point) -> np.ndarray:
        """How much a trial step should change each row, if it is in its entries' units."""
        wanted = trial_sizes(aims, point) * aims.units * np.isfinite(aims.excess(point))
        changes = np.zeros(self.passes.row_count)
        for (name, entries), evidence in zip(point.entries.items(), point.evidence, strict=True):
            own = wanted[entries]
            changes[self.passes.rows[name]] = own.max() if evidence.spec.mix else own
        return changes

    def _is_affordable(self, point: Point, by_threshold: bool) -> bool:
        """A threshold ruins nothing, so only the user's own `max_loss` can rule it out."""
        if self._max_loss is not None:
            return point.loss <= self._max_loss
        rise = point.loss - self.start.loss
        return by_threshold or rise <= 0 or rise <= self.allowance

    def _is_better(self, aims: Aims, found: Point) -> bool:
        start = self.start
        if not aims.bare.met(found):
            return False
        if not aims.met(start):
            return not aims.bare.met(start) or aims.beyond(found) < aims.beyond(start)
        before, after = aims.excess(start).max(), aims.excess(found).max()
        if after > -1 or after <= before + 1:
            return after > -1
        return start.loss - found.loss > _WORTH * self.allowance
